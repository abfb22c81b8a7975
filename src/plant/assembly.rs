//! Machines that take or give several parts at once: reads `needs` and `gives`, and refuses cycles that can never
//! happen.

use super::elements::UnwiredElement;
use super::machine::read_part_count;
use super::table::Value;
use super::{ElementId, Kind};
use crate::error::Result;
use crate::model::NEGLIGIBLE_PARTS;
use crate::model::flow::network::Network;
use crate::text::{format_count, quote, suggest_nearest};

/// Reads `needs` or `gives`, which must name exactly the machine's `neighbours` on that side. Returns the parts for each
/// of them, in their order.
pub(super) fn read_parts_per_cycle(
    value: Value,
    neighbours: &[ElementId],
    unwired: &[UnwiredElement],
) -> Result<Vec<f64>> {
    let (key, names) = (value.key, neighbours.iter().map(|id| unwired[id.0].element.id.as_str()));
    let (role, remedy) = match key {
        "needs" => ("feeds this machine", "name this machine in its `to`"),
        _ => ("is in `to`", "add it there"),
    };
    let table = value.table(format!("as in {key} = {{ bodies = 1, wheels = 4 }}"))?;
    if let Some(stranger) = table.values().find(|entry| !names.clone().any(|name| name == entry.key)) {
        let hint =
            if neighbours.is_empty() { String::new() } else { format!(" ({})", suggest_nearest(stranger.key, names)) };
        let name = quote(stranger.key);
        return Err(stranger
            .error(format!("`{key}` names {name}, but no such element {role}{hint}; {remedy}, or remove it here")));
    }
    if neighbours.is_empty() {
        return Err(value.error(format!("`{key}` is empty, and no element {role}; remove it")));
    }
    let parts = |name: &str| {
        let missing = || {
            value.error(format!(
                "`{key}` misses `{name}`, which {role}; add the parts that one cycle {key}, as in {name:?} = 1"
            ))
        };
        table.get(name).ok_or_else(missing).and_then(read_part_count)
    };
    names.map(parts).collect()
}

/// The conveyor or buffer at the start of `edge`, if several parts can be taken from its queue at once.
pub(super) fn queue_feeding(network: &Network, kind: impl Fn(ElementId) -> Kind, edge: usize) -> Option<ElementId> {
    let (from, to) = (network.edges[edge].from, &network.nodes[network.edges[edge].to]);
    let node = &network.nodes[from];
    let is_merged = !to.is_assembly() && to.in_edges.len() > 1;
    let accumulates = kind(from).stores_parts() && !node.link.holds_nothing() && !node.link.non_accumulating;
    (accumulates && node.out_edges.len() == 1 && !is_merged).then_some(from)
}

/// Refuses a machine that takes more parts at once than can wait for it, or gives more than fit after it.
pub(super) fn check_cycles_can_happen(unwired: &[UnwiredElement], network: &Network) -> Result<()> {
    let (kind, name) = (|id: ElementId| unwired[id.0].element.kind, |id: ElementId| &unwired[id.0].element.id);
    for (UnwiredElement { element, table, .. }, node) in unwired.iter().zip(&network.nodes) {
        let least_load = element.batch.filter(|batch| batch.wait_s.is_none()).map_or(1.0, |batch| batch.size);
        for (input, &edge) in node.in_edges.iter().enumerate() {
            let Some(store) = queue_feeding(network, kind, edge) else { continue };
            let room = network.nodes[store].link.whole_places();
            let (key, parts, remedy) = match node.need(input) {
                need if need > room => ("needs", need, "take fewer"),
                need if need * least_load > room => {
                    ("batch", need * least_load, "make the batch smaller, or add `batch_wait` to start with fewer")
                }
                _ => continue,
            };
            return Err(table.require(key, "")?.error(format!(
                "`{}` can never start: it waits for {parts} parts, and `{store}` has room for {}; raise the capacity of `{store}`, or {remedy}",
                element.id,
                format_count(room as u64, "part"),
                store = name(store),
            )));
        }
        for (&edge, &parts) in node.out_edges.iter().zip(node.split.gives()) {
            let store = network.edges[edge].to;
            let room = (network.nodes[store].link.capacity + NEGLIGIBLE_PARTS).floor();
            if kind(store).stores_parts() && room > 0.0 && parts > room {
                return Err(table.require("gives", "")?.error(format!(
                    "`{}` can never end a cycle: it gives {parts} parts at once, and `{store}` has room for {}; raise the capacity of `{store}`",
                    element.id,
                    format_count(room as u64, "part"),
                    store = name(store),
                )));
            }
        }
    }
    Ok(())
}
