//! Places single parts around a station whose counters report each part. Their times say more than the flow model can:
//! where each part on the belt is, and since when the station has been working on its own.

use super::state_estimate::StateEstimate;
use super::stretch::{Stretch, record_of};
use super::stretch_limits::{is_station, travel_s};
use crate::event::State;
use crate::model::End;
use crate::model::inference::assumptions::BOUNCE_S;
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::CycleProgress;

/// With more parts than this in a stretch, single ones do not matter.
pub(super) const MAX_PLACED_PARTS: f64 = 40.0;

/// A part between two counters.
#[derive(Clone, Copy)]
struct Part {
    store: ElementId,
    entered_s: f64,
    arrives_s: f64,
}

/// The parts in a stretch, the first to arrive first. They are the last that its inlets have counted.
fn parts_in(plant: &Plant, estimate: &StateEstimate, stretch: &Stretch) -> Option<Vec<Part>> {
    let (elements, layout) = (&estimate.elements, &stretch.layout);
    let content =
        (stretch.difference(elements) + stretch.imposed_offset).round().clamp(0.0, layout.capacity(plant).floor());
    let is_exact = |id: ElementId| record_of(elements, id).times_parts() && elements[id].uncounted_output.abs() < 1e-6;
    let is_undisturbed = |(store, _): (ElementId, f64)| {
        estimate.camera_streams.watched_elements(estimate.clock).all(|id| id != store) && !estimate.is_stopped(store)
    };
    let is_plain = layout.is_direct(plant) && !stretch.is_just_measured() && layout.stores(plant).all(is_undisturbed);
    (is_plain && content <= MAX_PLACED_PARTS && stretch.counters().all(is_exact)).then_some(())?;
    let mut parts = Vec::new();
    for (inlet, gain) in stretch.inlets() {
        let (curve, store) = (&record_of(elements, inlet.from).curve, inlet.path[0]);
        let places = plant.link(store).capacity + layout.members[0].1;
        parts.extend((0..content.min(places) as usize).map(|later| {
            let count = curve.total() - (later as f64 + 0.5) / gain;
            let entered_s = match &stretch.entries_s {
                Some(entries_s) => entries_s.iter().rev().nth(later).copied(),
                None => curve.time_of(count).filter(|_| count >= 0.0),
            };
            let entered_s = entered_s.unwrap_or(f64::MIN);
            Part { store, entered_s, arrives_s: entered_s + travel_s(plant, estimate, inlet, layout.outlet) }
        }));
    }
    parts.sort_by(|a, b| a.arrives_s.total_cmp(&b.arrives_s));
    Some(parts.split_off(parts.len().saturating_sub(content as usize)))
}

/// Places the parts before and in the station `id`, if its counters and those before it allow that.
pub(super) fn place_parts(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) -> Option<()> {
    let (element, now_s, node) = (&estimate.elements[id], estimate.now_s(), &plant.network.nodes[id]);
    let record = element.counts.as_ref().filter(|record| record.is_live && record.times_parts())?;
    (is_station(plant, id) && node.link.output_ratio == 1.0 && element.rate > 0.0 && element.rate * BOUNCE_S < 1.0)
        .then_some(())?;
    let stretches = estimate.levels.at(id, End::Entry).iter().map(|&i| &estimate.levels.stretches[i]);
    let inputs: Vec<(&Stretch, Vec<Part>)> =
        stretches.map(|stretch| Some((stretch, parts_in(plant, estimate, stretch)?))).collect::<Option<_>>()?;
    let is_fast_source = |before: ElementId| {
        plant.link(before).is_source && estimate.elements[before].rate > element.rate && !estimate.is_stopped(before)
    };
    let sources = plant
        .network
        .predecessors(id)
        .filter(|&before| is_fast_source(before) && !estimate.elements[before].is_counted())
        .count();
    (inputs.len() + sources == node.needs.len().max(1)).then_some(())?;

    let need = |stretch: &Stretch| stretch.layout.members[0].1 as usize;
    let ready_s =
        inputs.iter().map(|(stretch, parts)| parts.get(need(stretch) - 1).map_or(f64::MAX, |part| part.arrives_s));
    let began_s = ready_s.fold(record.last_left_s(), f64::max);
    let is_overfull = |(stretch, parts): &(&Stretch, Vec<Part>)| {
        stretch.layout.stores(plant).any(|(store, _)| {
            parts.iter().filter(|part| part.store == store).count() as f64 > plant.link(store).capacity
        })
    };
    let report = element
        .status
        .report
        .map(|report| (report.state, report.was_starved && report.since.since(estimate.origin) > record.last_left_s()));
    let holds_part = began_s < f64::MAX
        && match report {
            _ if inputs.iter().any(is_overfull) => true,
            Some((State::Starved, _)) => false,
            Some((State::Blocked, _) | (State::Running, true)) => true,
            _ => began_s <= now_s,
        };
    let age = element.status.working_s(estimate.time_at(began_s.min(now_s)), estimate.clock) * element.rate;
    let progress = match report {
        Some((State::Blocked, _)) => CycleProgress { age: f64::MAX, min_length: 0.0 },
        _ => CycleProgress { age, min_length: age },
    };
    let idle_s = now_s - record.last_left_s();
    let mut belts = Vec::new();
    for (stretch, parts) in &inputs {
        let waiting = &parts[if holds_part { need(stretch) } else { 0 }..];
        for (store, _) in stretch.layout.stores(plant) {
            let travelled = |part: &Part| {
                if part.arrives_s <= now_s { 2.0 } else { (now_s - part.entered_s) / (part.arrives_s - part.entered_s) }
            };
            let travelled = waiting.iter().filter(|part| part.store == store).map(travelled);
            belts.push((
                store,
                travelled.take(plant.link(store).capacity.min(MAX_PLACED_PARTS) as usize).collect::<Vec<f64>>(),
            ));
        }
    }
    let is_reported = report.is_some();
    belts.iter().for_each(|(store, travelled)| estimate.line.place_whole_parts(plant, *store, travelled));
    estimate.line.place_whole_parts(plant, id, &[progress.age.min(1.0)][..usize::from(holds_part)]);
    estimate.elements[id].mode.cycle_progress = Some(progress);
    estimate.line.forget_idle_time(id);
    if !holds_part && !is_reported {
        estimate.line.idle_timers[id].starved_s = idle_s.into();
    }
    Some(())
}

/// After all parts are placed: a station with no room after it may have finished its part unseen, unless it would say so.
pub(super) fn allow_for_unseen_blocking(plant: &Plant, estimate: &mut StateEstimate, id: ElementId) {
    let has_room = plant
        .network
        .successors(id)
        .all(|next| !plant.elements[next].kind.stores_parts() || !estimate.line.is_full(plant, next));
    let element = &mut estimate.elements[id];
    let is_hidden = !has_room
        && !element.status.reports_blocked
        && element.status.report.is_none_or(|report| report.state == State::Running);
    if let Some(progress) = element.mode.cycle_progress.as_mut().filter(|_| is_hidden && estimate.line.level(id) > 0.0)
    {
        progress.min_length = 0.0;
        estimate.line.idle_timers[id].blocked_s = ((progress.age - 1.0).max(0.0) / element.rate).into();
    }
}
