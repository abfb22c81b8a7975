//! The flow surrogate of an element with whole parts: a link with the same parts, as a flow that reaches the exit when
//! the whole parts would.

use super::Cell;
use super::cell::Held;
use super::role::{Role, Surface};
use crate::model::flow::link::{Link, LinkState};
use crate::model::surface::discs::JAM_S;

/// The most steps of single discs in a preview, which bounds its computing time to a few tenths of a second.
const MOST_WORK: f64 = 1e7;

/// What a surface's detailed model predicts for the next seconds, if its exit stays free.
pub(crate) struct Preview {
    /// The time at which each part leaves the surface, in order.
    exits_s: Vec<f64>,
    /// For each part still on the surface when the preview ends, its estimated time to the exit from the preview's
    /// start.
    rest_s: Vec<f64>,
    /// If the surface jams, the time at which the last part leaves before the jam.
    pub jam_s: Option<f64>,
}

impl Cell {
    /// Builds the element's flow surrogate. It is exact for a single lane. For a surface it uses the `preview`, or else
    /// each part's distance to the exit.
    pub fn surrogate(&self, role: &Role, link: &Link, preview: Option<&Preview>) -> LinkState<1> {
        let jam = self.jam(role);
        // The centre of each part in steps from the entry, foremost first, and the length of one part in steps.
        let (middles, length): (Vec<f64>, f64) = match self.held(role) {
            Held::Count(_) => return LinkState::packed(link, self.level()),
            Held::SingleLane(file, course) => {
                let length = link.travel_steps / course.places;
                (file.unhindered().map(|place| (place - course.overhang()) * length).collect(), length)
            }
            Held::Surface(load, surface) => {
                let measured = &surface.measured;
                let mut rest_s: Vec<f64> = match preview {
                    Some(preview) => preview.exits_s.iter().chain(&preview.rest_s).copied().collect(),
                    None => {
                        let is_held_up = load.is_held_back() || self.choked_s > 0.0 || jam.is_some();
                        let rest_s = |(way_m, is_late)| {
                            if is_held_up && is_late { -measured.travel_s } else { surface.rest_s(way_m) }
                        };
                        load.ways_m(surface).into_iter().map(rest_s).collect()
                    }
                };
                rest_s.sort_by(f64::total_cmp);
                let steps = |seconds: f64| seconds / measured.travel_s * link.travel_steps;
                (
                    rest_s.into_iter().map(|rest_s| link.travel_steps - steps(rest_s)).collect(),
                    steps(1.0 / measured.rate),
                )
            }
        };
        // A surface that accepts no more parts is full, even if it is packed more loosely than when it was measured.
        let is_full = self.choked_s > if self.level() > 0.9 * link.capacity { 0.0 } else { JAM_S };
        // The space beyond a jam is unusable too, so the surrogate is padded with parts that fill it.
        let unusable = if is_full { 1.0 } else { jam.unwrap_or(0.0) };
        let padding = (unusable * link.capacity).min(link.capacity - self.level()).max(0.0);
        let mut state = LinkState::packed(link, 0.0);
        state.reshape(link, self.level() + padding, |back| {
            let whole = middles.partition_point(|middle| middle - length / 2.0 >= back);
            let shares = middles[whole..].iter().map(|middle| (middle - back) / length + 0.5);
            (whole as f64 + shares.take_while(|&share| share > 0.0).sum::<f64>() - self.handed).max(0.0) + padding
        });
        if self.closed {
            state.close();
        }
        state
    }

    /// Simulates a surface's parts ahead for `span_s`, or until `is_cut_short`. Returns None for any other element.
    pub fn preview(&self, role: &Role, pace: f64, span_s: f64, is_cut_short: &dyn Fn() -> bool) -> Option<Preview> {
        let Held::Surface(load, surface) = self.held(role) else { return None };
        let (mut ahead, mut exits_s) = (load.boxed(), Vec::new());
        let (tick_s, mut now_s) = (surface.layout.tick_s() / pace.max(1.0), 0.0);
        let span_s = span_s.min(MOST_WORK / load.work(surface));
        while now_s < span_s && ahead.count() > 0 && !is_cut_short() {
            ahead.advance(surface, pace, true, tick_s);
            now_s += tick_s;
            exits_s.extend(std::iter::from_fn(|| ahead.leave(surface).then_some(now_s * pace)));
        }
        // A pile behind a blocked exit is not predicted to jam, since how it will start to move is too uncertain.
        let jams = !load.is_held_back() && span_s >= JAM_S && ahead.jam(surface, false).is_some();
        Some(Preview {
            jam_s: jams.then(|| exits_s.last().map_or(0.0, |last_s| last_s / pace)),
            rest_s: ahead.ways_m(surface).iter().map(|way| now_s * pace + surface.rest_s(way.0)).collect(),
            exits_s,
        })
    }
}

impl Surface {
    /// The travel time left for a part at this distance from the exit, if its speed is the same all the way.
    fn rest_s(&self, way_m: f64) -> f64 {
        self.measured.travel_s * (way_m / self.layout.length_m()).min(1.0)
    }
}
