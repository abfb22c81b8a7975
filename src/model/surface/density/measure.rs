//! Measures a surface's travel time, capacity and throughput by three simulated experiments with a density. The results
//! define the link that is the surface's surrogate in forecasts.

use super::boundary::BoundaryFlows;
use super::model::DensityModel;
use crate::model::surface::discs::layout::SurfaceLayout;
use crate::model::surface::discs::measure::Measured;

/// The experiments sample the flows this many times in the time that a part takes to cross the surface.
const INTERVALS_PER_CROSSING: usize = 40;
/// How densely jostling parts fill a table, walls included, relative to the closest packing. Discs reach 0.84 to 0.91.
const RANDOM_PACKING_DENSITY: f64 = 0.89;

struct Experiment<'a> {
    model: &'a DensityModel,
    values: Vec<f64>,
    boundary: BoundaryFlows,
    steps_per_interval: usize,
}

impl Experiment<'_> {
    /// Simulates one sampling interval, in which up to `offer` may enter. Returns the amounts that entered and left.
    fn run_interval(&mut self, offer: f64) -> (f64, f64) {
        (self.boundary.pending_inflow, self.boundary.outflow) = (offer, 0.0);
        self.model.run(&mut self.values, self.steps_per_interval, &mut self.boundary);
        (offer - self.boundary.pending_inflow, self.boundary.outflow)
    }
}

/// Measures a surface with the density model. None if nothing comes out.
pub(crate) fn measure(layout: &SurfaceLayout, model: &DensityModel) -> Option<Measured> {
    let (scheme, packed) = (&model.scheme, layout.design.packed_parts_per_m2());
    let steps = (layout.crossing_time_s() / scheme.step_s / INTERVALS_PER_CROSSING as f64).ceil() as usize;
    let (look_s, most) = (steps as f64 * scheme.step_s, steps as f64 * scheme.max_inflow_per_step());
    let rig = || Experiment {
        model,
        values: scheme.project_fn(|_| 0.0),
        boundary: BoundaryFlows::FREE_EXIT,
        steps_per_interval: steps,
    };

    // The travel time is measured with a thin band of parts, too sparse to push each other.
    let (mut alone, sent, mut times) = (rig(), 0.2 * most, Vec::new());
    alone.boundary.feed_per_step = sent / steps as f64;
    let mut out = 0.0;
    while out < 0.99 * sent && times.len() < 5 * INTERVALS_PER_CROSSING {
        let left = alone.run_interval(0.0).1;
        (out, alone.boundary.feed_per_step) = (out + left, 0.0);
        times.push((times.len() as f64 * look_s, left, out));
    }

    let mut rig = rig();
    rig.boundary.outflow_limit = f64::MIN;
    let mut held = 0.0;
    for _ in 0..200 * INTERVALS_PER_CROSSING {
        let entered = rig.run_interval(most).0;
        held += entered;
        if entered < 0.01 * most {
            break;
        }
    }
    // The model's pile is denser than real parts can be, so the capacity counts only the floor that it covers.
    let samples = scheme.sample(&rig.values);
    let open = (0..samples.len()).filter(|&point| model.exit_distance_m[point].is_finite());
    let covered: f64 = open.map(|point| scheme.points[point].area * samples[point].clamp(0.0, 1.0)).sum();
    let capacity = ((RANDOM_PACKING_DENSITY * covered).min(held) * packed).round().max(1.0);

    rig.boundary.outflow_limit = f64::MAX;
    let mut counted = 0.0;
    for look in 0..4 * INTERVALS_PER_CROSSING {
        let (entered, left) = rig.run_interval((capacity / packed - held).max(0.0));
        held += entered - left;
        counted += if look >= 3 * INTERVALS_PER_CROSSING { left } else { 0.0 };
    }
    let rate = counted * packed / (INTERVALS_PER_CROSSING as f64 * look_s);
    let (unaided, full_s) = (out / sent, capacity / rate);
    let travel_s = match unaided < 0.01 {
        true => full_s,
        false => full_s.min(times.iter().map(|(time_s, left, _)| time_s * left).sum::<f64>() / out),
    };
    let slowest_s = times.iter().find(|time| time.2 >= 0.95 * out).map_or(0.0, |time| time.0).max(travel_s);
    let entry_rate = (most * packed / look_s).max(rate);
    (rate > 1e-3 * entry_rate).then_some(Measured { travel_s, slowest_s, capacity, rate, entry_rate, unaided, jams: 0 })
}
