//! The part of a snapshot that survives a change of the plant file, or of the snapshot's version.
//!
//! State is keyed by element id, not by index, and each field is read on its own, so a field that no longer applies
//! costs only itself. The layout is part of the store's format: a field keeps its name and meaning, and what a release has
//! learned is read from its fields for good.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::UNLIMITED;
use crate::model::inference::cycle_time::CycleTimeEstimator;
use crate::plant::{ElementId, Plant};
use crate::time::Time;
use crate::twin::estimate::count_record::CountRecord;
use crate::twin::estimate::level_range::LevelRange;
use crate::twin::estimate::state_estimate::StateEstimate;

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::twin) struct PortableState {
    pub time: Time,
    elements: BTreeMap<String, Value>,
}

/// The plant file's values that an element's stored state depends on. State is restored only where they are unchanged.
fn plant_assumptions(plant: &Plant, id: ElementId) -> Value {
    let element = &plant.elements[id];
    let branches: Vec<&str> = plant.network.successors(id).map(|next| plant.id(next)).collect();
    let closed_loop = plant.closed_loop_of(id).map(|closed_loop| &plant.closed_loops[closed_loop]);
    json!({
        "kind": element.kind,
        "pace": [element.rate, plant.link(id).output_ratio],
        "belt": [plant.link(id).capacity, element.travel_s],
        "split": [branches, plant.network.nodes[id].split],
        "pallets": closed_loop.map(|closed_loop| closed_loop.iter().map(|&id| plant.elements[id].initial).sum::<f64>()),
    })
}

/// Reads the fields that were stored for one element, and notes those that it cannot read.
struct FieldReader<'a> {
    element: &'a str,
    fields: &'a Value,
    unreadable: &'a mut Vec<String>,
}

/// The cycle statistics as snapshot version 5 stored them.
#[derive(Default, Deserialize)]
struct ReleasedCycles {
    estimate: Option<ReleasedCycleEstimate>,
    cv: Option<f64>,
}

#[derive(Deserialize)]
struct ReleasedCycleEstimate {
    cycle_s: f64,
    parts: f64,
}

impl ReleasedCycles {
    fn into_estimator(self) -> CycleTimeEstimator {
        let (parts, cycle_s) = self.estimate.map_or((0.0, 0.0), |estimate| (estimate.parts, estimate.cycle_s));
        CycleTimeEstimator::having_measured(parts, cycle_s, self.cv)
    }
}

impl FieldReader<'_> {
    /// Like [`Self::read`], for a field that not every version has stored.
    fn read_if_stored<T: DeserializeOwned>(&mut self, field: &str, target: &mut T) {
        if self.fields.get(field).is_some() {
            self.read(field, target);
        }
    }

    /// Leaves `target` as it is if the field cannot be read.
    fn read<T: DeserializeOwned>(&mut self, field: &str, target: &mut T) {
        match T::deserialize(&self.fields[field]) {
            Ok(value) => *target = value,
            Err(error) => self.unreadable.push(format!("`{field}` of `{}` ({error})", self.element)),
        }
    }
}

impl PortableState {
    pub fn of(plant: &Plant, estimate: &StateEstimate) -> Self {
        let elements = plant.ids().map(|id| {
            let element_estimate = &estimate.elements[id];
            let (learned, level) = (&element_estimate.learned_parameters, estimate.line.level(id));
            let (least, most) = estimate.level_range(plant, id);
            let fields = json!({
                "grounds": plant_assumptions(plant, id),
                "place": id,
                "parts": estimate.line.level(id),
                "queue": estimate.line.queue(plant, id),
                "bounds": LevelRange { below: (level - least).max(0.0), above: most.map_or(UNLIMITED, |most| (most - level).max(0.0)) },
                "pallets": plant.closed_loop_of(id).map(|closed_loop| estimate.levels.pallets[closed_loop].unwrap_or(0.0)),
                "status": element_estimate.status,
                "hearing": element_estimate.heartbeat,
                "counter": element_estimate.counter,
                "modelled": element_estimate.uncounted_output,
                "told_rate": learned.nominal_rate(),
                "cycle_times": learned.cycles,
                "stops": learned.stops,
                "short_stops": learned.short_stops,
                "belt": learned.belt,
                "others_evidence": learned.others_evidence,
                "shares": element_estimate.shares,
            });
            (plant.id(id).to_owned(), fields)
        });
        Self { time: estimate.clock, elements: elements.collect() }
    }

    /// Maps each element's index in the old plant file to its index in `plant`.
    pub fn element_id_map(&self, plant: &Plant) -> BTreeMap<ElementId, ElementId> {
        let place =
            |(id, old): (&String, &Value)| Some((ElementId::deserialize(&old["place"]).ok()?, plant.look_up(id)?));
        self.elements.iter().filter_map(place).collect()
    }

    /// Builds a state estimate for `plant`, and lists the fields that could not be read and start afresh. Positions on
    /// a belt are not stored, so the portable state is best taken some minutes before the newest event.
    pub fn to_estimate(&self, plant: &Plant) -> (StateEstimate, Vec<String>) {
        let (mut unreadable, mut levels) = (Vec::new(), Vec::new());
        let mut estimate = StateEstimate::new(plant, self.time, None);
        estimate.last_event = Some(self.time);
        for id in plant.ids() {
            let (element, new) = (&plant.elements[id], plant_assumptions(plant, id));
            let Some(old) = self.elements.get(&element.id) else { continue };
            let is_unchanged = |assumption: &str| old["grounds"][assumption] == new[assumption];
            if !is_unchanged("kind") {
                continue;
            }
            let mut stored = FieldReader { element: &element.id, fields: old, unreadable: &mut unreadable };
            let element_estimate = &mut estimate.elements[id];
            stored.read("status", &mut element_estimate.status);
            stored.read("hearing", &mut element_estimate.heartbeat);
            stored.read("counter", &mut element_estimate.counter);
            stored.read("modelled", &mut element_estimate.uncounted_output);
            let now_s = |time: Time| time.since(self.time);
            element_estimate.counts =
                element_estimate.counter.map(|counter| CountRecord::new(now_s(counter.last_read), false));
            if let Some(rate) = old["told_rate"].as_f64().filter(|_| is_unchanged("pace")) {
                element_estimate.set_nominal_rate(element, rate);
            }
            if plant.settings.learn {
                stored.read("stops", &mut element_estimate.learned_parameters.stops);
                stored.read_if_stored("short_stops", &mut element_estimate.learned_parameters.short_stops);
                if is_unchanged("pace") {
                    let mut released = ReleasedCycles::default();
                    stored.read_if_stored("cycles", &mut released);
                    element_estimate.learned_parameters.cycles = released.into_estimator();
                    stored.read_if_stored("cycle_times", &mut element_estimate.learned_parameters.cycles);
                }
                if is_unchanged("belt") {
                    stored.read_if_stored("belt", &mut element_estimate.learned_parameters.belt);
                }
                if is_unchanged("split") {
                    stored.read("shares", &mut element_estimate.shares);
                }
                element_estimate.learned_parameters.others_evidence = old["others_evidence"].as_f64().unwrap_or(0.0);
                let evidence = element_estimate.stop_evidence();
                element_estimate.update_rate(element);
                element_estimate.learned_parameters.refresh_stops(element, evidence);
            }
            if let Some(parts) = old["parts"].as_f64().filter(|_| is_unchanged("pallets") && !plant.link(id).is_source)
            {
                stored.read("bounds", &mut element_estimate.range);
                if let Some(pallets) =
                    plant.closed_loop_of(id).and_then(|closed_loop| estimate.levels.pallets[closed_loop].as_mut())
                {
                    stored.read("pallets", pallets);
                }
                levels.push((id, parts, old["queue"].as_f64().unwrap_or(parts)));
            }
        }
        estimate.resume_with_levels(plant, &levels);
        (estimate, unreadable)
    }
}
