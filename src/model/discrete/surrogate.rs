//! The flow surrogate of an element with whole parts: a link with the same parts, as a flow that reaches the exit when
//! the whole parts would.

use super::DiscreteElement;
use super::element::ContentsView;
use super::role::{DiscreteRole, SurfaceModel};
use crate::model::flow::link::{Link, LinkState};
use crate::model::surface::discs::JAM_DETECTION_S;

/// The most steps of single discs in a preview, which bounds its computing time to a few tenths of a second.
const MAX_PREVIEW_DISC_STEPS: f64 = 1e7;

/// What a surface's detailed model predicts for the next seconds, if its exit stays free.
pub(crate) struct SurfacePreview {
    /// The time at which each part leaves the surface, in order.
    exit_times_s: Vec<f64>,
    /// For each part still on the surface when the preview ends, its estimated time to the exit from the preview's
    /// start.
    remaining_travel_s: Vec<f64>,
    /// If the surface jams, the time at which the last part leaves before the jam.
    pub jammed_from_s: Option<f64>,
}

impl DiscreteElement {
    /// Builds the element's flow surrogate. It is exact for a single lane. For a surface it uses the `preview`, or else
    /// each part's distance to the exit.
    pub fn surrogate(&self, role: &DiscreteRole, link: &Link, preview: Option<&SurfacePreview>) -> LinkState<1> {
        let jam = self.share_beyond_jam(role);
        // The centre of each part in steps from the entry, foremost first, and the length of one part in steps.
        let (middles, length): (Vec<f64>, f64) = match self.view(role) {
            ContentsView::Count(_) => return LinkState::with_parts_at_exit(link, self.level()),
            ContentsView::SingleLane(lane, geometry) => {
                let length = link.travel_steps / geometry.length_pitches;
                (lane.free_positions().map(|place| (place - geometry.exit_overhang()) * length).collect(), length)
            }
            ContentsView::Surface(load, surface) => {
                let measured = &surface.measured;
                let mut rest_s: Vec<f64> = match preview {
                    Some(preview) => preview.exit_times_s.iter().chain(&preview.remaining_travel_s).copied().collect(),
                    None => {
                        let is_held_up = load.is_held_back() || self.entry_blocked_s > 0.0 || jam.is_some();
                        let rest_s = |(way_m, is_late)| {
                            if is_held_up && is_late { -measured.travel_s } else { surface.remaining_travel_s(way_m) }
                        };
                        load.exit_distances_m(surface).into_iter().map(rest_s).collect()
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
        let is_full = self.entry_blocked_s > if self.level() > 0.9 * link.capacity { 0.0 } else { JAM_DETECTION_S };
        // The space beyond a jam is unusable too, so the surrogate is padded with parts that fill it.
        let unusable = if is_full { 1.0 } else { jam.unwrap_or(0.0) };
        let padding = (unusable * link.capacity).min(link.capacity - self.level()).max(0.0);
        let mut state = LinkState::with_whole_parts(link, self.level(), &middles, length, self.exited_share, padding);
        if self.entry_closed {
            state.close_entry();
        }
        state
    }

    /// Simulates a surface's parts ahead for `span_s`, or until `is_cut_short`. Returns None for any other element.
    pub fn preview(
        &self,
        role: &DiscreteRole,
        pace: f64,
        span_s: f64,
        is_cut_short: &dyn Fn() -> bool,
    ) -> Option<SurfacePreview> {
        let ContentsView::Surface(load, surface) = self.view(role) else { return None };
        let (mut ahead, mut exit_times_s) = (load.boxed_clone(), Vec::new());
        let (tick_s, mut now_s) = (surface.layout.max_tick_s() / pace.max(1.0), 0.0);
        let span_s = span_s.min(MAX_PREVIEW_DISC_STEPS / load.cost_per_second(surface));
        while now_s < span_s && ahead.count() > 0 && !is_cut_short() {
            ahead.advance(surface, pace, true, tick_s);
            now_s += tick_s;
            exit_times_s.extend(std::iter::from_fn(|| ahead.pop_at_exit(surface).then_some(now_s * pace)));
        }
        // A pile behind a blocked exit is not predicted to jam, since how it will start to move is too uncertain.
        let jams =
            !load.is_held_back() && span_s >= JAM_DETECTION_S && ahead.share_beyond_jam(surface, false).is_some();
        Some(SurfacePreview {
            jammed_from_s: jams.then(|| exit_times_s.last().map_or(0.0, |last_s| last_s / pace)),
            remaining_travel_s: ahead
                .exit_distances_m(surface)
                .iter()
                .map(|way| now_s * pace + surface.remaining_travel_s(way.0))
                .collect(),
            exit_times_s,
        })
    }
}

impl SurfaceModel {
    /// The travel time left for a part at this distance from the exit, if its speed is the same all the way.
    fn remaining_travel_s(&self, way_m: f64) -> f64 {
        self.measured.travel_s * (way_m / self.layout.path_length_m()).min(1.0)
    }
}
