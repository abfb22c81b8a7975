//! Finishes a copy of the state estimate for a forecast.

use super::state_estimate::StateEstimate;
use super::weighing::Weighing;
use super::{counting, learning, photo_eye_correction, readings, routes, standstill, stepping, whole_parts};
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::inference::assumptions::BOUNCE_S;
use crate::plant::{ElementId, Kind, Plant};

/// Draws the conclusions that were waiting for further events. Only for a copy that will see no more of them.
pub(in crate::twin) fn conclude(plant: &Plant, estimate: &mut StateEstimate) {
    estimate.with_calibrated(plant, readings::weigh);
    estimate.with_calibrated(plant, |plant, estimate| {
        let (now, now_s) = (estimate.clock, estimate.now_s());
        photo_eye_correction::apply_debounced_readings(plant, estimate, true);
        let counted: Vec<ElementId> = plant.ids().filter(|&id| estimate.elements[id].is_counted()).collect();
        for &id in &counted {
            // A fast machine's next count is due at any moment, and a packer keeps its fraction of a case.
            let is_slow = estimate.elements[id].rate * BOUNCE_S < 1.0 && plant.link(id).output_ratio == 1.0;
            counting::apply_silence(
                plant,
                estimate,
                id,
                if is_slow { NEGLIGIBLE_PARTS } else { counting::ROUNDING_PARTS },
            );
            let element = &mut estimate.elements[id];
            element.counts.iter_mut().for_each(|record| record.add_guess(now_s, element.uncounted_output, true));
        }
        counted.iter().for_each(|&id| Weighing { plant, estimate, id }.weigh_provisionally(true));
        for id in plant.ids() {
            if estimate.elements[id].status.wait().is_some() && !estimate.elements[id].mode.is_wait_believed {
                standstill::believe_wait(plant, estimate, id, true);
            }
            if let Some(length_s) = estimate.elements[id].status.take_finished_repair_s(now.plus(BOUNCE_S)) {
                learning::learn_from_repair(plant, estimate, id, length_s);
            }
        }
        routes::adopt_contents(plant, estimate);
        estimate.impose_levels(plant, (0..estimate.levels.stretches.len()).collect());
        counted.iter().for_each(|&id| _ = whole_parts::place_parts(plant, estimate, id));
        estimate.levels.keep_pallets(plant, &mut estimate.line, |_| false);
        counted.iter().for_each(|&id| whole_parts::allow_for_unseen_blocking(plant, estimate, id));
        plant.of_kind(Kind::Machine).for_each(|id| standstill::release_waiting(plant, estimate, id));
        plant
            .ids()
            .filter(|&id| plant.elements[id].kind.stores_parts())
            .for_each(|id| stepping::narrow_range(plant, estimate, id));
    });
}
