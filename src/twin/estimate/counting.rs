//! What a count does at once: it corrects the flow model, extends the counter's curve, and may end a reported stop.

use super::count_correction::CountCorrection;
use super::count_record::{CountRecord, OutputPattern};
use super::neighbours::Neighbours;
use super::state_estimate::StateEstimate;
use super::stretch::record_of;
use super::{release, split_shares, unreported_stops};
use crate::event::{Count, Event};
use crate::model::discrete::DiscreteElement;
use crate::model::inference::assumptions::{CAPACITY_ERROR, MODELLED_LEVEL_PROBABILITY};
use crate::model::{End, NEGLIGIBLE_PARTS};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::batch_loading::loads_from_queues;
use crate::twin::observe::counter::{Counter, CounterReading};
use crate::twin::observe::discrepancy::Discrepancy;

/// Whole parts and the timing of a reading alone make a count differ from the model by this many parts.
pub(super) const ROUNDING_PARTS: f64 = 2.0;

pub(super) fn apply_count(plant: &Plant, estimate: &mut StateEstimate, event: &Event, count: Count) {
    let (id, now_s, element) = (event.element, estimate.now_s(), &mut estimate.elements[event.element]);
    let last_read = element.counter.map(|counter| counter.last_read);
    let working_share =
        last_read.map_or(1.0, |read| element.status.working_s(read, event.time) / event.time.since(read).max(1e-9));
    let reading = Counter::apply_count(&mut element.counter, plant, event, count, working_share);
    let has_risen = matches!(reading, CounterReading::Parts(parts) if parts > 0.0);
    if element.status.record_count(event.time, last_read.filter(|_| has_risen)) {
        estimate.on_state_change(id);
    }
    if has_risen {
        unreported_stops::end_line_stop(plant, estimate, id);
        estimate.line.forget_idle_time(id);
        estimate.record_activity();
        estimate.discrepancies.clear(id, Discrepancy::CounterStalled);
    }
    let element = &mut estimate.elements[id];
    let Some(record) = element.counts.as_mut().filter(|record| record.is_live) else {
        // A first `add` far below the model's count is from a counter that has joined late.
        let modelled = std::mem::take(&mut element.uncounted_output);
        if let (CounterReading::Parts(parts), None) = (reading, last_read)
            && modelled <= 3.0 * parts + ROUNDING_PARTS
        {
            correct_model(plant, estimate, id, parts, modelled, 0.0, count);
        }
        if last_read.is_none() || has_risen {
            estimate.elements[id].counts = Some(CountRecord::new(now_s, count == Count::Add(1.0)));
            estimate.discrepancies.clear(id, Discrepancy::CounterDead);
            estimate.lay_out_stretches(plant);
        }
        return;
    };
    let (counted, filled_in) = match (reading, record.parts_before_jump.take()) {
        (CounterReading::Jump | CounterReading::Baseline, _) => {
            record.parts_before_jump = Some(element.uncounted_output.max(0.0).round());
            estimate.discrepancies.raise(id, Discrepancy::CounterJumped, event.time);
            return;
        }
        (CounterReading::Parts(parts), filled_in) => (parts + filled_in.unwrap_or(0.0), filled_in),
        (CounterReading::Resumed(parts), _) => (parts, None),
    };
    let (since_s, modelled) = (record.curve.read_until_s(), std::mem::take(&mut element.uncounted_output));
    let at_once = plant.elements[id].load_size() * plant.link(id).output_ratio.ceil();
    // A pause of length L at a random time in the interval bends the curve by about L/√6.
    let pauses = element.learned_parameters.evident_short_stops(1.0 / element.rate.max(1e-9));
    let pause_variance = pauses.map_or(0.0, |pauses| {
        let lost_parts = (element.rate * plant.link(id).output_ratio * pauses.length.mean_s).min(counted);
        pauses.rate * (now_s - since_s) * (1.0 + pauses.length.cv().powi(2)) * lost_parts * lost_parts / 6.0
    });
    let given = &plant.elements[id];
    let works_on_loads =
        given.kind == Kind::Machine && given.stations() == 1.0 && plant.link(id).capacity == given.load_size();
    let cycle_s =
        (works_on_loads && plant.link(id).output_ratio == 1.0).then(|| given.load_size() / element.rate.max(1e-9));
    record.add_reading(now_s, counted, modelled, OutputPattern { at_once, cycle_s, pause_variance });
    let grain = plant.elements[id].parts_per_cycle() * plant.link(id).output_ratio.ceil();
    record.unexplained_flow =
        (counted - modelled > ROUNDING_PARTS * grain).then(|| counted / (now_s - since_s).max(1e-3));
    record.has_fallen_short =
        counted == 0.0 && modelled > NEGLIGIBLE_PARTS || modelled - counted > ROUNDING_PARTS * grain;
    if counted > 0.0 {
        element.mode.see_working();
    }
    element.learned_parameters.stops.add_work(element.work_s(plant, id, counted));
    if let Some(parts) = filled_in {
        record_gap(estimate, id, parts);
    }
    correct_model(plant, estimate, id, counted, modelled, since_s, count);
    estimate.read_counters.push(id);
}

/// The model's `parts` stand in for those that a counter has lost in a jump, which leaves the levels beside it less sure.
fn record_gap(estimate: &mut StateEstimate, id: ElementId, parts: f64) {
    let now_s = estimate.now_s();
    estimate.elements[id].counts.iter_mut().for_each(|record| record.restart_interval(now_s));
    for i in estimate.levels.beside(id).collect::<Vec<_>>() {
        estimate.levels.stretches[i].allow_for_gap(parts);
    }
}

/// Moves the difference between the `counted` and the `modelled` parts since `since_s` through the flow model.
fn correct_model(
    plant: &Plant,
    estimate: &mut StateEstimate,
    id: ElementId,
    counted: f64,
    modelled: f64,
    since_s: f64,
    count: Count,
) {
    // A packer's counter says nothing of the case that it is filling, so the model may keep up to one case apart from it.
    let apart =
        Some(modelled - counted).filter(|apart| plant.link(id).output_ratio <= 0.5 && apart.abs() < 1.0).unwrap_or(0.0);
    let (since, modelled) = (estimate.time_at(since_s), modelled - apart);
    estimate.elements[id].uncounted_output = apart;
    CountCorrection::new(plant, estimate, since).apply(id, counted, modelled);
    release::update_release_meter(plant, estimate, id, counted, modelled, since);
    split_shares::add_count(plant, estimate, id, counted);
    if count == Count::Add(1.0) && plant.elements[id].kind != Kind::Sink {
        // A part that is reported as it leaves also tells when the next cycle begins.
        estimate.line.update_discrete_element(plant, id, DiscreteElement::begin_cycle);
    }
    let is_prompt = matches!(count, Count::Add(_)) || estimate.clock.since(since) <= 0.05 * plant.elements[id].travel_s;
    if counted > 0.0 && is_prompt && loads_from_queues(plant, id) && plant.elements[id].parallel.is_none() {
        // A batch that is reported as it leaves tells that the next cannot have begun before.
        let level = estimate.line.level(id);
        estimate.line.links[id].set_profile(plant.link(id), level, |_| 0.0);
    }
}

/// Takes a counter's silence for a reading of no parts, if it is one that would have reported `min_parts`. Tells whether
/// it has done so.
pub(super) fn apply_silence(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, min_parts: f64) -> bool {
    let (now, now_s, origin) = (estimate.clock, estimate.now_s(), estimate.origin);
    let (heard_s, element) = (estimate.last_event.map_or(0.0, |last| last.since(origin)), &mut estimate.elements[id]);
    let resumed_s = element.status.restarted().map_or(0.0, |restarted| restarted.since(origin));
    let Some(record) = element.counts.as_mut().filter(|record| record.is_live && record.parts_before_jump.is_none())
    else {
        return false;
    };
    // The model makes nothing while it holds the machine, so that silence is weighed once in each of the counter's periods.
    let is_held = now_s < element.mode.stopped_until_s
        && !record.is_prompt()
        && now_s - record.curve.read_until_s() >= record.gap_s();
    if element.uncounted_output < min_parts && !is_held
        || !record.does_silence_count(now_s, heard_s, resumed_s)
        || element.heartbeat.are_counts_cut_off(now)
    {
        return false;
    }
    let (since_s, modelled) = (record.curve.read_until_s(), std::mem::take(&mut element.uncounted_output));
    record.extend_curve(now_s, 0.0, modelled, 0.0);
    record.has_fallen_short = true;
    CountCorrection::new(plant, estimate, origin.plus(since_s)).apply(id, 0.0, modelled);
    true
}

/// A counter next to `id` that has stood still while `id` has counted more than fits between them.
pub(super) fn dead_neighbour(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> Option<ElementId> {
    let (elements, now_s) = (&estimate.elements, estimate.now_s());
    estimate.levels.beside(id).map(|i| &estimate.levels.stretches[i]).find_map(|stretch| {
        let layout = &stretch.layout;
        let (inlet, gain) =
            stretch.inlets().next().filter(|(inlet, _)| layout.inlets.len() == 1 && inlet.branch.is_none())?;
        let (other, gain) = if layout.outlet == id { (inlet.from, layout.per_count) } else { (layout.outlet, gain) };
        let (own, silent) = (&record_of(elements, id).curve, record_of(elements, other));
        let passed = gain * (own.total() - own.count_at(silent.last_rise_s));
        let fits = (1.0 + 3.0 * CAPACITY_ERROR) * layout.capacity(plant) + ROUNDING_PARTS * (1.0 + gain);
        (passed > fits
            && (silent.is_overdue(now_s)
                || own.total() - own.count_at(silent.curve.read_until_s()) < (passed - fits) / gain))
            .then_some(other)
    })
}

/// Parts cannot leave before they can have arrived. If they do so right after the twin has started, the line was already
/// running, and everything on the way to the counter holds the parts that this `flow` proves.
pub(super) fn join_running_line(plant: &Plant, estimate: &mut StateEstimate, id: ElementId, flow: f64) {
    let upstream = Neighbours::of(plant, estimate, id).uncounted_upstream();
    let members = || [id].into_iter().chain(upstream.iter().copied());
    let has_queue = |store: &ElementId| estimate.line.queue(plant, *store) >= ROUNDING_PARTS;
    let is_early = estimate.now_s() <= members().map(|member| plant.elements[member].travel_s).sum();
    if !is_early || upstream.iter().any(has_queue) || plant.closed_loop_of(id).is_some() {
        return;
    }
    let mut outflows = vec![0.0; plant.elements.len()];
    outflows[id] = flow;
    for member in members() {
        let (element, link, node) = (&plant.elements[member], plant.link(member), &plant.network.nodes[member]);
        let inflow = (outflows[member] / link.output_ratio).min(estimate.elements[member].rate);
        for &edge in &node.in_edges {
            let parts = if node.is_assembly() { plant.network.need_on(edge) } else { 1.0 / node.in_edges.len() as f64 };
            outflows[plant.network.edges[edge].from] += inflow * parts / plant.network.given_on(edge);
        }
        let (level, travelling) = (estimate.line.level(member), (inflow * element.travel_s).min(link.capacity));
        if travelling > level + ROUNDING_PARTS
            && plant.surface(member).is_none()
            && estimate.elements[member].level_measured.is_none()
        {
            estimate.line.set_level_and_queue(plant, member, travelling, 0.0);
            estimate.discrepancies.raise(member, Discrepancy::UnknownParts, estimate.clock);
        }
    }
    for i in estimate.levels.at(id, End::Entry).to_vec() {
        let stretch = &mut estimate.levels.stretches[i];
        let content = stretch.modelled_content(&estimate.line);
        if content > stretch.difference(&estimate.elements) + stretch.offset + ROUNDING_PARTS {
            stretch.assume_content(plant, &estimate.elements, content, 1.0 - MODELLED_LEVEL_PROBABILITY);
        }
    }
}
