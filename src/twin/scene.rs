//! What there is to draw of the line at one instant.

use schemars::JsonSchema;
use serde::Serialize;

use super::forecast::{ElementForecast, Quantiles};
use super::predict::{LEAST_TAILBACK, back_in_s};
use super::present::Present;
use crate::event::State;
use crate::model::density::picture::Picture;
use crate::model::discs::{Disc, Discs};
use crate::model::plane::Vec2;
use crate::plant::{ElementId, Plant};
use crate::sim::line::Line;
use crate::sim::outlook::Outlook;
use crate::text::round;

/// The stretches of a belt whose density is shown.
const CELLS: usize = 24;
/// About the most that show the density on a surface.
const PIXELS: f64 = 4000.0;

/// One element at one instant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Still {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
    /// On a conveyor, surface or buffer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<f64>,
    /// The share of its length that its tailback takes up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tailback: Option<f64>,
    /// How full each of its equal stretches is, from the entry on, in percent of packed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub density: Vec<u8>,
}

impl Still {
    /// `line` has links only.
    pub(super) fn of(plant: &Plant, line: &Line<1>, id: ElementId, state: Option<State>) -> Self {
        let (kind, link, flow) = (plant.elements[id].kind, plant.link(id), &line.links[id]);
        let is_backed_up = kind.carries() && flow.queue(link) >= LEAST_TAILBACK;
        let density = if kind.carries() { flow.density(link, CELLS) } else { Vec::new() };
        Self {
            state,
            parts: kind.stores().then(|| round(line.level(id), 1)),
            tailback: is_backed_up.then(|| round(flow.tailback_share(link), 3)),
            density: density.into_iter().map(|share| (100.0 * share).round() as u8).collect(),
        }
    }

    /// With all that the element's forecast says of it.
    pub fn with_forecast(self, plant: &Plant, id: ElementId, element: &ElementForecast) -> Self {
        let (state, Some(fill)) = (element.state(), element.fill()) else {
            return Self { state: element.state(), ..self };
        };
        let share = fill.tailback_m.zip(plant.elements[id].length_m).map(|(part_m, all_m)| round(part_m / all_m, 3));
        let tailback = share.or(self.tailback).filter(|_| fill.cause.is_some());
        Self { state, parts: Some(round(fill.parts, 1)), tailback, ..self }
    }
}

/// A stop that is under way, or planned within the horizon.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Stop {
    pub element: String,
    /// `down`, `idle` or `jammed`.
    pub kind: &'static str,
    /// Seconds until it begins, or below zero since then. Null if it began at some time unknown.
    pub begins_in_s: Option<f64>,
    /// Null where it has no expected end.
    pub ends_in_s: Quantiles,
}

impl Stop {
    pub fn is_under_way(&self) -> bool {
        self.begins_in_s.is_none_or(|in_s| in_s <= 0.0)
    }
}

/// The parts on a surface, as x and y in metres.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Particles {
    /// Where the model has them: those that go with their belt, and those that are held to under half its speed.
    pub free: Vec<[f64; 2]>,
    pub held: Vec<[f64; 2]>,
    /// Where cameras see them.
    pub detections: Vec<[f64; 2]>,
    /// In place of `free` and `held`, where the model is a density.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub density: Option<Pixels>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Pixels {
    /// The lowest corner.
    pub origin: [f64; 2],
    pub pixel_m: f64,
    pub columns: usize,
    /// Of the closest packing, row by row upwards.
    pub percent: Vec<u8>,
}

/// To a tenth of a millimetre.
pub(crate) fn point(at: Vec2) -> [f64; 2] {
    [round(at.x, 4), round(at.y, 4)]
}

impl Present {
    /// None unless the element is a surface with its own model in place.
    pub fn particles(&self, plant: &Plant, id: ElementId) -> Option<Particles> {
        let (cell, surface) = (self.line.cell(plant, id)?.0, plant.surface(id)?);
        let (discs, design, pace) =
            (cell.discs().map_or(&[][..], Discs::all), &surface.layout.design, self.pace(plant, id));
        let density = cell.density().zip(surface.medium.as_ref()).map(|(density, medium)| {
            let Picture { origin, pixel_m, columns, pixels } = density.picture(medium, PIXELS);
            let percent = pixels.iter().map(|pixel| (100.0 * pixel.unwrap_or(0.0)).round() as u8).collect();
            Pixels { origin: point(origin), pixel_m: round(pixel_m, 6), columns, percent }
        });
        let is_held = |disc: &Disc| disc.velocity.norm() < 0.5 * pace * design.belt_velocity(disc.at).norm();
        let [free, held] = [false, true]
            .map(|held| discs.iter().filter(|disc| is_held(disc) == held).map(|disc| point(disc.at)).collect());
        Some(Particles { free, held, detections: self.detections(id).map(point).collect(), density })
    }

    /// The first stop of each element.
    pub fn stops(&self, plant: &Plant) -> Vec<Stop> {
        self.stops_in(plant, &self.outlook(plant).0)
    }

    pub(super) fn stops_in(&self, plant: &Plant, outlook: &Outlook) -> Vec<Stop> {
        let stop = |id: ElementId| {
            let (prospect, report) = (&outlook[id], self.elements[id].status.report);
            let (kind, begins_in_s, ends_in_s) = if prospect.is_stopped() {
                let report = report.filter(|report| report.state.is_stop());
                let window_s = prospect.last_planned.as_ref().map(|window| window.start);
                let begins_in_s = report.map(|report| report.since.since(self.clock)).or(window_s);
                (report.map_or(State::Idle, |report| report.state).name(), begins_in_s, back_in_s(prospect, f64::MAX))
            } else if self.is_jammed(plant, id) {
                ("jammed", None, Quantiles::default())
            } else {
                let next = prospect.stops().first().filter(|next| next.start < plant.settings.horizon_s)?;
                let end_s = Some(next.end);
                (State::Idle.name(), Some(next.start), Quantiles { p10: end_s, p50: end_s, p90: end_s })
            };
            Some(Stop { element: plant.id(id).to_owned(), kind, begins_in_s, ends_in_s })
        };
        plant.ids().filter_map(stop).collect()
    }
}
