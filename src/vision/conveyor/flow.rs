//! Corrects a conveyor that is modelled as a continuous flow by a camera frame.

use super::ConveyorObservation;
use crate::model::flow::link::{Link, LinkState};

impl LinkState<1> {
    /// Replaces the link's profile of parts, within the camera's view, by the one observed.
    pub fn apply_observation(&mut self, link: &Link, row: &ConveyorObservation) {
        let (places, scale, old) = (link.capacity, link.capacity / link.travel_steps, self.clone());
        // The model's count of parts past a place: `unhindered` as if nothing had held them up, `actual` with the
        // queue.
        let unhindered = |place: f64| old.parts_beyond(place / scale);
        let actual = |place: f64| unhindered(place).min(places - place).max(0.0);

        // The cumulative counts are stored only one belt step apart. Corrected again and again between two such
        // samples, they would spill out of the view, so linked frames correct whole cells only. The last cell times the
        // hand-over to the successor, and is left alone unless a queue sets that timing.
        let has_queue =
            !link.non_accumulating && (old.queue(link) >= 1.0 || row.count_queued(&row.parts, places, false) > 0);
        let (at_entry, at_exit) =
            (row.view_start <= 0.0, row.view_end >= places - 1e-9 && (row.belt_travel.is_none() || has_queue));
        let sample = |place: f64, round: fn(f64) -> f64| old.snap_to_sample(place / scale, round) * scale;
        let inner_low = if at_entry { 0.0 } else { sample(row.view_start + row.edge_margin, f64::ceil) };
        let inner_high = if at_exit { places } else { sample(row.view_end - row.edge_margin, f64::floor) };
        let needed =
            [at_entry, at_exit].map(|at_end| if at_end { 0.0 } else { scale + row.edge_margin }).iter().sum::<f64>();
        if let Some(moved) = row.belt_travel.filter(|_| row.view_end - row.view_start <= needed) {
            return self.correct_from_subcell_view(link, row, moved);
        }
        let (low, high) =
            if row.belt_travel.is_some() { (inner_low, inner_high) } else { (row.view_start, row.view_end) };

        let (past, smeared) = (|place| row.count_past(place), |place| row.fractional_count_past(place));
        let (gone, all) = match row.belt_travel {
            None => {
                (if at_exit { 0.0 } else { past(high) as f64 }, past(low - if at_entry { places } else { 1e-9 }) as f64)
            }
            Some(_) => (smeared(high), if at_entry { row.parts.len() as f64 } else { smeared(low) }),
        };
        let in_view = (all - gone).min(high - low + if row.belt_travel.is_none() { 1.0 } else { 0.0 });
        let more = (in_view - (actual(low) - actual(high))).min(places - old.level().get());
        if more < row.part_length && row.is_filled_by_tailback() {
            return;
        }

        let joins = !link.non_accumulating && (at_exit || unhindered(high) > places - high - 0.5);
        let parts = &row.parts[gone.round() as usize..(all.round() as usize).max(gone.round() as usize)];
        let queued = if joins { row.count_queued(parts, high, old.queue(link) >= 1.0) } else { 0 };
        let behind = |place: f64| more + if joins && queued == parts.len() { unhindered(place) } else { actual(place) };
        let tailback = match queued {
            0 => actual(high),
            _ if queued == parts.len() => behind(low),
            _ => actual(high) + queued as f64,
        };
        let beyond = |place: f64| match place {
            _ if place < low => behind(place),
            _ if queued > 0 && places - place < tailback => unhindered(place).max(places - place + 1.0).min(tailback),
            _ if place >= high => unhindered(place).min(tailback),
            _ => (actual(high) + (smeared(place) - gone).clamp(0.0, in_view)).max(tailback),
        };
        // The sample past the exit is extrapolated, so that the interpolated count at the exit itself is right.
        let last = sample(places - 1e-9, f64::floor).max(0.0);
        let slope = (beyond(places) - beyond(last)) / (places - last);
        self.set_profile(link, old.level().get() + more, |back| match back * scale {
            place if at_exit && place > places => beyond(places) + slope * (place - places),
            place => beyond(place),
        });
    }

    /// Corrects the link by a view too short to hold a whole cell. The view acts as a turnstile: each part counts once,
    /// as it passes.
    fn correct_from_subcell_view(&mut self, link: &Link, row: &ConveyorObservation, moved: f64) {
        let (places, scale, old) = (link.capacity, link.capacity / link.travel_steps, self.clone());
        let (low, high) = (row.view_start + row.edge_margin, row.view_end - row.edge_margin);
        let middle = (low + high) / 2.0;
        // The cell in view is already partly corrected, so the model's arriving density is read one cell upstream.
        let front = old.snap_to_sample(middle / scale, f64::floor).max(1.0).min(link.travel_steps);
        let actual = |back: f64| old.parts_beyond(back).min(places - back * scale);
        let brought = (actual(front - 1.0) - actual(front)) / scale;
        let seen = (row.fractional_count_past(low) - row.fractional_count_past(high)) / (high - low);
        let more = ((seen - brought) * moved).min(places - old.level().get());
        if !row.is_filled_by_tailback() || brought < 0.75 {
            let beyond = |back: f64| old.parts_beyond(back) + if back * scale < middle { more } else { 0.0 };
            self.set_profile(link, old.level().get() + more, beyond);
        }
    }
}
