//! Joins the elements into a network, and chooses the time step.

use std::collections::HashMap;

use super::elements::Draft;
use super::table::{Table, Value};
use super::units::Dimension::{Duration, Share};
use super::units::is_whole_share;
use super::{ElementId, Kind, Settings, unknown_element};
use crate::error::Result;
use crate::model::flow::junction::{Merge, Split};
use crate::model::flow::link::Link;
use crate::model::flow::network::{Network, Wiring};
use crate::text::{number, quote, round, span};

/// The time steps that may be chosen automatically, largest first.
const STEPS_S: [f64; 16] =
    [60.0, 30.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001];
/// The most steps in a horizon, and in all travel times together. Memory grows with both.
const MAX_STEPS: f64 = 1e6;
/// The limit on runs × steps × elements in a forecast. A core does about a thousand million a second.
const MAX_WORK: f64 = 2e10;
/// A run counts as at least this many steps towards the work limit, as even a short run's results take memory.
const FEWEST_STEPS: f64 = 2000.0;

pub(super) fn index(drafts: &[Draft]) -> Result<HashMap<String, ElementId>> {
    let mut by_id = HashMap::new();
    for (i, draft) in drafts.iter().enumerate() {
        if by_id.insert(draft.element.id.clone(), ElementId(i)).is_some() {
            let message = format!("two elements have the id {}; rename one", quote(&draft.element.id));
            return Err(draft.table.require("id", "")?.error(message));
        }
    }
    Ok(by_id)
}

/// Builds the network, and returns it with the time step. A chosen step is reduced until every loop allows it.
pub(super) fn connect(
    root: &Table,
    drafts: &[Draft],
    by_id: &HashMap<String, ElementId>,
    settings: &Settings,
) -> Result<(f64, Network)> {
    let mut step_s = match root.get("step") {
        Some(step) => given_step(step, drafts)?,
        None => chosen_step(drafts, settings)?,
    };
    loop {
        let members = match Network::new(wire(drafts, by_id, step_s)?) {
            Ok(network) => return check_size(root, drafts, settings, step_s).map(|()| (step_s, network)),
            Err(members) => members,
        };
        let names: Vec<&str> = members.iter().chain(&members[..1]).map(|id| drafts[id.0].element.id.as_str()).collect();
        let names = names.join(" → ");
        let longest_s = members.iter().map(|id| drafts[id.0].element.travel_s).fold(0.0, f64::max);
        match (step_within(longest_s).filter(|&finer_s| finer_s < step_s), root.get("step")) {
            (Some(finer_s), None) => step_s = finer_s,
            (Some(finer_s), Some(step)) => {
                return Err(step.error(format!("the step is too coarse for the loop {names}; use {finer_s} s or less")));
            }
            (None, _) => {
                let closing = drafts[members[members.len() - 1].0].table.require("to", "")?;
                return Err(closing.error(format!("the loop {names} has no travel time; put a conveyor in it")));
            }
        }
    }
}

/// The largest round step that is at most `limit_s`.
fn step_within(limit_s: f64) -> Option<f64> {
    STEPS_S.into_iter().find(|&step_s| step_s <= limit_s * (1.0 + 1e-9))
}

fn shortest_conveyor<'a, 'b>(drafts: &'a [Draft<'b>]) -> Option<&'a Draft<'b>> {
    let conveyors = drafts.iter().filter(|draft| draft.element.kind.carries());
    conveyors.min_by(|a, b| a.element.travel_s.total_cmp(&b.element.travel_s))
}

fn given_step(step: Value, drafts: &[Draft]) -> Result<f64> {
    // The twin's clock counts microseconds.
    let step_s = round(step.positive(Duration)?, 6);
    if step_s < 0.001 {
        return Err(step.must_be("at least 1 ms"));
    }
    match shortest_conveyor(drafts).map(|draft| &draft.element) {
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
fn chosen_step(drafts: &[Draft], settings: &Settings) -> Result<f64> {
    let repairs = drafts.iter().filter_map(|draft| draft.element.repair);
    // A step longer than `min_stop` would hide standstills that count.
    let by_horizon_s = (settings.horizon_s / 1800.0).min(settings.min_stop_s).max(settings.horizon_s / 1e5).max(1.0);
    let limit_s = repairs.map(|repair| (repair.mean_s / 4.0).max(0.1)).fold(by_horizon_s, f64::min);
    match shortest_conveyor(drafts) {
        None => Ok(step_within(limit_s).unwrap_or(limit_s)),
        Some(draft) => step_within(limit_s.min(draft.element.travel_s))
            .ok_or_else(|| draft.table.error("parts cross this conveyor in under 1 ms; make it a [[buffer]]")),
    }
}

fn check_size(root: &Table, drafts: &[Draft], settings: &Settings, step_s: f64) -> Result<()> {
    let travel_s: f64 = drafts.iter().map(|draft| draft.element.travel_s).sum();
    for (what, span_s) in [("the horizon is", settings.horizon_s), ("the travel times add up to", travel_s)] {
        if span_s / step_s > MAX_STEPS {
            let message = format!(
                "{what} {}, which is more than a million steps of {step_s} s; shorten that, or use a larger `step`",
                span(span_s)
            );
            return Err(root
                .get("step")
                .or(root.get("forecast"))
                .map_or(root.error(&message), |at| at.error(&message)));
        }
    }
    let (runs, steps, elements) = (settings.runs, (settings.horizon_s / step_s).ceil(), drafts.len());
    let most_runs = (MAX_WORK / steps.max(FEWEST_STEPS) / elements as f64).floor();
    if runs as f64 > most_runs {
        let message = format!(
            "{runs} runs of {steps} steps for {elements} elements are too much for one forecast; \
             use at most {most_runs} `runs`, a shorter `horizon` or a larger `step`"
        );
        return Err(root.get("forecast").map_or(root.error(&message), |at| at.error(&message)));
    }
    Ok(())
}

fn wire(drafts: &[Draft], by_id: &HashMap<String, ElementId>, step_s: f64) -> Result<Vec<Wiring>> {
    let find_all = |value: Value| {
        let mut found = Vec::new();
        for item in value.one_or_many() {
            let id = item.text()?;
            let unknown = || item.error(unknown_element(id, drafts.iter().map(|draft| &draft.element)));
            let element = *by_id.get(id).ok_or_else(unknown)?;
            if found.contains(&element) {
                return Err(item.error(format!("{} is listed twice", quote(id))));
            }
            found.push(element);
        }
        Ok(found)
    };
    let mut wirings = Vec::new();
    let mut feeders = vec![Vec::new(); drafts.len()];
    for (i, Draft { element, link, table, .. }) in drafts.iter().enumerate() {
        let mut to = Vec::new();
        if element.kind != Kind::Sink {
            let value = table.require("to", "\"the id of the next element\"")?;
            to = find_all(value)?;
            if to.is_empty() || to.iter().any(|id| drafts[id.0].element.kind == Kind::Source) {
                return Err(value
                    .must_be("one or more conveyors, machines, buffers, surfaces or sinks; a source takes no parts"));
            }
        }
        to.iter().for_each(|&id| feeders[id].push(ElementId(i)));
        let steps = element.travel_s / step_s;
        let travel_steps = if (steps - steps.round()).abs() < 1e-9 * steps { steps.round() } else { steps };
        let (link, split) = (Link { travel_steps, ..link.clone() }, read_split(table, to.len())?);
        wirings.push(Wiring { link, to, split, merge: Merge::Fair, priority: Vec::new() });
    }
    for ((draft, wiring), feeders) in drafts.iter().zip(&mut wirings).zip(&feeders) {
        let Some(value) = draft.table.get("merge") else { continue };
        if value.list().is_none() {
            let wanted =
                |_| value.must_be("\"fair\", \"equal\", or a list of the elements that feed it, in order of priority");
            wiring.merge =
                if value.choice(&["fair", "equal"]).map_err(wanted)? == "fair" { Merge::Fair } else { Merge::Equal };
            continue;
        }
        (wiring.merge, wiring.priority) = (Merge::Priority, find_all(value)?);
        if wiring.priority.len() != feeders.len() || feeders.iter().any(|id| !wiring.priority.contains(id)) {
            let names: Vec<&str> = feeders.iter().map(|id| drafts[id.0].element.id.as_str()).collect();
            let id = &draft.element.id;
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
            Some(to) => Err(to.error("several successors need a `split`: shares such as [0.6, 0.4], or \"overflow\"")),
            None => Ok(Split::Overflow),
        };
    };
    let Some(items) = value.list() else {
        return value
            .choice(&["overflow"])
            .map(|_| Split::Overflow)
            .map_err(|_| value.must_be("a list of shares, or \"overflow\""));
    };
    if items.len() != branches {
        return Err(value.must_be(format!("one share for each element in `to`: {branches}, not {}", items.len())));
    }
    let shares = items.iter().map(|item| item.amount(Share)).collect::<Result<Vec<_>>>()?;
    let sum: f64 = shares.iter().sum();
    if !is_whole_share(sum) {
        return Err(value.error(format!("the shares sum to {}, but must sum to 1", number(sum))));
    }
    Ok(Split::Shares(shares.iter().map(|share| share / sum).collect()))
}
