//! The state of one element that holds whole parts, and corrections to that state.

use serde::{Deserialize, Serialize};

use super::role::{DiscreteRole, StorageKind, SurfaceModel};
use super::single_lane::{LaneGeometry, SingleLane};
use super::surface_parts::SurfaceParts;
use crate::model::flow::link::Link;
use crate::model::geometry::{Polygon, Segment};
use crate::model::observation::CameraObservation;
use crate::model::surface::density::state::DensityState;
use crate::model::surface::discs::{Discs, JAM_DETECTION_S};
use crate::model::{End, NEGLIGIBLE_PARTS};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DiscreteElement {
    #[serde(rename = "body")]
    pub(super) contents: Contents,
    /// Parts that have come in but are not yet in the `contents`: a fraction of a part, or discs that wait for a free
    /// spot.
    #[serde(rename = "inbox")]
    pub(super) pending_input: f64,
    /// The share of the first part that has flowed out. If negative, what is still to flow out of a disc that has left.
    #[serde(rename = "handed")]
    pub(super) exited_share: f64,
    /// The share of a cycle that a station has completed since it last took a part.
    #[serde(rename = "credit")]
    pub(super) cycle_progress: f64,
    /// The output that a machine which packs or scraps has accumulated towards its next outgoing part.
    #[serde(rename = "case")]
    pub(super) pending_output: f64,
    /// Whether the element's back-up sensor keeps the entry closed.
    #[serde(rename = "closed")]
    pub(super) entry_closed: bool,
    /// How long a part has found no free spot to enter a surface. The time counts more slowly on very slow belts.
    #[serde(rename = "choked_s")]
    pub(super) entry_blocked_s: f64,
    /// The share of its speed at which a non-accumulating belt last moved.
    #[serde(rename = "moved")]
    pub(super) moved_share: f64,
    /// The index of the incoming edge that a fair merge serves first.
    #[serde(rename = "turn")]
    pub(super) next_merge_edge: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Contents {
    Count(usize),
    #[serde(rename = "File")]
    SingleLane(SingleLane),
    Discs(Discs),
    Density(DensityState),
}

/// An element's [`Contents`], paired with the fixed geometry of its lane or surface.
pub(super) enum ContentsView<'a, C, F, D> {
    Count(C),
    SingleLane(F, &'a LaneGeometry),
    Surface(D, &'a SurfaceModel),
}

impl DiscreteElement {
    pub(super) fn new(role: &DiscreteRole) -> Self {
        let contents = match &role.storage {
            StorageKind::PassThrough | StorageKind::Buffer => Contents::Count(0),
            StorageKind::SingleLane(geometry) => Contents::SingleLane(SingleLane::new(geometry)),
            StorageKind::Surface(surface) => match &surface.density_model {
                Some(density_model) => Contents::Density(DensityState::new(density_model)),
                None => Contents::Discs(Discs::new(&surface.layout)),
            },
        };
        Self {
            contents,
            pending_input: 0.0,
            exited_share: 0.0,
            cycle_progress: 1.0,
            pending_output: 0.0,
            entry_closed: false,
            entry_blocked_s: 0.0,
            moved_share: 1.0,
            next_merge_edge: 0,
        }
    }

    pub(super) fn view<'a>(&self, role: &'a DiscreteRole) -> ContentsView<'a, usize, &SingleLane, &dyn SurfaceParts> {
        match (&self.contents, &role.storage) {
            (Contents::SingleLane(lane), StorageKind::SingleLane(geometry)) => ContentsView::SingleLane(lane, geometry),
            (Contents::Discs(discs), StorageKind::Surface(surface)) => ContentsView::Surface(discs, surface),
            (Contents::Density(density), StorageKind::Surface(surface)) => ContentsView::Surface(density, surface),
            _ => ContentsView::Count(self.count()),
        }
    }

    pub(super) fn view_mut<'a>(
        &mut self,
        role: &'a DiscreteRole,
    ) -> ContentsView<'a, &mut usize, &mut SingleLane, &mut dyn SurfaceParts> {
        match (&mut self.contents, &role.storage) {
            (Contents::SingleLane(lane), StorageKind::SingleLane(geometry)) => ContentsView::SingleLane(lane, geometry),
            (Contents::Discs(discs), StorageKind::Surface(surface)) => ContentsView::Surface(discs, surface),
            (Contents::Density(density), StorageKind::Surface(surface)) => ContentsView::Surface(density, surface),
            (Contents::Count(count), _) => ContentsView::Count(count),
            _ => unreachable!("an element's contents are made from its role"),
        }
    }

    pub(super) fn count(&self) -> usize {
        match &self.contents {
            Contents::Count(count) => *count,
            Contents::SingleLane(lane) => lane.len(),
            Contents::Discs(discs) => discs.all().len(),
            Contents::Density(density) => density.count(),
        }
    }

    pub fn level(&self) -> f64 {
        self.count() as f64 + self.pending_input - self.exited_share
    }

    /// The outgoing parts that are begun or finished, but not yet handed on. They do not count in the level.
    pub fn pending_output(&self) -> f64 {
        self.pending_output
    }

    pub fn discs(&self) -> Option<&Discs> {
        if let Contents::Discs(discs) = &self.contents { Some(discs) } else { None }
    }

    pub fn density(&self) -> Option<&DensityState> {
        if let Contents::Density(density) = &self.contents { Some(density) } else { None }
    }

    /// The centre of each part in a single lane, in pitches from the entry.
    pub fn part_positions(&self, role: &DiscreteRole) -> Vec<f64> {
        match self.view(role) {
            ContentsView::SingleLane(lane, _) => lane.positions().map(|front| front - 0.5).collect(),
            _ => Vec::new(),
        }
    }

    /// The parts that have been in the element for longer than free travel takes.
    pub fn queue(&self, role: &DiscreteRole) -> f64 {
        match self.view(role) {
            ContentsView::Count(count) => count as f64,
            ContentsView::SingleLane(lane, geometry) => (lane.queue(geometry) - self.exited_share).max(0.0),
            // Parts stranded in a corner of a surface do not count as a queue.
            ContentsView::Surface(load, _) if !load.is_held_back() && self.entry_blocked_s == 0.0 => 0.0,
            ContentsView::Surface(load, surface) => load.queue(surface),
        }
    }

    /// The share of a single lane's length, from the exit, that is packed with parts.
    pub fn tailback_share(&self, role: &DiscreteRole) -> Option<f64> {
        let ContentsView::SingleLane(lane, geometry) = self.view(role) else { return None };
        Some((lane.packed_count() as f64 - self.exited_share).max(0.0) / geometry.length_pitches)
    }

    /// The share of a jammed surface that lies beyond the jam.
    pub(super) fn share_beyond_jam(&self, role: &DiscreteRole) -> Option<f64> {
        let ContentsView::Surface(load, surface) = self.view(role) else { return None };
        load.share_beyond_jam(surface, self.entry_blocked_s > JAM_DETECTION_S)
    }

    pub fn is_jammed(&self, role: &DiscreteRole) -> bool {
        self.share_beyond_jam(role).is_some()
    }

    /// Clears a jammed surface by putting the foremost parts of the jam back at the entry.
    pub fn clear_jam(&mut self, role: &DiscreteRole) {
        if let (Contents::Discs(discs), StorageKind::Surface(surface)) = (&mut self.contents, &role.storage) {
            self.pending_input += discs.break_arch(&surface.layout) as f64;
        }
    }

    pub(super) fn update_backup_sensor(&mut self, link: &Link) {
        let level = self.level();
        let holds = level >= link.stop_level - NEGLIGIBLE_PARTS
            || self.entry_closed && level > link.restart_level + NEGLIGIBLE_PARTS;
        self.entry_closed = link.has_hysteresis() && holds;
    }

    /// Places `count` parts on a surface within `area`. Parts that find no spot wait at the entry.
    pub fn place_parts(&mut self, role: &DiscreteRole, link: &Link, area: &Polygon, count: usize) {
        if let ContentsView::Surface(load, surface) = self.view_mut(role) {
            self.pending_input += (count - load.add(surface, End::Exit, Some(area), count)) as f64;
        }
        self.update_backup_sensor(link);
    }

    /// Adds `parts` at `end`, or removes them if negative. At the entry they spread over `stretch` pitches. The caller
    /// keeps the level from going below zero, and `parts` whole unless one end of the element meets a flow.
    pub fn adjust_parts(&mut self, role: &DiscreteRole, link: &Link, end: End, parts: f64, stretch: f64) {
        let whole = if role.discrete_entry
            && matches!(role.storage, StorageKind::SingleLane(LaneGeometry { exits_as_flow: true, .. }))
        {
            let whole = -(self.exited_share - parts + NEGLIGIBLE_PARTS).floor();
            self.exited_share += whole - parts;
            whole
        } else {
            let whole = (self.pending_input + parts + NEGLIGIBLE_PARTS).floor()
                - (self.pending_input + NEGLIGIBLE_PARTS).floor();
            self.pending_input += parts - whole;
            whole
        };
        // Parts that still wait for a free spot are removed first.
        let waiting = (-whole).clamp(0.0, (self.pending_input + NEGLIGIBLE_PARTS).floor().max(0.0));
        let count = (whole + waiting).abs() as usize;
        let done = match (self.view_mut(role), whole > 0.0) {
            _ if count == 0 => 0,
            (ContentsView::Count(held), true) => {
                *held += count;
                count
            }
            (ContentsView::Count(held), false) => std::mem::replace(held, held.saturating_sub(count)).min(count),
            (ContentsView::SingleLane(lane, geometry), true) => {
                lane.add(geometry, end, count, stretch);
                count
            }
            (ContentsView::SingleLane(lane, _), false) => lane.remove(end, count),
            (ContentsView::Surface(load, surface), true) => load.add(surface, end, None, count),
            (ContentsView::Surface(load, surface), false) => load.remove(surface, end, count),
        };
        self.pending_input += ((count - done) as f64).copysign(whole) - waiting;
        self.normalise_remainders(link);
    }

    /// Sets the element's level. Extra parts join the queue; missing ones come off the queue first, then evenly off the
    /// rest.
    pub fn set_level(&mut self, role: &DiscreteRole, link: &Link, parts: f64) {
        let parts = if role.is_fully_discrete() { parts.round() } else { parts };
        let travelling = (self.level() - self.queue(role) - parts).max(0.0) as usize;
        if let ContentsView::SingleLane(lane, _) = self.view_mut(role) {
            lane.thin_out(travelling);
        }
        self.adjust_parts(role, link, End::Exit, parts - self.level(), 0.0);
    }

    /// Restarts a station's cycle, as when it has just let a part out and begun on the next.
    pub fn begin_cycle(&mut self, role: &DiscreteRole) {
        match self.view_mut(role) {
            _ if !role.is_station => {}
            ContentsView::Count(_) if matches!(role.storage, StorageKind::PassThrough) => self.cycle_progress = 0.0,
            ContentsView::SingleLane(lane, geometry) if geometry.length_pitches == 1.0 => {
                lane.restart_travel(geometry);
                self.cycle_progress = 1.0 - lane.len() as f64;
            }
            _ => {}
        }
    }

    /// Lets `correct` place the parts of a single lane anew, and tells it how many fit. If `entry` or `exit` is true,
    /// the fraction of a part that is crossing that end is dropped.
    pub fn correct_lane(
        &mut self,
        role: &DiscreteRole,
        link: &Link,
        (entry, exit): (bool, bool),
        correct: impl FnOnce(&mut SingleLane, &LaneGeometry, usize),
    ) {
        (self.pending_input, self.exited_share) =
            (if entry { 0.0 } else { self.pending_input }, if exit { 0.0 } else { self.exited_share });
        let most = (link.capacity - self.pending_input + self.exited_share + NEGLIGIBLE_PARTS) as usize;
        if let ContentsView::SingleLane(lane, geometry) = self.view_mut(role) {
            correct(lane, geometry, most);
        }
        self.normalise_remainders(link);
    }

    /// Corrects the parts on a surface to agree with what a camera sees.
    pub fn correct_surface(&mut self, role: &DiscreteRole, link: &Link, pace: f64, observation: &CameraObservation) {
        if let ContentsView::Surface(load, surface) = self.view_mut(role) {
            load.correct_from_camera(surface, pace, observation);
            // Parts that wait for a free spot cannot be real if the camera covers the entries and does not see them.
            let sees = |entry: &Segment| observation.view.depth_inside(entry.point_at(0.5)) > -1e-9;
            if surface.layout.design.entries.iter().all(sees) && self.pending_input > surface.layout.entry_lanes() + 1.0
            {
                self.pending_input = self.pending_input.fract();
            }
        }
        self.normalise_remainders(link);
    }

    /// Repairs the fractional remainders after a correction, so that none refers to a part that is not there.
    fn normalise_remainders(&mut self, link: &Link) {
        if self.pending_input < -NEGLIGIBLE_PARTS || self.count() == 0 && self.exited_share > 0.0 {
            let rest = (self.pending_input - self.exited_share).max(0.0);
            (self.pending_input, self.exited_share) = if self.exited_share < 0.0 { (0.0, -rest) } else { (rest, 0.0) };
        }
        self.update_backup_sensor(link);
    }
}
