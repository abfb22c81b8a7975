//! Warnings about settings in a plant file that are valid, but probably not meant.

use super::{ElementId, Kind, Plant, lock_ups};
use crate::model::flow::junction::Split;
use crate::text::{format_count, format_number};

pub(super) fn collect(plant: &Plant) -> Vec<String> {
    let tiny = plant.of_kind(Kind::Conveyor).filter(|&id| plant.link(id).capacity < 1.0).map(|id| {
        format!("conveyor `{}` has room for less than one part; a `pitch` without a unit is in metres", plant.id(id))
    });
    let jamming = plant.ids().filter_map(|id| {
        let jams = plant.surface(id).map(|surface| surface.measured.jams).filter(|&jams| jams > 0)?;
        Some(format!(
            "surface `{}` jammed {} in a trial at full load; its top rate is that between jams",
            plant.id(id),
            format_count(jams, "time")
        ))
    });
    let misfits = plant.cameras.iter().filter_map(|camera| {
        plant.footprint(camera.element).ok().filter(|ground| camera.calibration_error_m > ground.part_size_m / 2.0)?;
        Some(format!(
            "a point in the calibration of camera `{}` is {} mm from where the others put it, which is over half a part",
            camera.id,
            format_number(1000.0 * camera.calibration_error_m)
        ))
    });
    let pushed =
        plant.ids().filter(|&id| plant.surface(id).is_some_and(|surface| surface.measured.unaided < 0.1)).map(|id| {
            format!(
                "parts cross surface `{}` only when others push them; forecasts take those left on it to come out",
                plant.id(id)
            )
        });
    let is_cut = |&id: &ElementId| {
        let is_split = |before: ElementId| {
            let node = &plant.network.nodes[before];
            node.chooses_branch() && node.split != Split::Shortest
        };
        plant.roles[id].as_ref().is_some_and(|role| !role.discrete_entry)
            && plant.network.predecessors(id).any(is_split)
    };
    let cut = plant.closed_loops.iter().flatten().copied().filter(is_cut).map(|id| {
        format!("the split before `{}` is a flow, so it cuts the loop's parts into shares; give all conveyors at it one model", plant.id(id))
    });
    unreachable_elements_warning(plant)
        .into_iter()
        .chain(lock_ups::warnings(plant))
        .chain(tiny)
        .chain(jamming)
        .chain(pushed)
        .chain(cut)
        .chain(misfits)
        .collect()
}

fn unreachable_elements_warning(plant: &Plant) -> Option<String> {
    let mut reached: Vec<bool> = plant.elements.iter().map(|e| e.kind == Kind::Source || e.initial > 0.0).collect();
    let mut open: Vec<ElementId> = plant.ids().filter(|&id| reached[id]).collect();
    while let Some(id) = open.pop() {
        for next in plant.network.successors(id) {
            // An assembly passes nothing on until all of its inputs have parts.
            let is_supplied = !plant.network.nodes[next].is_assembly()
                || plant.network.predecessors(next).all(|input| reached[input]);
            open.extend((is_supplied && !std::mem::replace(&mut reached[next], true)).then_some(next));
        }
    }
    let dry: Vec<&str> = plant.ids().filter(|&id| !reached[id]).map(|id| plant.id(id)).collect();
    (!dry.is_empty())
        .then(|| format!("no parts can reach {}: add a [[source]] upstream, or `initial` parts", dry.join(", ")))
}
