//! The fixed data of a plant surface that is modelled as a density: its scheme, and each point's distance to an exit.

use serde::{Serialize, Serializer};

use super::ends::Ends;
use super::{Method, Refusal, Scheme};
use crate::model::geometry::{Vec2, around};
use crate::model::surface::discs::layout::{Design, Layout};

/// From this many quadrature points on, a step is worth waiting for other threads.
const LARGE: usize = 50_000;

pub(crate) struct Medium {
    pub scheme: Scheme,
    pub design: Design,
    /// For each quadrature point, the length of the shortest path to an exit; infinite if there is none.
    pub(super) way_m: Vec<f64>,
    /// For each quadrature point, whether its belt carries parts nearer to an exit.
    pub(super) is_onward: Vec<bool>,
    /// The indices of the quadrature points, nearest to an exit first.
    pub(super) order: Vec<usize>,
    /// The amount that may wait just inside the entries, in square metres of packed parts.
    pub(super) porch: f64,
    /// The amount that may wait just past the exits, in square metres of packed parts.
    pub(super) gate: f64,
}

impl Medium {
    pub fn new(layout: &Layout, method: Method) -> Result<Self, Refusal> {
        let (design, scheme) = (layout.design.clone(), Scheme::new(&layout.design, method)?);
        let (radius_m, reach_m) = (design.radius_m, design.radius_m.max(0.7 * method.spacing_m()));
        // Exit distances exist only where a disc's centre can be, so points next to a wall take a neighbour's.
        let way = |at: Vec2| match layout.way_m(at) {
            f64::INFINITY => {
                let around = [0.5 * radius_m, radius_m, reach_m]
                    .into_iter()
                    .flat_map(|reach_m| around(at, reach_m))
                    .filter(|&other| design.outline.contains(other) && !scheme.divides(at, other));
                around.map(|other| layout.way_m(other)).fold(f64::INFINITY, f64::min)
            }
            way_m => way_m,
        };
        let way_m: Vec<f64> = scheme.points.iter().map(|point| way(point.at)).collect();
        let is_onward = scheme.points.iter().zip(&way_m).map(|(point, &way_m)| {
            let back = design.belt_velocity(point.at).try_normalize(0.0).map(|along| point.at - along * 2.0 * radius_m);
            back.is_some_and(|back| !design.outline.contains(back) || way(back) > way_m)
        });
        let mut order: Vec<usize> = (0..way_m.len()).collect();
        order.sort_by(|&a, &b| way_m[a].total_cmp(&way_m[b]));
        // The entry and exit buffers must each hold the flow of one tick, or they would throttle it.
        let (part, look_s) = (1.0 / design.packed(), layout.tick_s().max(scheme.step_s));
        let exits_m: f64 = design.exits.iter().map(|exit| exit.length()).sum();
        let porch = part + scheme.intake() * look_s / scheme.step_s;
        let gate = part + exits_m * (design.top_speed() + method.law.push) * look_s;
        Ok(Self { is_onward: is_onward.collect(), scheme, design, way_m, order, porch, gate })
    }

    pub(super) fn run(&self, values: &mut [f64], steps: usize, ends: &mut Ends) {
        match self.scheme.points.len() {
            LARGE.. if steps > 0 => rayon::scope(|_| self.scheme.run(values, steps, ends)),
            _ => self.scheme.run(values, steps, ends),
        }
    }
}

/// Only the method is serialised, as the rest of the model follows from it and the surface's design.
impl Serialize for Medium {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.scheme.method.serialize(serializer)
    }
}

impl std::fmt::Debug for Medium {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.scheme.method.fmt(f)
    }
}
