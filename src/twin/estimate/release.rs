//! Estimates what each source really releases. The model feeds its offer, and only counts show that it holds back.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::count_correction::CountCorrection;
use super::initial_conditions::learned_scenario;
use super::state_estimate::StateEstimate;
use crate::model::simd::Lanes;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::analysis::cause::TailbackProbe;
use crate::sim::engine::backlog::compute_downstream_space;
use crate::sim::engine::runner::RunInputs;
use crate::text::round;
use crate::time::Time;
use crate::time::clock_rollback::impl_roll_back;

/// What a counter has shown of a source's releases. It is kept with the element that has the counter.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct ReleaseMeter {
    /// The parts in the last counter reading, as a share of those that the model released meanwhile.
    #[serde(rename = "pace")]
    counted_to_modelled: f64,
    /// The time between the last two counter readings.
    period_s: f64,
    /// Parts that the source has held back, and may catch up on.
    #[serde(rename = "owed")]
    backlog: f64,
    /// When any element last had a stop under way or planned. Advice holds a source back only for a stop.
    stop_known: Option<Time>,
}

impl_roll_back!(ReleaseMeter moves { stop_known } keeps { counted_to_modelled, period_s, backlog });

impl ReleaseMeter {
    fn is_overdue(self, silent_s: f64) -> bool {
        silent_s > 2.5 * self.period_s
    }
}

/// The element whose counter counts exactly what `source` releases: the source, or a machine that it feeds
/// directly. With it comes the number of parts that it counts for each one released.
fn release_counter_of(plant: &Plant, estimate: &StateEstimate, source: ElementId) -> Option<(ElementId, f64)> {
    let (network, mut id, mut gain) = (&plant.network, source, 1.0);
    while estimate.elements[id].counter.is_none() {
        let [edge] = network.nodes[id].out_edges[..] else { return None };
        id = network.edges[edge].to;
        if network.nodes[id].in_edges.len() > 1 || plant.elements[id].kind.stores_parts() {
            return None;
        }
        gain *= plant.link(id).output_ratio;
    }
    Some((id, gain))
}

/// Whether a counter tells what `source` releases.
pub(crate) fn is_release_counted(plant: &Plant, estimate: &StateEstimate, source: ElementId) -> bool {
    release_counter_of(plant, estimate, source).is_some()
}

/// Updates a source's meter and backlog, after a reading of `counted` parts has corrected the model's `modelled`.
pub(super) fn update_release_meter(
    plant: &Plant,
    estimate: &mut StateEstimate,
    id: ElementId,
    counted: f64,
    modelled: f64,
    since: Time,
) {
    let metered =
        |source| Some((source, release_counter_of(plant, estimate, source).filter(|&(meter, _)| meter == id)?.1));
    let Some((source, gain)) = plant.of_kind(Kind::Source).find_map(metered) else { return };
    let mut meter = estimate.elements[id].meter.unwrap_or(ReleaseMeter {
        counted_to_modelled: 1.0,
        period_s: 0.0,
        backlog: 0.0,
        stop_known: None,
    });
    let (offer, most) = (estimate.elements[source].rate, plant.elements[source].max_rate.unwrap_or(0.0));
    meter.period_s = estimate.clock.since(since);
    // Rounding to whole parts alone makes a reading differ from the model by one or two.
    if (counted - modelled).abs() > (0.05 * modelled).max(2.0) {
        meter.counted_to_modelled = (counted / modelled.max(1e-9)).min((most / offer.max(1e-9)).max(1.0));
    } else if modelled.max(counted) >= 1.0 {
        meter.counted_to_modelled = 1.0;
    }
    if most > offer {
        if estimate.elements.iter().any(|element| element.status.knows_of_stop(estimate.clock)) {
            meter.stop_known = Some(estimate.clock);
        }
        let works =
            |id: ElementId| estimate.elements[id].status.up_s(estimate.clock, estimate.clock.plus(plant.step_s));
        let mut room = Vec::new();
        compute_downstream_space(plant, &estimate.line, |id| Lanes::splat(works(id)), &mut room);
        // A source that is merely short of parts, with no stop to hold back for, has no backlog.
        let was_held = meter.stop_known.is_some_and(|known| estimate.clock.since(known) < plant.settings.horizon_s);
        let backlog = (meter.backlog + (modelled - counted) / gain).clamp(0.0, room[source].get());
        meter.backlog = if was_held { backlog } else { 0.0 };
    }
    estimate.elements[id].meter = Some(meter);
}

pub(super) fn backlog(plant: &Plant, estimate: &StateEstimate, source: ElementId) -> f64 {
    release_counter_of(plant, estimate, source)
        .and_then(|(id, _)| estimate.elements[id].meter)
        .map_or(0.0, |meter| meter.backlog)
}

/// For each source, the parts a second that it releases now: the model's flow, scaled by its last counter reading.
pub(crate) fn release_rates<'a>(plant: &'a Plant, estimate: &StateEstimate) -> IndexMap<&'a str, f64> {
    let (line, scenario) = (estimate.line.to_flow_model(plant, &[]), learned_scenario(plant, estimate).0);
    let probe = TailbackProbe::new(RunInputs { plant, line: &line, scenario: &scenario });
    let pace = |source| {
        release_counter_of(plant, estimate, source)
            .and_then(|(id, _)| estimate.elements[id].meter)
            .map_or(1.0, |meter| meter.counted_to_modelled)
    };
    plant.of_kind(Kind::Source).map(|id| (plant.id(id), round(probe.outflow_rate(id) * pace(id), 6))).collect()
}

/// Before a forecast, assumes that each source has kept releasing as it did in its last counter reading.
pub(super) fn extrapolate_releases(plant: &Plant, estimate: &mut StateEstimate) {
    let holds = |meter: ReleaseMeter, silent_s: f64| meter.counted_to_modelled != 1.0 && !meter.is_overdue(silent_s);
    assume_released(plant, estimate, |meter, modelled, silent_s| {
        holds(meter, silent_s).then_some(meter.counted_to_modelled * modelled)
    });
}

/// A copy for advice, without the parts that the model has fed since a source's counter fell overdue; none if no
/// counter is. A counter that only reports changes falls silent while its source holds back, and the modelled parts
/// would make the advice hold it for ever.
pub(super) fn without_unconfirmed_releases(plant: &Plant, estimate: &StateEstimate) -> Option<StateEstimate> {
    let is_overdue = |meter: ReleaseMeter, modelled: f64, silent_s: f64| modelled > 3.0 && meter.is_overdue(silent_s);
    release_meters(plant, estimate)
        .any(|(_, meter, modelled, read)| is_overdue(meter, modelled, estimate.clock.since(read)))
        .then(|| {
            let mut estimate = estimate.clone();
            assume_released(plant, &mut estimate, |meter, modelled, s| is_overdue(meter, modelled, s).then_some(0.0));
            estimate
        })
}

/// Each release meter, with the parts that the model has let out since its counter was read, and when that was.
fn release_meters(
    plant: &Plant,
    estimate: &StateEstimate,
) -> impl Iterator<Item = (ElementId, ReleaseMeter, f64, Time)> {
    let elements = plant.ids().zip(&estimate.elements);
    elements
        .filter_map(|(id, element)| Some((id, element.meter?, element.uncounted_output, element.counter?.last_read)))
}

/// Corrects the model as if each source's counter had now read what `guess` returns. `guess` gets the meter, the
/// modelled parts and the seconds since the last reading.
fn assume_released(plant: &Plant, estimate: &mut StateEstimate, guess: impl Fn(ReleaseMeter, f64, f64) -> Option<f64>) {
    for (id, meter, modelled, read) in release_meters(plant, estimate).collect::<Vec<_>>() {
        let Some(counted) = guess(meter, modelled, estimate.clock.since(read)) else { continue };
        CountCorrection::new(plant, estimate, read).apply(id, counted, modelled);
        update_release_meter(plant, estimate, id, counted, modelled, read);
        let backlog = estimate.elements[id].meter.map_or(0.0, |meter| meter.backlog);
        (estimate.elements[id].meter, estimate.elements[id].uncounted_output) =
            (Some(ReleaseMeter { backlog, ..meter }), counted);
    }
}
