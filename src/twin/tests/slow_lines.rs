//! Slow stations with short belts between them, whose counters are polled far more often than parts come.

use super::{TestTwin, at, number};
use crate::plant::Plant;
use crate::sim::policy::Uncontrolled;
use crate::sim::simulation::{Simulation, SimulationSetup};
use crate::testing::{assert_near, plant};
use crate::twin::Twin;

/// Four stations whose cycles take `cycle_s` on average, and vary by half.
fn stations(cycle_s: f64) -> Plant {
    let station = format!("cycle = {cycle_s}; cycle_cv = 0.5; holds = 1");
    plant(&format!(
        "!forecast = {{ horizon = 60, runs = 1 }}
         !advice.enabled = false
         source in rate = 1; to = 'a'
         machine a {station}; to = 'ab'
         conveyor ab model = 'parts'; travel = 5; capacity = 2; to = 'b'
         machine b {station}; to = 'bc'
         conveyor bc model = 'parts'; travel = 5; capacity = 1; to = 'c'
         machine c {station}; to = 'cd'
         conveyor cd model = 'parts'; travel = 5; capacity = 3; to = 'd'
         machine d {station}; to = 'out'
         sink out"
    ))
}

#[test]
fn polled_counters_give_the_levels_and_unbiased_cycles_although_the_stations_often_wait() {
    let (real, duration_s) = (stations(50.0), 100_000.0);
    for file_cycle_s in [50.0, 60.0] {
        let mut twin = TestTwin::of(Twin::new(stations(file_cycle_s)));
        let setup = SimulationSetup { start: at(0.0), ..SimulationSetup::new(duration_s, 1) };
        let truth = Simulation::play(&real, &setup, &mut Uncontrolled, |_, events| {
            events.iter().try_for_each(|event| twin.0.apply_json(&event.to_json(&real).to_string()).map(drop))
        });
        let (truth, forecast) = (truth.unwrap(), twin.forecast(duration_s));
        // Some hundred cycles give the mean to within about 3 %.
        for station in ["a", "b", "c", "d"] {
            assert_near(number(&forecast["learned"][station]["cycle_s"]), 50.0, 3.0);
        }
        let error = |belt: &str| (number(&forecast["elements"][belt]["parts"]) - truth.elements[belt].parts).abs();
        assert!(["ab", "bc", "cd"].map(error).iter().sum::<f64>() <= 1.0, "{forecast}");
        assert!(!forecast["warnings"].to_string().contains("inconsistent"), "{}", forecast["warnings"]);
    }
}
