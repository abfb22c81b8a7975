//! `[orders]`: the Galerkin scheme's error for a Gaussian that a belt carries along, as its mesh is refined.

use serde_json::json;

use super::Experiment;
use super::density_run::{DensityRun, scheme, walled_square};
use super::read::read_list;
use super::results::{ResultTable, StudyResults, convergence_order, four_digits};
use crate::error::Result;
use crate::model::geometry::Vec2;
use crate::model::surface::density::flux_law::FluxLaw;
use crate::model::surface::density::galerkin::{GalerkinOptions, MAX_DEGREE, TimeStepping};
use crate::model::surface::density::{DensityMethod, DensityScheme, QuadraturePoint};
use crate::model::surface::discs::layout::Belt;
use crate::plant::table::Table;
use crate::plant::units::Dimension::Length;

/// The belt's velocity, in m/s. The surface is a 2 m square, whose walls stay seven standard deviations from the
/// Gaussian's centre.
const BELT_VELOCITY: Vec2 = Vec2::new(0.8, 0.6);
const DURATION_S: f64 = 0.25;
const GAUSSIAN_SD_M: f64 = 0.125;

/// The Galerkin schemes to compare, indexed by polynomial degree and then by mesh.
struct ConvergenceStudy(Vec<Vec<DensityScheme>>);

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&["degrees", "cells"])?;
    let mut design = walled_square(1.0);
    design.belts.push(Belt { area: None, velocity: BELT_VELOCITY });
    let schemes = read_list(table, "degrees", "[1, 2]", |degree| {
        let order = GalerkinOptions {
            degree: degree.whole_number(1, MAX_DEGREE)? as usize,
            stepping: TimeStepping::SspRk3,
            filter_order: None,
            uses_limiter: false,
        };
        read_list(table, "cells", "[0.2, 0.1]", |cell| {
            let (law, cell_m) = (
                FluxLaw { ceiling: None, ..FluxLaw::SIMPLE_MODEL },
                cell.check_range(cell.positive(Length)?, 0.0, 2.0)?,
            );
            let method = DensityMethod { law, cell_m, galerkin: Some(order), step_s: None };
            scheme(table, &design, method, DURATION_S)
        })
    })?;
    Ok(Box::new(ConvergenceStudy(schemes)))
}

fn exact_density(at: Vec2, time_s: f64) -> f64 {
    libm::exp(
        -0.5 * (at - BELT_VELOCITY * (time_s - DURATION_S / 2.0)).norm_squared() / (GAUSSIAN_SD_M * GAUSSIAN_SD_M),
    )
}

impl Experiment for ConvergenceStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let mut rows = Vec::new();
        for schemes in &self.0 {
            let mut coarser: Option<(f64, f64)> = None;
            for scheme in schemes {
                let degree = scheme.method.galerkin.map_or(0, |order| order.degree);
                findings.output.report_progress(&format!("degree {degree}, cells of {} m", scheme.method.cell_m));
                let mut run = DensityRun::new(scheme, scheme.project_fn(|at| exact_density(at, 0.0)));
                run.advance_to(DURATION_S)?;
                let miss = |(point, density): (&QuadraturePoint, f64)| {
                    point.area * (density - exact_density(point.at, run.steps as f64 * scheme.step_s)).powi(2)
                };
                let error = scheme.points.iter().zip(scheme.sample(&run.values)).map(miss).sum::<f64>().sqrt();
                // The mean side of a triangle is inversely proportional to the square root of their number.
                let size = 1.0 / (scheme.cell_count() as f64).sqrt();
                let order = convergence_order(&mut coarser, error, size);
                rows.push(vec![
                    json!(degree),
                    json!(scheme.method.cell_m),
                    json!(scheme.cell_count()),
                    four_digits(error),
                    order,
                ]);
            }
        }
        findings.add_table(ResultTable {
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
