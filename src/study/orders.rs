//! `[orders]`: the Galerkin scheme's error for a Gaussian that a belt carries along, as its mesh is refined.

use serde_json::json;

use super::Experiment;
use super::findings::{Figures, Findings, figure, order};
use super::read::list;
use super::surfaces::{Run, scheme, square};
use crate::error::Result;
use crate::model::geometry::Vec2;
use crate::model::surface::density::galerkin::{MAX_DEGREE, Order, Stepping};
use crate::model::surface::density::law::Law;
use crate::model::surface::density::{Method, Point, Scheme};
use crate::model::surface::discs::layout::Belt;
use crate::plant::table::Table;
use crate::plant::units::Dimension::Length;

/// The belt's velocity, in m/s. The surface is a 2 m square, whose walls stay seven standard deviations from the
/// Gaussian's centre.
const VELOCITY: Vec2 = Vec2::new(0.8, 0.6);
const SPAN_S: f64 = 0.25;
const DEVIATION_M: f64 = 0.125;

/// The Galerkin schemes to compare, indexed by polynomial degree and then by mesh.
struct Orders(Vec<Vec<Scheme>>);

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.allow(&["degrees", "cells"])?;
    let mut design = square(1.0);
    design.belts.push(Belt { area: None, velocity: VELOCITY });
    let schemes = list(table, "degrees", "[1, 2]", |degree| {
        let order = Order {
            degree: degree.whole(1, MAX_DEGREE)? as usize,
            stepping: Stepping::Ssp,
            filter: None,
            is_limited: false,
        };
        list(table, "cells", "[0.2, 0.1]", |cell| {
            let (law, cell_m) = (Law { ceiling: None, ..Law::SIMPLE }, cell.within(cell.positive(Length)?, 0.0, 2.0)?);
            let method = Method { law, cell_m, order: Some(order), step_s: None };
            scheme(table, &design, method, SPAN_S)
        })
    })?;
    Ok(Box::new(Orders(schemes)))
}

fn exact(at: Vec2, time_s: f64) -> f64 {
    libm::exp(-0.5 * (at - VELOCITY * (time_s - SPAN_S / 2.0)).norm_squared() / (DEVIATION_M * DEVIATION_M))
}

impl Experiment for Orders {
    fn run(&self, findings: &mut Findings) -> Result<()> {
        let mut rows = Vec::new();
        for schemes in &self.0 {
            let mut coarser: Option<(f64, f64)> = None;
            for scheme in schemes {
                let degree = scheme.method.order.map_or(0, |order| order.degree);
                findings.outlet.doing(&format!("degree {degree}, cells of {} m", scheme.method.cell_m));
                let mut run = Run::new(scheme, scheme.state(|at| exact(at, 0.0)));
                run.advance_to(SPAN_S)?;
                let miss = |(point, density): (&Point, f64)| {
                    point.area * (density - exact(point.at, run.steps as f64 * scheme.step_s)).powi(2)
                };
                let error = scheme.points.iter().zip(scheme.sample(&run.values)).map(miss).sum::<f64>().sqrt();
                // The mean side of a triangle is inversely proportional to the square root of their number.
                let size = 1.0 / (scheme.patches() as f64).sqrt();
                let order = order(&mut coarser, error, size);
                rows.push(vec![
                    json!(degree),
                    json!(scheme.method.cell_m),
                    json!(scheme.patches()),
                    figure(error),
                    order,
                ]);
            }
        }
        findings.table(Figures {
            key: "orders",
            caption:
                "The L2 error of a Gaussian that a belt has carried along. The order should be the degree plus one."
                    .to_owned(),
            columns: &[
                ("degree", "Degree"),
                ("cell_m", "Cell (m)"),
                ("triangles", "Triangles"),
                ("error", "Error"),
                ("order", "Order"),
            ],
            rows,
        })
    }
}
