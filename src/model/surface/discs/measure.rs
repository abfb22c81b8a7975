//! Measures a surface's travel time, capacity and throughput by three simulated experiments with discs. The results
//! define the link that is the surface's surrogate in forecasts.

use serde::{Deserialize, Serialize};

use super::batch::GRAVITY_M_PER_S2;
use super::layout::SurfaceLayout;
use super::{Discs, JAM_DETECTION_S};

/// Part of the key of cached measurements. Raise it whenever a change to the surface models changes what is measured.
pub(crate) const MODEL_VERSION: u32 = 1;
/// The number of parts sent across one at a time to measure the travel time.
const TRAVEL_SAMPLE_PARTS: usize = 24;
/// The number of parts counted at the exit to measure the top rate.
const RATE_SAMPLE_PARTS: usize = 300;

/// The measured flow properties of a surface. The cache's checksum covers the `Debug` text, and so these names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Measured {
    /// The mean time in which a part crosses the surface on its own.
    pub travel_s: f64,
    /// The longest time in which a part crosses the surface on its own.
    pub slowest_s: f64,
    /// The number of parts on the surface when the exit is shut and no more can enter.
    pub capacity: f64,
    /// Parts a second that leave the full surface while it is fed as fast as it takes them. Time in jams is left out.
    pub rate: f64,
    /// Parts a second that the empty surface takes in.
    pub entry_rate: f64,
    /// The share of parts that get across on their own, with none behind to push.
    pub unaided: f64,
    /// How often the surface jammed while the rate was measured.
    pub jams: u32,
}

struct Experiment<'a> {
    layout: &'a SurfaceLayout,
    discs: Discs,
    now_s: f64,
}

impl<'a> Experiment<'a> {
    fn new(layout: &'a SurfaceLayout) -> Self {
        Self { layout, discs: Discs::new(layout), now_s: 0.0 }
    }

    /// Offers `parts` for one tick, and returns how many entered.
    fn tick(&mut self, parts: usize) -> usize {
        let entered = self.discs.enter(self.layout, 1.0, parts);
        self.discs.advance(self.layout, 1.0, true, self.layout.max_tick_s());
        self.now_s += self.layout.max_tick_s();
        entered
    }

    /// Removes the discs that wait at the exits, and returns the time that each spent on the surface.
    fn drain_exits(&mut self) -> impl Iterator<Item = f64> {
        std::iter::from_fn(|| self.discs.pop_at_exit(self.layout)).map(|disc| disc.age_s)
    }
}

/// Measures a surface with the disc model. None if no part comes out.
pub(crate) fn measure(layout: &SurfaceLayout) -> Option<Measured> {
    // The experiments' durations scale with the time that a part needs to reach belt speed and cross.
    let crossing_s =
        layout.crossing_time_s() + layout.design.top_speed() / (layout.design.friction.belt * GRAVITY_M_PER_S2);
    let times_s = travel_times_s(layout, crossing_s);
    let mut rig = Experiment::new(layout);
    let entry_rate = fill_surface(&mut rig, crossing_s);
    let capacity = rig.discs.all().len() as f64;
    let (rate, jams) = measure_discharge(&mut rig, crossing_s);
    // Parts that only cross when others push them, as over a dead plate, take as long as a full load does.
    let full_s = capacity / rate;
    let travel_s =
        if times_s.is_empty() { full_s } else { full_s.min(times_s.iter().sum::<f64>() / times_s.len() as f64) };
    let unaided = times_s.len() as f64 / TRAVEL_SAMPLE_PARTS as f64;
    let slowest_s = times_s.into_iter().fold(travel_s, f64::max);
    (rate > 0.0).then_some(Measured {
        travel_s,
        slowest_s,
        capacity,
        rate,
        entry_rate: entry_rate.max(rate),
        unaided,
        jams,
    })
}

fn travel_times_s(layout: &SurfaceLayout, crossing_s: f64) -> Vec<f64> {
    let (mut rig, mut times_s, mut sent) = (Experiment::new(layout), Vec::new(), 0);
    let apart_s = 12.0 * layout.design.radius_m / layout.design.top_speed();
    while times_s.len() < TRAVEL_SAMPLE_PARTS && rig.now_s < TRAVEL_SAMPLE_PARTS as f64 * apart_s + 10.0 * crossing_s {
        sent += rig.tick(usize::from(sent < TRAVEL_SAMPLE_PARTS && rig.now_s >= sent as f64 * apart_s));
        times_s.extend(rig.drain_exits());
    }
    times_s
}

/// Feeds the surface with its exit shut until it is full. Returns the rate at which it took parts at first.
fn fill_surface(rig: &mut Experiment, crossing_s: f64) -> f64 {
    let (mut last_s, mut entry_rate) = (0.0, 0.0);
    // Filling needs a time limit, because a return belt keeps opening gaps at the entry, ever more rarely.
    let longest_s = 50.0 * crossing_s
        + rig.layout.packing_capacity(None) as f64 * 20.0 * rig.layout.max_tick_s() / rig.layout.entry_lanes();
    while rig.now_s < (last_s + crossing_s).min(longest_s) {
        if rig.tick(usize::MAX) > 0 {
            last_s = rig.now_s;
        }
        if rig.now_s <= crossing_s / 2.0 {
            entry_rate = rig.discs.all().len() as f64 / rig.now_s;
        }
    }
    entry_rate
}

/// Opens the exit and keeps feeding. Returns the outflow rate after the first rush, and the number of jams.
fn measure_discharge(rig: &mut Experiment, crossing_s: f64) -> (f64, u32) {
    let (from_s, jam_s, mut last_s) =
        (rig.now_s + crossing_s, JAM_DETECTION_S / rig.layout.jam_timer_rate(), rig.now_s);
    let (mut counted, mut flowing_s, mut jams) = (0, 0.0, 0);
    while (counted < RATE_SAMPLE_PARTS || flowing_s < crossing_s)
        && jams < 10
        && rig.now_s < last_s + 3.0 * (crossing_s + jam_s)
    {
        rig.tick(usize::MAX);
        let left = rig.drain_exits().count();
        if left > 0 {
            if last_s >= from_s {
                (counted, flowing_s) = (counted + left, flowing_s + rig.now_s - last_s);
            }
            last_s = rig.now_s;
        } else if rig.now_s > last_s + 1.5 * jam_s && rig.discs.detect_jam(rig.layout, true).is_some() {
            rig.discs.break_arch(rig.layout);
            (jams, last_s) = (jams + 1, rig.now_s);
        }
    }
    (if counted > 0 { counted as f64 / flowing_s } else { 0.0 }, jams)
}
