//! Corrects the state estimate by a photo-eye, which tells where a tailback ends.

use super::measurement;
use super::state_estimate::StateEstimate;
use crate::plant::{ElementId, Plant};
use crate::twin::observe::discrepancy::Discrepancy;
use crate::twin::observe::photo_eye::PhotoEye;

const MAX_PHOTO_EYES_PER_ELEMENT: usize = 32;
/// A photo-eye's reading counts once it has lasted while the belt moves this many part lengths.
const DEBOUNCE_PART_LENGTHS: f64 = 3.0;

/// The parts by which the model's tailback may miss a photo-eye without that meaning anything.
fn photo_eye_tolerance(plant: &Plant, id: ElementId) -> f64 {
    (0.1 * plant.link(id).capacity).max(2.0)
}

/// How many more parts the model's tailback needs to end exactly `at_m` from the entry. Below zero if it is longer.
fn parts_missing_to_reach(plant: &Plant, estimate: &StateEstimate, id: ElementId, at_m: f64) -> f64 {
    let (link, share) = (plant.link(id), at_m / plant.elements[id].length_m.unwrap_or(f64::INFINITY));
    link.capacity * (1.0 - share)
        - estimate.line.link_or_surrogate(plant, id, None).parts_beyond(link.travel_steps * share)
}

/// Narrows a level's range: a tailback reaches at least to a photo-eye that it covers, and at most to one that is
/// clear.
fn bound_level_by_photo_eye(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, index: usize) {
    let PhotoEye { at_m, covered, has_switched, .. } = estimate.elements[id].photo_eyes[index];
    let short = parts_missing_to_reach(plant, estimate, id, at_m);
    match (covered, has_switched) {
        (true, true) => estimate.elements[id].range.confirm(0.0),
        (true, false) => {}
        (false, _) => estimate.elements[id].range.limit(f64::INFINITY, short.max(0.0)),
    }
}

/// A photo-eye that stays covered while the model's tailback drains away shows that the real queue stands.
fn check_covered_photo_eye(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, index: usize) {
    let eye = estimate.elements[id].photo_eyes[index];
    if !eye.stays_covered() || estimate.belt_speed_factor(plant, id) == 0.0 {
        return;
    }
    let missing = parts_missing_to_reach(plant, estimate, id, eye.at_m);
    if missing > photo_eye_tolerance(plant, id) {
        estimate.discrepancies.raise(id, Discrepancy::PhotoEyeStillCovered, estimate.clock);
        if measurement::record_standing_queue(plant, estimate, id, missing / plant.elements[id].rate) {
            estimate.line.set_level(plant, id, (estimate.line.level(id) + missing).min(plant.link(id).capacity));
        }
    }
}

pub(super) fn apply_reading(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, at_m: f64, covered: bool) {
    let (Ok(footprint), pace, more) =
        (plant.footprint(id), estimate.belt_speed_factor(plant, id), parts_missing_to_reach(plant, estimate, id, at_m))
    else {
        return;
    };
    let eyes = &mut estimate.elements[id].photo_eyes;
    let known = eyes.iter().position(|eye| eye.at_m == at_m).map(|index| eyes.remove(index));
    eyes.drain(..(eyes.len() + 1).saturating_sub(MAX_PHOTO_EYES_PER_ELEMENT));
    let mut eye = known.unwrap_or(PhotoEye::new(at_m, covered));
    // On a belt that stands, any part may stop in front of the eye.
    let debounce_s = DEBOUNCE_PART_LENGTHS * footprint.part_size_m / (footprint.belt_speed * pace).max(1e-3);
    eye.read(covered, more, (pace > 0.0).then(|| estimate.clock.plus(debounce_s)));
    eyes.push(eye);
}

/// Corrects the queues by the photo-eye readings that have lasted long enough. Before a forecast, `early` also
/// takes newer readings, from photo-eyes that do not flicker.
pub(super) fn apply_debounced_readings(plant: &Plant, estimate: &mut StateEstimate, early: bool) {
    for id in plant.ids() {
        for index in 0..estimate.elements[id].photo_eyes.len() {
            let (eye, now) = (&mut estimate.elements[id].photo_eyes[index], estimate.clock);
            let Some(change) = eye.take_settled_change(now, early) else {
                check_covered_photo_eye(plant, estimate, id, index);
                continue;
            };
            let PhotoEye { covered, has_switched, .. } = *eye;
            if estimate.belt_speed_factor(plant, id) > 0.0 {
                let before = estimate.line.level(id);
                let change =
                    change.max(-estimate.line.queue(plant, id)).min((plant.link(id).capacity - before).max(0.0));
                estimate.line.set_level(plant, id, (before + change).max(0.0));
                let added = estimate.line.level(id) - before;
                if added != 0.0 || covered && has_switched {
                    measurement::record_sighting(plant, estimate, id, added, false);
                }
                if !covered {
                    estimate.discrepancies.clear(id, Discrepancy::PhotoEyeStillCovered);
                    measurement::record_moving_queue(plant, estimate, id);
                } else if has_switched && added > photo_eye_tolerance(plant, id) {
                    // The queue has grown unexpectedly, and was still growing as it passed the eye.
                    measurement::record_standing_queue(plant, estimate, id, added / estimate.recent_inflow(plant, id));
                }
                bound_level_by_photo_eye(plant, estimate, id, index);
            }
        }
    }
}
