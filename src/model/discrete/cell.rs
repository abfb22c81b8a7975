//! The state of one element that holds whole parts, and corrections to that state.

use serde::{Deserialize, Serialize};

use super::load::Load;
use super::role::{Role, Shape, Surface};
use super::single_lane::{Course, SingleLane};
use crate::model::flow::link::Link;
use crate::model::geometry::{Polygon, Segment};
use crate::model::observation::Glance;
use crate::model::surface::density::load::Density;
use crate::model::surface::discs::{Discs, JAM_S};
use crate::model::{End, NOTHING};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cell {
    pub(super) body: Body,
    /// Parts that have come in but are not yet in the `contents`: a fraction of a part, or discs that wait for a free
    /// spot.
    pub(super) inbox: f64,
    /// The share of the first part that has flowed out. If negative, what is still to flow out of a disc that has left.
    pub(super) handed: f64,
    /// The share of a cycle that a station has completed since it last took a part.
    pub(super) credit: f64,
    /// The output that a machine which packs or scraps has accumulated towards its next outgoing part.
    pub(super) case: f64,
    /// Whether the element's back-up sensor keeps the entry closed.
    pub(super) closed: bool,
    /// How long a part has found no free spot to enter a surface. The time counts more slowly on very slow belts.
    pub(super) choked_s: f64,
    /// The share of its speed at which a non-accumulating belt last moved.
    pub(super) moved: f64,
    /// The index of the incoming edge that a fair merge serves first.
    pub(super) turn: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Body {
    Count(usize),
    #[serde(rename = "File")]
    SingleLane(SingleLane),
    Discs(Discs),
    Density(Density),
}

/// An element's [`Contents`], paired with the fixed geometry of its lane or surface.
pub(super) enum Held<'a, C, F, D> {
    Count(C),
    SingleLane(F, &'a Course),
    Surface(D, &'a Surface),
}

impl Cell {
    pub(super) fn new(role: &Role) -> Self {
        let body = match &role.shape {
            Shape::Gate | Shape::Stack => Body::Count(0),
            Shape::SingleLane(course) => Body::SingleLane(SingleLane::new(course)),
            Shape::Surface(surface) => match &surface.medium {
                Some(medium) => Body::Density(Density::new(medium)),
                None => Body::Discs(Discs::new(&surface.layout)),
            },
        };
        Self {
            body,
            inbox: 0.0,
            handed: 0.0,
            credit: 1.0,
            case: 0.0,
            closed: false,
            choked_s: 0.0,
            moved: 1.0,
            turn: 0,
        }
    }

    pub(super) fn held<'a>(&self, role: &'a Role) -> Held<'a, usize, &SingleLane, &dyn Load> {
        match (&self.body, &role.shape) {
            (Body::SingleLane(file), Shape::SingleLane(course)) => Held::SingleLane(file, course),
            (Body::Discs(discs), Shape::Surface(surface)) => Held::Surface(discs, surface),
            (Body::Density(density), Shape::Surface(surface)) => Held::Surface(density, surface),
            _ => Held::Count(self.count()),
        }
    }

    pub(super) fn held_mut<'a>(&mut self, role: &'a Role) -> Held<'a, &mut usize, &mut SingleLane, &mut dyn Load> {
        match (&mut self.body, &role.shape) {
            (Body::SingleLane(file), Shape::SingleLane(course)) => Held::SingleLane(file, course),
            (Body::Discs(discs), Shape::Surface(surface)) => Held::Surface(discs, surface),
            (Body::Density(density), Shape::Surface(surface)) => Held::Surface(density, surface),
            (Body::Count(count), _) => Held::Count(count),
            _ => unreachable!("a cell is made from its role"),
        }
    }

    pub(super) fn count(&self) -> usize {
        match &self.body {
            Body::Count(count) => *count,
            Body::SingleLane(file) => file.len(),
            Body::Discs(discs) => discs.all().len(),
            Body::Density(density) => density.count(),
        }
    }

    pub fn level(&self) -> f64 {
        self.count() as f64 + self.inbox - self.handed
    }

    /// The outgoing parts that are begun or finished, but not yet handed on. They do not count in the level.
    pub fn case(&self) -> f64 {
        self.case
    }

    pub fn discs(&self) -> Option<&Discs> {
        if let Body::Discs(discs) = &self.body { Some(discs) } else { None }
    }

    pub fn density(&self) -> Option<&Density> {
        if let Body::Density(density) = &self.body { Some(density) } else { None }
    }

    /// The centre of each part in a single lane, in pitches from the entry.
    pub fn places(&self, role: &Role) -> Vec<f64> {
        match self.held(role) {
            Held::SingleLane(file, _) => file.positions().map(|front| front - 0.5).collect(),
            _ => Vec::new(),
        }
    }

    /// The parts that have been in the element for longer than free travel takes.
    pub fn queue(&self, role: &Role) -> f64 {
        match self.held(role) {
            Held::Count(count) => count as f64,
            Held::SingleLane(file, course) => (file.queue(course) - self.handed).max(0.0),
            // Parts stranded in a corner of a surface do not count as a queue.
            Held::Surface(load, _) if !load.is_held_back() && self.choked_s == 0.0 => 0.0,
            Held::Surface(load, surface) => load.queue(surface),
        }
    }

    /// The share of a single lane's length, from the exit, that is packed with parts.
    pub fn tailback_share(&self, role: &Role) -> Option<f64> {
        let Held::SingleLane(file, course) = self.held(role) else { return None };
        Some((file.packed() as f64 - self.handed).max(0.0) / course.places)
    }

    /// The share of a jammed surface that lies beyond the jam.
    pub(super) fn jam(&self, role: &Role) -> Option<f64> {
        let Held::Surface(load, surface) = self.held(role) else { return None };
        load.jam(surface, self.choked_s > JAM_S)
    }

    pub fn is_jammed(&self, role: &Role) -> bool {
        self.jam(role).is_some()
    }

    /// Clears a jammed surface by putting the foremost parts of the jam back at the entry.
    pub fn clear_jam(&mut self, role: &Role) {
        if let (Body::Discs(discs), Shape::Surface(surface)) = (&mut self.body, &role.shape) {
            self.inbox += discs.break_arch(&surface.layout) as f64;
        }
    }

    pub(super) fn read_sensor(&mut self, link: &Link) {
        let level = self.level();
        let holds = level >= link.stop_level - NOTHING || self.closed && level > link.restart_level + NOTHING;
        self.closed = link.latches() && holds;
    }

    /// Places `count` parts on a surface within `area`. Parts that find no spot wait at the entry.
    pub fn load(&mut self, role: &Role, link: &Link, area: &Polygon, count: usize) {
        if let Held::Surface(load, surface) = self.held_mut(role) {
            self.inbox += (count - load.add(surface, End::Exit, Some(area), count)) as f64;
        }
        self.read_sensor(link);
    }

    /// Adds `parts` at `end`, or removes them if negative. At the entry they spread over `stretch` pitches. The caller
    /// keeps the level from going below zero, and `parts` whole unless one end of the element meets a flow.
    pub fn change(&mut self, role: &Role, link: &Link, end: End, parts: f64, stretch: f64) {
        let whole = if role.whole_in && matches!(role.shape, Shape::SingleLane(Course { slides: true, .. })) {
            let whole = -(self.handed - parts + NOTHING).floor();
            self.handed += whole - parts;
            whole
        } else {
            let whole = (self.inbox + parts + NOTHING).floor() - (self.inbox + NOTHING).floor();
            self.inbox += parts - whole;
            whole
        };
        // Parts that still wait for a free spot are removed first.
        let waiting = (-whole).clamp(0.0, (self.inbox + NOTHING).floor().max(0.0));
        let count = (whole + waiting).abs() as usize;
        let done = match (self.held_mut(role), whole > 0.0) {
            _ if count == 0 => 0,
            (Held::Count(held), true) => {
                *held += count;
                count
            }
            (Held::Count(held), false) => std::mem::replace(held, held.saturating_sub(count)).min(count),
            (Held::SingleLane(file, course), true) => {
                file.add(course, end, count, stretch);
                count
            }
            (Held::SingleLane(file, _), false) => file.remove(end, count),
            (Held::Surface(load, surface), true) => load.add(surface, end, None, count),
            (Held::Surface(load, surface), false) => load.remove(surface, end, count),
        };
        self.inbox += ((count - done) as f64).copysign(whole) - waiting;
        self.tidy(link);
    }

    /// Sets the element's level. Extra parts join the queue; missing ones come off the queue first, then evenly off the
    /// rest.
    pub fn set_level(&mut self, role: &Role, link: &Link, parts: f64) {
        let parts = if role.is_whole() { parts.round() } else { parts };
        let travelling = (self.level() - self.queue(role) - parts).max(0.0) as usize;
        if let Held::SingleLane(file, _) = self.held_mut(role) {
            file.thin_out(travelling);
        }
        self.change(role, link, End::Exit, parts - self.level(), 0.0);
    }

    /// Restarts a station's cycle, as when it has just let a part out and begun on the next.
    pub fn begin_cycle(&mut self, role: &Role) {
        match self.held_mut(role) {
            _ if !role.is_station => {}
            Held::Count(_) if matches!(role.shape, Shape::Gate) => self.credit = 0.0,
            Held::SingleLane(file, course) if course.places == 1.0 => {
                file.restart(course);
                self.credit = 1.0 - file.len() as f64;
            }
            _ => {}
        }
    }

    /// Lets `correct` place the parts of a single lane anew, and tells it how many fit. If `entry` or `exit` is true,
    /// the fraction of a part that is crossing that end is dropped.
    pub fn correct_lane(
        &mut self,
        role: &Role,
        link: &Link,
        (entry, exit): (bool, bool),
        correct: impl FnOnce(&mut SingleLane, &Course, usize),
    ) {
        (self.inbox, self.handed) = (if entry { 0.0 } else { self.inbox }, if exit { 0.0 } else { self.handed });
        let most = (link.capacity - self.inbox + self.handed + NOTHING) as usize;
        if let Held::SingleLane(file, course) = self.held_mut(role) {
            correct(file, course, most);
        }
        self.tidy(link);
    }

    /// Corrects the parts on a surface to agree with what a camera sees.
    pub fn see_surface(&mut self, role: &Role, link: &Link, pace: f64, glance: &Glance) {
        if let Held::Surface(load, surface) = self.held_mut(role) {
            load.see(surface, pace, glance);
            // Parts that wait for a free spot cannot be real if the camera covers the entries and does not see them.
            let sees = |entry: &Segment| glance.view.depth(entry.at(0.5)) > -1e-9;
            if surface.layout.design.entries.iter().all(sees) && self.inbox > surface.layout.abreast() + 1.0 {
                self.inbox = self.inbox.fract();
            }
        }
        self.tidy(link);
    }

    /// Repairs the fractional remainders after a correction, so that none refers to a part that is not there.
    fn tidy(&mut self, link: &Link) {
        if self.inbox < -NOTHING || self.count() == 0 && self.handed > 0.0 {
            let rest = (self.inbox - self.handed).max(0.0);
            (self.inbox, self.handed) = if self.handed < 0.0 { (0.0, -rest) } else { (rest, 0.0) };
        }
        self.read_sensor(link);
    }
}
