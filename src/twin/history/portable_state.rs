//! The part of a snapshot that survives a change of the plant file, or of the snapshot's version.
//!
//! State is keyed by element id, not by index, and each field is read on its own, so a field that no longer applies
//! costs only itself. The layout is part of the store's format: only ever add to it.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::plant::{ElementId, Plant};
use crate::time::Time;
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
    let circuit = plant.closed_loop_of(id).map(|circuit| &plant.closed_loops[circuit]);
    json!({
        "kind": element.kind,
        "pace": [element.rate, plant.link(id).output_ratio],
        "split": [branches, plant.network.nodes[id].split],
        "pallets": circuit.map(|circuit| circuit.iter().map(|&id| plant.elements[id].initial).sum::<f64>()),
    })
}

/// Reads the fields that were stored for one element, and notes those that it cannot read.
struct FieldReader<'a> {
    element: &'a str,
    fields: &'a Value,
    unreadable: &'a mut Vec<String>,
}

impl FieldReader<'_> {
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
            let tracked = &estimate.elements[id];
            let pieces = json!({
                "grounds": plant_assumptions(plant, id),
                "place": id,
                "parts": estimate.line.level(id),
                "queue": estimate.line.queue(plant, id),
                "pallets": plant.closed_loop_of(id).map(|circuit| estimate.closed_loop_parts[circuit]),
                "bounds": tracked.bounds,
                "status": tracked.status,
                "hearing": tracked.heartbeat,
                "counter": tracked.counter,
                "modelled": tracked.uncounted_output,
                "told_rate": tracked.nominal_rate(),
                "cycles": tracked.learned_parameters.cycles,
                "stops": tracked.learned_parameters.stops,
                "shares": tracked.shares,
            });
            (plant.id(id).to_owned(), pieces)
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
        let mut unreadable = Vec::new();
        let mut estimate = StateEstimate::new(plant, self.time, None);
        estimate.last_event = Some(self.time);
        for id in plant.ids() {
            let (element, new) = (&plant.elements[id], plant_assumptions(plant, id));
            let Some(old) = self.elements.get(&element.id) else { continue };
            let still_holds = |ground: &str| old["grounds"][ground] == new[ground];
            if !still_holds("kind") {
                continue;
            }
            let mut stored = FieldReader { element: &element.id, fields: old, unreadable: &mut unreadable };
            let tracked = &mut estimate.elements[id];
            stored.read("status", &mut tracked.status);
            stored.read("hearing", &mut tracked.heartbeat);
            stored.read("counter", &mut tracked.counter);
            stored.read("modelled", &mut tracked.uncounted_output);
            if let Some(rate) = old["told_rate"].as_f64().filter(|_| still_holds("pace")) {
                tracked.set_nominal_rate(element, rate);
            }
            if plant.settings.learn {
                stored.read("stops", &mut tracked.learned_parameters.stops);
                if still_holds("pace") {
                    stored.read("cycles", &mut tracked.learned_parameters.cycles);
                }
                if still_holds("split") {
                    stored.read("shares", &mut tracked.shares);
                }
                tracked.refresh_from_statistics(element);
            }
            if let Some(parts) = old["parts"].as_f64().filter(|_| still_holds("pallets") && !plant.link(id).is_source) {
                stored.read("bounds", &mut tracked.bounds);
                if let Some(circuit) = plant.closed_loop_of(id) {
                    stored.read("pallets", &mut estimate.closed_loop_parts[circuit]);
                }
                let parts = parts.clamp(0.0, plant.link(id).capacity);
                estimate.line.set_level_and_queue(plant, id, parts, old["queue"].as_f64().unwrap_or(parts));
            }
        }
        estimate.restore_circuits(plant);
        (estimate, unreadable)
    }
}
