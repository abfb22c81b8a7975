//! Measures a surface's travel time, capacity and throughput by three simulated experiments with a density. The results
//! define the link that is the surface's surrogate in forecasts.

use super::ends::Ends;
use super::medium::Medium;
use crate::model::surface::discs::layout::Layout;
use crate::model::surface::discs::measure::Measured;

/// The experiments sample the flows this many times in the time that a part takes to cross the surface.
const LOOKS: usize = 40;
/// How densely jostling parts fill a table, walls included, relative to the closest packing. Discs reach 0.84 to 0.91.
const FILL: f64 = 0.89;

struct Rig<'a> {
    medium: &'a Medium,
    values: Vec<f64>,
    ends: Ends,
    steps: usize,
}

impl Rig<'_> {
    /// Simulates one sampling interval, in which up to `offer` may enter. Returns the amounts that entered and left.
    fn look(&mut self, offer: f64) -> (f64, f64) {
        (self.ends.pending, self.ends.passed) = (offer, 0.0);
        self.medium.run(&mut self.values, self.steps, &mut self.ends);
        (offer - self.ends.pending, self.ends.passed)
    }
}

/// Measures a surface with the density model. None if nothing comes out.
pub(crate) fn measure(layout: &Layout, medium: &Medium) -> Option<Measured> {
    let (scheme, packed) = (&medium.scheme, layout.design.packed());
    let steps = (layout.crossing_s() / scheme.step_s / LOOKS as f64).ceil() as usize;
    let (look_s, most) = (steps as f64 * scheme.step_s, steps as f64 * scheme.intake());
    let rig = || Rig { medium, values: scheme.state(|_| 0.0), ends: Ends::FREE, steps };

    // The travel time is measured with a thin band of parts, too sparse to push each other.
    let (mut alone, sent, mut times) = (rig(), 0.2 * most, Vec::new());
    alone.ends.feed = sent / steps as f64;
    let mut out = 0.0;
    while out < 0.99 * sent && times.len() < 5 * LOOKS {
        let left = alone.look(0.0).1;
        (out, alone.ends.feed) = (out + left, 0.0);
        times.push((times.len() as f64 * look_s, left, out));
    }

    let mut rig = rig();
    rig.ends.gate = f64::MIN;
    let mut held = 0.0;
    for _ in 0..200 * LOOKS {
        let entered = rig.look(most).0;
        held += entered;
        if entered < 0.01 * most {
            break;
        }
    }
    // The model's pile is denser than real parts can be, so the capacity counts only the floor that it covers.
    let samples = scheme.sample(&rig.values);
    let open = (0..samples.len()).filter(|&point| medium.way_m[point].is_finite());
    let covered: f64 = open.map(|point| scheme.points[point].area * samples[point].clamp(0.0, 1.0)).sum();
    let capacity = ((FILL * covered).min(held) * packed).round().max(1.0);

    rig.ends.gate = f64::MAX;
    let mut counted = 0.0;
    for look in 0..4 * LOOKS {
        let (entered, left) = rig.look((capacity / packed - held).max(0.0));
        held += entered - left;
        counted += if look >= 3 * LOOKS { left } else { 0.0 };
    }
    let rate = counted * packed / (LOOKS as f64 * look_s);
    let (unaided, full_s) = (out / sent, capacity / rate);
    let travel_s = match unaided < 0.01 {
        true => full_s,
        false => full_s.min(times.iter().map(|(time_s, left, _)| time_s * left).sum::<f64>() / out),
    };
    let slowest_s = times.iter().find(|time| time.2 >= 0.95 * out).map_or(0.0, |time| time.0).max(travel_s);
    let entry_rate = (most * packed / look_s).max(rate);
    (rate > 1e-3 * entry_rate).then_some(Measured { travel_s, slowest_s, capacity, rate, entry_rate, unaided, jams: 0 })
}
