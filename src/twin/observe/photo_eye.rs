//! Corrects the state estimate by a photo-eye, which tells where a tailback ends.
//!
//! An eye that is not debounced in its PLC also reports every part that goes by, and every gap in a
//! creeping queue. So a reading counts only once it has lasted for the length of a few parts.

use serde::{Deserialize, Serialize};

use super::discrepancy::Discrepancy;
use crate::plant::{ElementId, Plant};
use crate::time::Time;
use crate::time::clock_rollback::RollBack;
use crate::twin::estimate::measurement;
use crate::twin::estimate::state_estimate::StateEstimate;

const MAX_PHOTO_EYES_PER_ELEMENT: usize = 32;
/// A photo-eye's reading counts once it has lasted while the belt moves this many part lengths.
const DEBOUNCE_PART_LENGTHS: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct PhotoEye {
    at_m: f64,
    covered: bool,
    /// Whether the photo-eye was covered, by the last reading that lasted long enough to count.
    #[serde(rename = "settled")]
    debounced: Option<bool>,
    /// When the current reading will have lasted long enough to count, and the parts by which it then changes the
    /// queue.
    pending: Option<(Time, f64)>,
    /// Whether the photo-eye has had readings too brief to count, which shows that its PLC does not debounce it.
    flickers: bool,
    /// Whether the last debounced reading differs from the one before.
    has_switched: bool,
}

impl RollBack for PhotoEye {
    fn roll_back(&mut self, by_s: f64) {
        let Self { at_m: _, covered: _, debounced: _, pending, flickers: _, has_switched: _ } = self;
        pending.iter_mut().for_each(|(time, ..)| time.roll_back(by_s));
    }
}

impl StateEstimate {
    /// How many more parts the model's tailback needs to end exactly `at_m` from the entry. Below zero if it is longer.
    fn parts_missing_to_reach(&self, plant: &Plant, id: ElementId, at_m: f64) -> f64 {
        let (link, share) = (plant.link(id), at_m / plant.elements[id].length_m.unwrap_or(f64::INFINITY));
        link.capacity * (1.0 - share)
            - self.line.link_or_surrogate(plant, id, None).parts_beyond(link.travel_steps * share)
    }

    /// Narrows a level's range: a tailback reaches at least to a photo-eye that it covers, and at most to one that is
    /// clear.
    fn bound_level_by_photo_eye(&mut self, plant: &Plant, id: ElementId, index: usize) {
        let PhotoEye { at_m, covered, has_switched, .. } = self.elements[id].photo_eyes[index];
        let short = self.parts_missing_to_reach(plant, id, at_m);
        match (covered, has_switched) {
            (true, true) => self.elements[id].range.confirm(0.0),
            (true, false) => {}
            (false, _) => self.elements[id].range.limit(f64::INFINITY, short.max(0.0)),
        }
    }

    /// The parts by which the model's tailback may miss a photo-eye without that meaning anything.
    fn photo_eye_tolerance(plant: &Plant, id: ElementId) -> f64 {
        (0.1 * plant.link(id).capacity).max(2.0)
    }

    /// A photo-eye that stays covered while the model's tailback drains away shows that the real queue stands.
    fn check_covered_photo_eye(&mut self, plant: &Plant, id: ElementId, index: usize) {
        let eye = self.elements[id].photo_eyes[index];
        if !eye.covered || eye.debounced != Some(true) || self.belt_speed_factor(plant, id) == 0.0 {
            return;
        }
        let missing = self.parts_missing_to_reach(plant, id, eye.at_m);
        if missing > Self::photo_eye_tolerance(plant, id) {
            self.discrepancies.raise(id, Discrepancy::PhotoEyeStillCovered, self.clock);
            if measurement::record_standing_queue(plant, self, id, missing / plant.elements[id].rate) {
                self.line.set_level(plant, id, (self.line.level(id) + missing).min(plant.link(id).capacity));
            }
        }
    }

    pub(in crate::twin) fn apply_photo_eye_reading(&mut self, plant: &Plant, id: ElementId, at_m: f64, covered: bool) {
        let (Ok(footprint), pace, more) =
            (plant.footprint(id), self.belt_speed_factor(plant, id), self.parts_missing_to_reach(plant, id, at_m))
        else {
            return;
        };
        let eyes = &mut self.elements[id].photo_eyes;
        let known = eyes.iter().position(|eye| eye.at_m == at_m).map(|index| eyes.remove(index));
        eyes.drain(..(eyes.len() + 1).saturating_sub(MAX_PHOTO_EYES_PER_ELEMENT));
        let mut eye = known.unwrap_or(PhotoEye {
            at_m,
            covered,
            debounced: None,
            pending: None,
            flickers: false,
            has_switched: false,
        });
        if eye.covered != covered || eye.pending.is_none() {
            eye.flickers |= eye.pending.is_some();
            let change = match eye.debounced {
                // The end of the tailback has just gone by. But an eye may also clear because what
                // covered it was no queue, so that never adds one.
                Some(false) if covered => more,
                _ if covered => more.max(0.0),
                _ => more.min(0.0),
            };
            let settles = self
                .clock
                .plus(DEBOUNCE_PART_LENGTHS * footprint.part_size_m / (footprint.belt_speed * pace).max(1e-3));
            // On a belt that stands, any part may stop in front of the eye.
            (eye.covered, eye.pending) = (covered, (pace > 0.0).then_some((settles, change)));
        }
        eyes.push(eye);
    }

    /// Corrects the queues by the photo-eye readings that have lasted long enough. Before a forecast, `early` also
    /// takes newer readings, from photo-eyes that do not flicker.
    pub(in crate::twin) fn apply_debounced_readings(&mut self, plant: &Plant, early: bool) {
        for id in plant.ids() {
            for index in 0..self.elements[id].photo_eyes.len() {
                let (eye, now) = (&mut self.elements[id].photo_eyes[index], self.clock);
                let Some((_, change)) = eye.pending.take_if(|(settles, _)| *settles <= now || early && !eye.flickers)
                else {
                    self.check_covered_photo_eye(plant, id, index);
                    continue;
                };
                eye.has_switched = eye.debounced.replace(eye.covered) == Some(!eye.covered);
                let PhotoEye { covered, has_switched, .. } = *eye;
                if self.belt_speed_factor(plant, id) > 0.0 {
                    let before = self.line.level(id);
                    let change =
                        change.max(-self.line.queue(plant, id)).min((plant.link(id).capacity - before).max(0.0));
                    self.line.set_level(plant, id, (before + change).max(0.0));
                    let added = self.line.level(id) - before;
                    if added != 0.0 || covered && has_switched {
                        measurement::record_sighting(plant, self, id, added, false);
                    }
                    if !covered {
                        self.discrepancies.clear(id, Discrepancy::PhotoEyeStillCovered);
                        measurement::record_moving_queue(plant, self, id);
                    } else if has_switched && added > Self::photo_eye_tolerance(plant, id) {
                        // The queue has grown unexpectedly, and was still growing as it passed the eye.
                        measurement::record_standing_queue(plant, self, id, added / self.recent_inflow(plant, id));
                    }
                    self.bound_level_by_photo_eye(plant, id, index);
                }
            }
        }
    }
}
