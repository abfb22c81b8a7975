//! Replaces single parts and surfaces by flow surrogates for a forecast, and finds the surfaces that jam.

use super::state_estimate::StateEstimate;
use crate::model::discrete::surrogate::SurfacePreview;
use crate::plant::{ElementId, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::scenario::Scenario;

/// For this long after an element has changed its state, a forecast does not wait for surfaces to be simulated ahead.
const URGENT_AFTER_CHANGE_S: f64 = 1.0;

impl StateEstimate {
    /// Whether an element has only just changed its state, so that the forecast is urgent.
    pub fn follows_state_change(&self) -> bool {
        self.last_state_change.is_some_and(|changed| self.clock.since(changed) < URGENT_AFTER_CHANGE_S)
    }

    /// The line as flows only, which a forecast's runs start from. Adds jammed surfaces to `scenario` and `warnings`.
    pub(in crate::twin) fn surrogate_line(
        &self,
        plant: &Plant,
        scenario: &mut Scenario,
        warnings: &mut Vec<String>,
        is_cut_short: Option<&dyn Fn() -> bool>,
    ) -> LineState<1> {
        let mut preview = |id: ElementId| -> Option<SurfacePreview> {
            let ((cell, role), name, pace) =
                (self.line.discrete_element(plant, id)?, plant.id(id), self.belt_speed_factor(plant, id));
            if self.is_jammed(plant, id) {
                scenario[id].jammed_from_s = Some(0.0);
                warnings.push(format!(
                    "`{name}` is jammed: parts bar the way although the exit is free; it is taken to stay so until they are seen to move, or it reports `running`"
                ));
                return None;
            }
            let span_s = if self.follows_state_change() || pace == 0.0 { 0.0 } else { plant.settings.look_ahead_s };
            let preview = cell.preview(role, pace, span_s, is_cut_short.filter(|_| span_s > 0.0)?)?;
            scenario[id].jammed_from_s = preview.jammed_from_s;
            warnings.extend(
                preview
                    .jammed_from_s
                    .map(|_| format!("`{name}` is about to jam, by its model; the forecast takes it to")),
            );
            Some(preview)
        };
        self.line.to_flow_model(plant, &plant.ids().map(&mut preview).collect::<Vec<_>>())
    }
}
