//! Replaces single parts and surfaces by flow surrogates for a forecast or a long silence, and finds the surfaces that jam.

use super::state_estimate::StateEstimate;
use crate::model::discrete::surrogate::SurfacePreview;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::scenario::Scenario;

/// The line as flows only, which a forecast's runs start from. Adds jammed surfaces to `scenario` and `warnings`.
pub(super) fn surrogate_line(
    plant: &Plant,
    estimate: &StateEstimate,
    scenario: &mut Scenario,
    warnings: &mut Vec<String>,
    is_cut_short: Option<&dyn Fn() -> bool>,
) -> LineState<1> {
    let mut preview = |id: ElementId| -> Option<SurfacePreview> {
        let ((cell, role), name, pace) =
            (estimate.line.discrete_element(plant, id)?, plant.id(id), estimate.belt_speed_factor(plant, id));
        if estimate.is_jammed(plant, id) {
            scenario[id].jammed_from_s = Some(0.0);
            warnings.push(format!(
                    "`{name}` is jammed: parts bar the way although the exit is free; it is taken to stay so until they are seen to move, or it reports `running`"
                ));
            return None;
        }
        let span_s = if estimate.follows_state_change() || pace == 0.0 { 0.0 } else { plant.settings.look_ahead_s };
        let preview = cell.preview(role, pace, span_s, is_cut_short.filter(|_| span_s > 0.0)?)?;
        scenario[id].jammed_from_s = preview.jammed_from_s;
        warnings.extend(
            preview.jammed_from_s.map(|_| format!("`{name}` is about to jam, by its model; the forecast takes it to")),
        );
        Some(preview)
    };
    estimate.line.to_flow_model(plant, &plant.ids().map(&mut preview).collect::<Vec<_>>())
}

/// Replaces the surfaces by their flow surrogates, unless one is jammed: a flow cannot hold a jam.
pub(super) fn replace_surfaces(plant: &Plant, estimate: &mut StateEstimate) {
    if plant.has_surfaces() && !plant.of_kind(Kind::Surface).any(|id| estimate.is_jammed(plant, id)) {
        let coarse = estimate.line.to_flow_model(plant, &[]);
        let exact = std::mem::replace(&mut estimate.line, coarse);
        // A surrogate counts room that cannot be used as parts, so the true levels are put back.
        plant.of_kind(Kind::Surface).for_each(|id| estimate.line.set_level(plant, id, exact.level(id)));
    }
}
