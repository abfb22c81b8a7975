//! The stops, and the parts on surfaces, that the dashboard draws for the current instant.

use schemars::JsonSchema;
use serde::Serialize;

use super::document::TimeQuantiles;
use crate::event::State;
use crate::model::geometry::Vec2;
use crate::model::surface::density::raster::DensityRaster;
use crate::model::surface::discs::{Disc, Discs};
use crate::plant::{ElementId, Plant};
use crate::sim::scenario::Scenario;
use crate::text::round;
use crate::twin::estimate::initial_conditions::learned_scenario;
use crate::twin::estimate::state_estimate::StateEstimate;

/// About the most pixels in the image of a surface's density.
const MAX_DENSITY_PIXELS: f64 = 4000.0;

/// A stop that is under way, or planned within the horizon.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
#[schemars(rename = "Stop")]
pub(crate) struct KnownStop {
    pub element: String,
    /// `down`, `idle` or `jammed`.
    pub kind: &'static str,
    /// Whether the stop is only inferred from counters, photo-eyes or a camera. Its `kind` is then `down`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unreported: bool,
    /// Seconds until the stop begins, or below zero since it began. Null if it began at an unknown time.
    pub begins_in_s: Option<f64>,
    /// The time until the stop ends. Null where it has no expected end.
    pub ends_in_s: TimeQuantiles,
}

impl KnownStop {
    /// The current or next stop of each element that has one.
    pub fn all(plant: &Plant, estimate: &StateEstimate) -> Vec<Self> {
        Self::in_scenario(plant, estimate, &learned_scenario(plant, estimate).0)
    }

    pub(super) fn in_scenario(plant: &Plant, estimate: &StateEstimate, scenario: &Scenario) -> Vec<Self> {
        let stop = |id: ElementId| {
            let element_scenario = &scenario[id];
            let unreported_s = estimate.unreported_breakdown_s(plant, id).filter(|_| element_scenario.is_stopped());
            let (kind, begins_in_s, ends_in_s) = if let Some(age_s) = unreported_s {
                (State::Down.name(), Some(-age_s), TimeQuantiles::until_restart(element_scenario, f64::MAX))
            } else if element_scenario.is_stopped() {
                let report = estimate.reported_stop(id);
                let window_s = element_scenario.last_planned_stop.as_ref().map(|window| window.start);
                let begins_in_s = report.map(|(_, since)| since.since(estimate.clock())).or(window_s);
                (
                    report.map_or(State::Idle, |(state, _)| state).name(),
                    begins_in_s,
                    TimeQuantiles::until_restart(element_scenario, f64::MAX),
                )
            } else if estimate.is_jammed(plant, id) {
                ("jammed", None, TimeQuantiles::default())
            } else {
                let next = element_scenario.stops().first().filter(|next| next.start < plant.settings.horizon_s)?;
                let end_s = Some(next.end);
                (State::Idle.name(), Some(next.start), TimeQuantiles { p10: end_s, p50: end_s, p90: end_s })
            };
            Some(Self {
                element: plant.id(id).to_owned(),
                kind,
                unreported: unreported_s.is_some(),
                begins_in_s,
                ends_in_s,
            })
        };
        plant.ids().filter_map(stop).collect()
    }

    pub fn is_under_way(&self) -> bool {
        self.begins_in_s.is_none_or(|in_s| in_s <= 0.0)
    }
}

/// The parts on a surface, as x and y in metres.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Particles")]
pub(crate) struct SurfaceParts {
    /// The model's parts: `free` ones move with their belt, and `held` ones at under half its speed.
    pub free: Vec<[f64; 2]>,
    pub held: Vec<[f64; 2]>,
    /// The parts as cameras see them.
    pub detections: Vec<[f64; 2]>,
    /// An image in place of `free` and `held`, where the surface is modelled as a density.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub density: Option<DensityImage>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Pixels")]
pub(crate) struct DensityImage {
    /// The image's corner with the lowest x and y, in metres.
    pub origin: [f64; 2],
    pub pixel_m: f64,
    pub columns: usize,
    /// Each pixel's density in percent of the closest packing, row by row upwards.
    pub percent: Vec<u8>,
}

/// A point as x and y in metres, rounded to a tenth of a millimetre.
pub(crate) fn rounded_point(at: Vec2) -> [f64; 2] {
    [round(at.x, 4), round(at.y, 4)]
}

impl SurfaceParts {
    /// The parts on a surface. None for other elements, and while a flow surrogate replaces the surface.
    pub fn of(plant: &Plant, estimate: &StateEstimate, id: ElementId) -> Option<Self> {
        let (element, surface) = (estimate.line().discrete_element(plant, id)?.0, plant.surface(id)?);
        let (discs, design, pace) = (
            element.discs().map_or(&[][..], Discs::all),
            &surface.layout.design,
            estimate.belt_speed_factor(plant, id),
        );
        let density = element.density().zip(surface.density_model.as_ref()).map(|(density, density_model)| {
            let DensityRaster { origin, pixel_m, columns, pixels } =
                density.rasterise(density_model, MAX_DENSITY_PIXELS);
            let percent = pixels.iter().map(|pixel| (100.0 * pixel.unwrap_or(0.0)).round() as u8).collect();
            DensityImage { origin: rounded_point(origin), pixel_m: round(pixel_m, 6), columns, percent }
        });
        let is_held = |disc: &Disc| disc.velocity.norm() < 0.5 * pace * design.belt_velocity(disc.at).norm();
        let [free, held] = [false, true]
            .map(|held| discs.iter().filter(|disc| is_held(disc) == held).map(|disc| rounded_point(disc.at)).collect());
        Some(Self {
            free,
            held,
            detections: estimate.camera_streams.detections(id, estimate.clock()).map(rounded_point).collect(),
            density,
        })
    }
}
