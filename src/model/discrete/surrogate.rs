//! The link that stands in for an element with whole parts: the same parts, as a flow that reaches
//! the exit when they would.

use super::Cell;
use super::cell::Held;
use super::role::{Role, Surface};
use crate::model::flow::link::{Link, LinkState};
use crate::model::surface::discs::JAM_S;

/// The most steps of single discs in a preview, which bounds it to a few tenths of a second.
const MOST_WORK: f64 = 1e7;

/// What a surface's own model says of its next seconds, if its exit is free.
pub(crate) struct Preview {
    /// When each part leaves, in order.
    exits_s: Vec<f64>,
    /// The time still to go of each that is left at the end.
    rest_s: Vec<f64>,
    /// When the last part leaves before the others jam.
    pub jam_s: Option<f64>,
}

impl Cell {
    /// For a file this is exact. For a surface it goes by each part's way out, or by the `preview`.
    pub fn surrogate(&self, role: &Role, link: &Link, preview: Option<&Preview>) -> LinkState<1> {
        let jam = self.jam(role);
        // In steps from the entry: the middle of each part from the foremost, and the length of one.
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
        // One that takes no more is full, be its packing looser than the one that was measured.
        let is_full = self.choked_s > if self.level() > 0.9 * link.capacity { 0.0 } else { JAM_S };
        // Nor is what lies beyond a jam any room.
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

    /// Runs a surface's parts ahead for `span_s`, or until `is_cut_short`. None for any other element.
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
        // How a pile behind a blocked exit will start to move is too uncertain to call a jam.
        let jams = !load.is_held_back() && span_s >= JAM_S && ahead.jam(surface, false).is_some();
        Some(Preview {
            jam_s: jams.then(|| exits_s.last().map_or(0.0, |last_s| last_s / pace)),
            rest_s: ahead.ways_m(surface).iter().map(|way| now_s * pace + surface.rest_s(way.0)).collect(),
            exits_s,
        })
    }
}

impl Surface {
    /// The time that a part has yet to travel, if the pace is the same all the way.
    fn rest_s(&self, way_m: f64) -> f64 {
        self.measured.travel_s * (way_m / self.layout.length_m()).min(1.0)
    }
}
