//! Joins the elements into a network, and chooses the time step.

use std::collections::HashMap;

use super::elements::UnwiredElement;
use super::table::{Table, Value};
use super::units::Dimension::{Duration, Share};
use super::units::shares_sum_to_one;
use super::{ElementId, Kind, Settings, assembly, unknown_element_message};
use crate::error::Result;
use crate::model::flow::junction::{Merge, Split};
use crate::model::flow::link::Link;
use crate::model::flow::network::{Network, NodeSpec};
use crate::text::{format_duration, format_number, quote, round};

/// The time steps that may be chosen automatically, largest first.
const ROUND_STEPS_S: [f64; 16] =
    [60.0, 30.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001];
/// The most steps in a horizon, and in all travel times together. Memory grows with both.
const MAX_STEPS: f64 = 1e6;
/// The limit on runs × steps × elements in a forecast. A core does about a thousand million a second.
const MAX_ELEMENT_STEPS_PER_FORECAST: f64 = 2e10;
/// A run counts as at least this many steps towards the work limit, as even a short run's results take memory.
const MIN_COUNTED_STEPS_PER_RUN: f64 = 2000.0;

pub(super) fn index_by_id(unwired: &[UnwiredElement]) -> Result<HashMap<String, ElementId>> {
    let mut by_id = HashMap::new();
    for (i, unwired_element) in unwired.iter().enumerate() {
        if by_id.insert(unwired_element.element.id.clone(), ElementId(i)).is_some() {
            let message = format!("two elements have the id {}; rename one", quote(&unwired_element.element.id));
            return Err(unwired_element.table.require("id", "")?.error(message));
        }
    }
    Ok(by_id)
}

/// Builds the network, and returns it with the time step. A chosen step is reduced until every loop allows it.
pub(super) fn build_network(
    root: &Table,
    unwired: &[UnwiredElement],
    by_id: &HashMap<String, ElementId>,
    settings: &Settings,
) -> Result<(f64, Network)> {
    let mut step_s = match root.get("step") {
        Some(step) => read_step(step, unwired)?,
        None => choose_step(unwired, settings)?,
    };
    loop {
        let members = match Network::new(read_wirings(unwired, by_id, step_s)?) {
            Ok(network) => return check_forecast_size(root, unwired, settings, step_s).map(|()| (step_s, network)),
            Err(members) => members,
        };
        let names: Vec<&str> =
            members.iter().chain(&members[..1]).map(|id| unwired[id.0].element.id.as_str()).collect();
        let names = names.join(" → ");
        let longest_s = members.iter().map(|id| unwired[id.0].element.travel_s).fold(0.0, f64::max);
        match (largest_round_step(longest_s).filter(|&finer_s| finer_s < step_s), root.get("step")) {
            (Some(finer_s), None) => step_s = finer_s,
            (Some(finer_s), Some(step)) => {
                return Err(step.error(format!("the step is too coarse for the loop {names}; use {finer_s} s or less")));
            }
            (None, _) => {
                let closing = unwired[members[members.len() - 1].0].table.require("to", "")?;
                return Err(closing.error(format!("the loop {names} has no travel time; put a conveyor in it")));
            }
        }
    }
}

/// The largest round step that is at most `limit_s`.
fn largest_round_step(limit_s: f64) -> Option<f64> {
    ROUND_STEPS_S.into_iter().find(|&step_s| step_s <= limit_s * (1.0 + 1e-9))
}

fn shortest_conveyor<'a, 'b>(unwired: &'a [UnwiredElement<'b>]) -> Option<&'a UnwiredElement<'b>> {
    let conveyors = unwired.iter().filter(|unwired_element| unwired_element.element.kind.has_belt());
    conveyors.min_by(|a, b| a.element.travel_s.total_cmp(&b.element.travel_s))
}

fn read_step(step: Value, unwired: &[UnwiredElement]) -> Result<f64> {
    // The twin's clock counts microseconds.
    let step_s = round(step.positive(Duration)?, 6);
    if step_s < 0.001 {
        return Err(step.must_be("at least 1 ms"));
    }
    match shortest_conveyor(unwired).map(|unwired_element| &unwired_element.element) {
        Some(conveyor) if conveyor.travel_s * (1.0 + 1e-9) < step_s => Err(step.error(format!(
            "the step is too coarse for {} `{}`, which parts cross in {travel} s; \
             use a step of at most {travel} s, or remove `step` to have one chosen",
            conveyor.kind.name(),
            conveyor.id,
            travel = round(conveyor.travel_s, 6),
        ))),
        _ => Ok(step_s),
    }
}

/// Chooses the time step: one second, more for a long horizon, and less for short conveyors or short repairs.
fn choose_step(unwired: &[UnwiredElement], settings: &Settings) -> Result<f64> {
    let repairs = unwired.iter().filter_map(|unwired_element| unwired_element.element.repair);
    // A step longer than `min_stop` would hide standstills that count.
    let by_horizon_s = (settings.horizon_s / 1800.0).min(settings.min_stop_s).max(settings.horizon_s / 1e5).max(1.0);
    let limit_s = repairs.map(|repair| (repair.mean_s / 4.0).max(0.1)).fold(by_horizon_s, f64::min);
    match shortest_conveyor(unwired) {
        None => Ok(largest_round_step(limit_s).unwrap_or(limit_s)),
        Some(unwired_element) => largest_round_step(limit_s.min(unwired_element.element.travel_s)).ok_or_else(|| {
            unwired_element.table.error("parts cross this conveyor in under 1 ms; make it a [[buffer]]")
        }),
    }
}

fn check_forecast_size(root: &Table, unwired: &[UnwiredElement], settings: &Settings, step_s: f64) -> Result<()> {
    let travel_s: f64 = unwired.iter().map(|unwired_element| unwired_element.element.travel_s).sum();
    for (what, span_s) in [("the horizon is", settings.horizon_s), ("the travel times add up to", travel_s)] {
        if span_s / step_s > MAX_STEPS {
            let message = format!(
                "{what} {}, which is more than a million steps of {step_s} s; shorten that, or use a larger `step`",
                format_duration(span_s)
            );
            return Err(root
                .get("step")
                .or(root.get("forecast"))
                .map_or(root.error(&message), |at| at.error(&message)));
        }
    }
    let (runs, steps, elements) = (settings.runs, (settings.horizon_s / step_s).ceil(), unwired.len());
    let most_runs = (MAX_ELEMENT_STEPS_PER_FORECAST / steps.max(MIN_COUNTED_STEPS_PER_RUN) / elements as f64).floor();
    if runs as f64 > most_runs {
        let message = format!(
            "{runs} runs of {steps} steps for {elements} elements are too much for one forecast; \
             use at most {most_runs} `runs`, a shorter `horizon` or a larger `step`"
        );
        return Err(root.get("forecast").map_or(root.error(&message), |at| at.error(&message)));
    }
    Ok(())
}

fn read_wirings(unwired: &[UnwiredElement], by_id: &HashMap<String, ElementId>, step_s: f64) -> Result<Vec<NodeSpec>> {
    let find_all = |value: Value| {
        let mut found = Vec::new();
        for item in value.one_or_many() {
            let id = item.text()?;
            let unknown = || {
                item.error(unknown_element_message(id, unwired.iter().map(|unwired_element| &unwired_element.element)))
            };
            let element = *by_id.get(id).ok_or_else(unknown)?;
            if found.contains(&element) {
                return Err(item.error(format!("{} is listed twice", quote(id))));
            }
            found.push(element);
        }
        Ok(found)
    };
    let mut wirings = Vec::new();
    let mut feeders = vec![Vec::new(); unwired.len()];
    for (i, UnwiredElement { element, link, table, .. }) in unwired.iter().enumerate() {
        let mut to = Vec::new();
        if element.kind != Kind::Sink {
            let value = table.require("to", "\"the id of the next element\"")?;
            to = find_all(value)?;
            if to.is_empty() || to.iter().any(|id| unwired[id.0].element.kind == Kind::Source) {
                return Err(value
                    .must_be("one or more conveyors, machines, buffers, surfaces or sinks; a source takes no parts"));
            }
        }
        to.iter().for_each(|&id| feeders[id].push(ElementId(i)));
        let steps = element.travel_s / step_s;
        let travel_steps = if (steps - steps.round()).abs() < 1e-9 * steps { steps.round() } else { steps };
        let split = match table.get("gives") {
            Some(gives) => Split::Gives(assembly::read_parts_per_cycle(gives, &to, unwired)?),
            None => read_split(table, to.len())?,
        };
        let link = Link { travel_steps, ..link.clone() };
        wirings.push(NodeSpec {
            link,
            successors: to,
            split,
            merge: Merge::Fair,
            merge_priority: Vec::new(),
            needs: Vec::new(),
        });
    }
    for ((unwired_element, wiring), feeders) in unwired.iter().zip(&mut wirings).zip(&feeders) {
        if let Some(needs) = unwired_element.table.get("needs") {
            (wiring.needs, wiring.merge_priority) =
                (assembly::read_parts_per_cycle(needs, feeders, unwired)?, feeders.clone());
        }
        let Some(value) = unwired_element.table.get("merge") else { continue };
        if value.list().is_none() {
            let wanted =
                |_| value.must_be("\"fair\", \"equal\", or a list of the elements that feed it, in order of priority");
            wiring.merge =
                if value.choice(&["fair", "equal"]).map_err(wanted)? == "fair" { Merge::Fair } else { Merge::Equal };
            continue;
        }
        (wiring.merge, wiring.merge_priority) = (Merge::Priority, find_all(value)?);
        if wiring.merge_priority.len() != feeders.len() || feeders.iter().any(|id| !wiring.merge_priority.contains(id))
        {
            let names: Vec<&str> = feeders.iter().map(|id| unwired[id.0].element.id.as_str()).collect();
            let id = &unwired_element.element.id;
            return Err(
                value.must_be(format!("exactly the elements that feed `{id}`, in order of priority: {names:?}"))
            );
        }
    }
    Ok(wirings)
}

fn read_split(table: &Table, branches: usize) -> Result<Split> {
    let Some(value) = table.get("split") else {
        return match table.get("to").filter(|_| branches > 1) {
            Some(to) => Err(
                to.error("several successors need a `split`: shares such as [0.6, 0.4], \"overflow\" or \"shortest\"; a machine that hands parts to all of them needs `gives`")
            ),
            None => Ok(Split::Overflow),
        };
    };
    let Some(items) = value.list() else {
        return value
            .choice(&["overflow", "shortest"])
            .map(|choice| if choice == "shortest" && branches > 1 { Split::Shortest } else { Split::Overflow })
            .map_err(|_| value.must_be("a list of shares, \"overflow\" or \"shortest\"; for random routing, give shares and split_by = \"chance\""));
    };
    if items.len() != branches {
        return Err(value.must_be(format!("one share for each element in `to`: {branches}, not {}", items.len())));
    }
    let shares = items.iter().map(|item| item.non_negative(Share)).collect::<Result<Vec<_>>>()?;
    let sum: f64 = shares.iter().sum();
    if !shares_sum_to_one(sum) {
        return Err(value.error(format!("the shares sum to {}, but must sum to 1", format_number(sum))));
    }
    Ok(Split::Shares(shares.iter().map(|share| share / sum).collect()))
}
