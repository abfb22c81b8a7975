//! The whole loop: a simulated line reports to the twin, and its source takes the newest `rate`.

use super::at;
use crate::event::{Event, Report};
use crate::forecast::Predictor;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::emulator::LineEmulator;
use crate::sim::engine::runner::step_lengths;
use crate::sim::scenario::plan::ReleasePlan;
use crate::sim::scenario::{self, Scenario};
use crate::testing::{KNOWN_STOP_TOML, assert_near, plant};
use crate::twin::Twin;

struct ShiftResult {
    output: f64,
    queued_part_s: f64,
    /// Each rate that was advised, and whether a state had changed since the one before.
    rates: Vec<(f64, bool)>,
}

/// With `by_exception`, a counter is only sent when it has changed.
fn simulate_shift(plant: &Plant, scenario: &Scenario, span_s: f64, follows: bool, by_exception: bool) -> ShiftResult {
    let mut predictor = Predictor::new(&plant.clone().into());
    let (mut twin, mut playback) = (Twin::new(plant.clone()), LineEmulator::new(plant, scenario, 5, at(0.0)));
    let (mut rates, mut counts) = (Vec::new(), vec![None; scenario.len()]);
    for dt_s in step_lengths(plant, span_s) {
        let mut events = Vec::new();
        playback.step(dt_s, &mut events);
        let is_due = playback.runner.now_s() % plant.settings.forecast_period_s < 1e-6;
        let changed = events.iter().any(Event::is_state);
        for event in events {
            let is_old =
                matches!(event.report, Report::Count(count) if counts[event.element].replace(count) == Some(count));
            if !(by_exception && is_old) {
                twin.accept(event);
            }
        }
        if follows && (is_due || changed) {
            let rate = predictor.forecast(twin.estimate_at(playback.now()).unwrap()).inflow.sources[0].rate;
            playback.runner.controller.set_release(ElementId(0), SourceRelease::Plan(ReleasePlan::constant(rate)));
            rates.push((rate, changed));
        }
    }
    ShiftResult {
        output: playback.totals.last().unwrap().produced,
        queued_part_s: playback.runner.queued_part_s().get(),
        rates,
    }
}

#[test]
fn what_was_held_back_for_a_stop_is_caught_up_on() {
    let plant = Plant::from_toml(&KNOWN_STOP_TOML.replace("horizon = \"5 min\"", "horizon = 120\nevery = 1")).unwrap();
    let mut scenario = scenario::from_plant(&plant);
    scenario[plant.find("filler").unwrap()].add_stop(40.0..140.0);
    let [advised, unadvised] = [true, false].map(|follows| simulate_shift(&plant, &scenario, 320.0, follows, false));
    // A rate holds for a second, and the counts are up to five seconds old.
    assert_near(advised.output, unadvised.output, 10.0);
    assert!(advised.queued_part_s < 0.6 * unadvised.queued_part_s, "{}", advised.queued_part_s);
    assert_eq!(advised.rates.last().unwrap().0, 5.0);
}

#[test]
fn following_the_rate_under_random_stops_pays_and_does_not_flap() {
    let plant = plant(
        "!forecast = { horizon = 120, runs = 16 }
         source in rate = 12; to = 'first'
         machine first rate = 12; mtbf = 600; mttr = 20; to = 'belt'
         conveyor belt travel = 20; capacity = 1200; to = 'last'
         machine last rate = 10; mtbf = 600; mttr = 30; to = 'out'
         sink out",
    );
    let scenario = scenario::from_plant(&plant);
    let unadvised = simulate_shift(&plant, &scenario, 3600.0, false, false);
    for by_exception in [false, true] {
        let ShiftResult { output, queued_part_s, rates } =
            simulate_shift(&plant, &scenario, 3600.0, true, by_exception);
        let (loss, saving) = (1.0 - output / unadvised.output, 1.0 - queued_part_s / unadvised.queued_part_s);
        // Counts reversals of the advice: up and down again, or the other way round, by a tenth of the offer and with
        // no change of state between.
        let flaps =
            rates.array_windows().filter(|[a, b, c]| !b.1 && !c.1 && (b.0 - a.0) * (b.0 - c.0) > 1.2 * 1.2).count();
        assert!(
            loss < 0.025 && saving > 0.6 && flaps < rates.len() / 100,
            "{loss}, {saving}, {flaps} with {by_exception}"
        );
    }
}
