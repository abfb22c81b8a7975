//! The whole loop: a simulated line reports to the twin, and its source takes the newest `rate`.

use super::at;
use crate::event::{Event, Report};
use crate::forecast::Predictor;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::playback::Playback;
use crate::sim::engine::runner::steps;
use crate::sim::scenario::plan::Plan;
use crate::sim::scenario::{self, Scenario};
use crate::testing::{KNOWN_STOP, assert_near, plant};
use crate::twin::Twin;

struct Shift {
    output: f64,
    queued_part_s: f64,
    /// Each rate that was advised, and whether a state had changed since the one before.
    rates: Vec<(f64, bool)>,
}

/// With `by_exception`, a counter is only sent when it has changed.
fn shift(plant: &Plant, scenario: &Scenario, span_s: f64, follows: bool, by_exception: bool) -> Shift {
    let mut predictor = Predictor::new(&plant.clone().into());
    let (mut twin, mut playback) = (Twin::new(plant.clone()), Playback::new(plant, scenario, 5, at(0.0)));
    let (mut rates, mut counts) = (Vec::new(), vec![None; scenario.len()]);
    for dt_s in steps(plant, span_s) {
        let mut events = Vec::new();
        playback.step(dt_s, &mut events);
        let is_due = playback.runner.now_s() % plant.settings.every_s < 1e-6;
        let changed = events.iter().any(Event::is_state);
        for event in events {
            let is_old =
                matches!(event.report, Report::Count(count) if counts[event.element].replace(count) == Some(count));
            if !(by_exception && is_old) {
                twin.accept(event);
            }
        }
        if follows && (is_due || changed) {
            let rate = predictor.forecast(twin.estimate(playback.now()).unwrap()).inflow.sources[0].rate;
            playback.runner.controller.feed(ElementId(0), Feeding::Plan(Plan::steady(rate)));
            rates.push((rate, changed));
        }
    }
    Shift { output: playback.tallies.last().unwrap().made, queued_part_s: playback.runner.queued_part_s.get(), rates }
}

#[test]
fn what_was_held_back_for_a_stop_is_caught_up_on() {
    let plant = Plant::from_toml(&KNOWN_STOP.replace("horizon = \"5 min\"", "horizon = 120\nevery = 1")).unwrap();
    let mut scenario = scenario::from_plant(&plant);
    scenario[plant.find("filler").unwrap()].add_stop(40.0..140.0);
    let [advised, unadvised] = [true, false].map(|follows| shift(&plant, &scenario, 320.0, follows, false));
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
    let unadvised = shift(&plant, &scenario, 3600.0, false, false);
    for by_exception in [false, true] {
        let Shift { output, queued_part_s, rates } = shift(&plant, &scenario, 3600.0, true, by_exception);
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
