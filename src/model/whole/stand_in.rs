//! The link that stands in for an element with whole parts: the same parts, as a flow that reaches
//! the exit when they would.

use super::Cell;
use super::cell::Held;
use super::role::{Role, Surface};
use crate::model::discs::{Disc, Discs, JAM_S};
use crate::model::link::{Link, LinkState};

/// The most steps of single discs in a preview, which bounds it to a few tenths of a second.
const MOST_WORK: f64 = 1e7;

/// What a surface's own model says of its next seconds, if its exit is free.
pub(crate) struct Preview {
    /// When each disc leaves, in order.
    exits_s: Vec<f64>,
    /// The time still to go of each that is left at the end.
    rest_s: Vec<f64>,
    /// When the last disc leaves before the others jam.
    pub jam_s: Option<f64>,
}

impl Cell {
    /// For a file this is exact. For a surface it goes by each disc's way out, or by the `preview`.
    pub fn stand_in(&self, role: &Role, link: &Link, preview: Option<&Preview>) -> LinkState<1> {
        let jam = self.jam(role);
        // In steps from the entry: the middle of each part from the foremost, and the length of one.
        let (middles, length): (Vec<f64>, f64) = match self.held(role) {
            Held::Count(_) => return LinkState::packed(link, self.level()),
            Held::File(file, course) => {
                let length = link.travel_steps / course.places;
                (file.unhindered().map(|place| (place - course.overhang()) * length).collect(), length)
            }
            Held::Discs(discs, surface) => {
                let measured = &surface.measured;
                let mut rest_s: Vec<f64> = match preview {
                    Some(preview) => preview.exits_s.iter().chain(&preview.rest_s).copied().collect(),
                    None => {
                        let is_held_up = discs.is_held_back() || self.choked_s > 0.0 || jam.is_some();
                        let is_late = |disc: &Disc| is_held_up && (disc.age_s > measured.slowest_s || disc.is_stuck());
                        let rest_s = |disc| if is_late(disc) { -measured.travel_s } else { surface.rest_s(disc) };
                        discs.all().iter().map(rest_s).collect()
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

    /// Runs a surface's discs ahead for `span_s`, or until `is_cut_short`. None for any other element.
    pub fn preview(&self, role: &Role, pace: f64, span_s: f64, is_cut_short: &dyn Fn() -> bool) -> Option<Preview> {
        let Held::Discs(discs, surface) = self.held(role) else { return None };
        let (layout, mut ahead, mut exits_s): (_, Discs, _) = (&surface.layout, discs.clone(), Vec::new());
        let (tick_s, mut now_s) = (layout.tick_s() / pace.max(1.0), 0.0);
        let span_s = span_s.min(MOST_WORK / discs.steps_a_second());
        while now_s < span_s && !ahead.all().is_empty() && !is_cut_short() {
            ahead.advance(layout, pace, true, tick_s);
            now_s += tick_s;
            exits_s.extend(std::iter::from_fn(|| ahead.leave(layout)).map(|_| now_s * pace));
        }
        // How a pile behind a blocked exit will start to move is too uncertain to call a jam.
        let jams = !discs.is_held_back() && span_s >= JAM_S && ahead.jam(layout, false).is_some();
        Some(Preview {
            jam_s: jams.then(|| exits_s.last().map_or(0.0, |last_s| last_s / pace)),
            rest_s: ahead.all().iter().map(|disc| now_s * pace + surface.rest_s(disc)).collect(),
            exits_s,
        })
    }
}

impl Surface {
    /// The time that a disc has yet to travel, if the pace is the same all the way.
    fn rest_s(&self, disc: &Disc) -> f64 {
        self.measured.travel_s * (self.layout.way_m(disc.at) / self.layout.length_m()).min(1.0)
    }
}
