//! How much longer a stopped machine may stay down before the bottleneck loses output.

use crate::model::simd::{Lanes, RUNS_PER_BLOCK};
use crate::plant::ElementId;
use crate::sim::engine::runner::{RunInputs, Runner, step_lengths};
use crate::sim::scenario::crews::CrewRoster;
use crate::sim::scenario::with_known_stops_only;

/// The rounds of the search for the grace time. The first narrows the interval to a fifteenth, and each later one to a
/// sixteenth.
const SEARCH_ROUNDS: usize = 4;

/// The longest delay of the repair with which the bottleneck's count never falls behind its count
/// for a repair right now, or `None` if that is beyond the horizon. No further break-downs are
/// assumed, and other repairs take their median time. Those that wait for the same crew are delayed along with it.
///
/// The grace time is not the time until the bottleneck stops: a gap that has already left an upstream machine cannot be
/// closed any more, so the grace ends earlier by the travel time between them.
pub(crate) fn grace_s(start: RunInputs, machine: ElementId, bottleneck: ElementId) -> Option<f64> {
    if machine == bottleneck {
        return Some(0.0);
    }
    let (plant, horizon_s) = (start.plant, start.plant.settings.horizon_s);
    let mut scenario = with_known_stops_only(start.scenario, 0.5);
    scenario[machine].cancel_current_stop();
    let crew = plant.elements[machine].crew.filter(|_| !start.scenario[machine].waits_for_crew());
    let is_same_crew = |&id: &ElementId| id != machine && crew.is_some() && plant.elements[id].crew == crew;
    let others: Vec<ElementId> =
        plant.ids().filter(is_same_crew).filter(|&id| start.scenario[id].ongoing_repair.is_some()).collect();
    others.iter().for_each(|&id| scenario[id].cancel_current_stop());
    let mut unannounced = start.scenario.clone();
    unannounced[machine].is_repair_end_announced = false;
    // The time that the machine and each of the `others` is down if the machine's repair takes `repair_s`.
    let downtimes_s = |repair_s: f64| {
        let repairs = others.iter().map(|&id| (id, start.scenario[id].own_repair_s(0.5)));
        let repairs: Vec<_> = [(machine, repair_s)].into_iter().chain(repairs).collect();
        CrewRoster::new(plant).book_ongoing_repairs(plant, &unannounced, &repairs)
    };
    let delays_s: f64 = plant.elements.iter().map(|element| element.restart_delay_s).sum();
    let span_s = horizon_s + (plant.longest_travel_s() + delays_s).min(horizon_s) + plant.step_s;

    // The run in SIMD lane 0 repairs the machine at once; the other lanes try delays from harmless to harmful.
    let (mut harmless_s, mut harmful_s) = (0.0, None);
    for _ in 0..SEARCH_ROUNDS {
        let stride_s = harmful_s
            .map_or(horizon_s / (RUNS_PER_BLOCK - 1) as f64, |s: f64| (s - harmless_s) / RUNS_PER_BLOCK as f64);
        let tried_s =
            Lanes::<RUNS_PER_BLOCK>::from_fn(|lane| if lane == 0 { 0.0 } else { harmless_s + stride_s * lane as f64 });
        let mut runner = Runner::with_chosen_engines(RunInputs { scenario: &scenario, ..start });
        runner.set_remaining_repair_s(machine, tried_s);
        for (i, &id) in others.iter().enumerate() {
            runner.set_remaining_repair_s(id, Lanes(tried_s.0.map(|repair_s| downtimes_s(repair_s)[i + 1])));
        }
        runner.ignore_queues();
        runner.enable_fast_stepping();
        let mut first_harmed = RUNS_PER_BLOCK;
        for dt_s in step_lengths(plant, span_s) {
            runner.step(dt_s);
            let made = runner.produced(bottleneck).0;
            first_harmed = (1..first_harmed).find(|&lane| made[lane] < made[0] - 1e-6).unwrap_or(first_harmed);
            if first_harmed == 1 {
                break;
            }
        }
        harmful_s = Some(tried_s.0.get(first_harmed).copied().or(harmful_s)?);
        harmless_s = tried_s.0[first_harmed - 1].max(harmless_s);
    }
    Some(harmless_s)
}
