//! `[lanes]`: a packed square that spreads only by its parts pushing each other, and breaks up into lanes (Schindler
//! 2014, (3.24)).

use serde_json::json;

use super::Experiment;
use super::density_run::{DensityRun, scheme, walled_square};
use super::read::{read_list, read_named_tables, read_picture_times};
use super::results::{ResultTable, StudyResults, four_digits, slug};
use crate::error::Result;
use crate::model::geometry::Vec2;
use crate::model::surface::density::flux_law::{FluxLaw, Heaviside};
use crate::model::surface::density::{DensityMethod, DensityScheme};
use crate::model::surface::discs::layout::SurfaceDesign;
use crate::plant::density;
use crate::plant::table::Table;
use crate::plant::units::Dimension::{Length, Number, Speed};
use crate::plot::gallery::SurfaceGallery;
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle};
use crate::text::{format_number, round};

/// A lane rises above the lowest density on either side of it by this much.
const MIN_LANE_PROMINENCE: f64 = 0.01;
/// Densities below this are the fringe of the block, where polynomials ripple, and are ignored in counting lanes.
const FRINGE_DENSITY: f64 = 0.15;
/// The number of sample points on the cross-section through the middle of the surface.
const CROSS_SECTION_POINTS: u32 = 400;

struct LaneFormationStudy {
    design: SurfaceDesign,
    half_block_m: f64,
    picture_times_s: Vec<f64>,
    /// One case for each kernel parameter σ, with the name and scheme of each model.
    cases: Vec<(f64, Vec<(String, DensityScheme)>)>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&["size", "block", "push", "sigma", "pictures", "model"])?;
    let (size, block) = (table.require("size", "2")?, table.require("block", "1")?);
    let (size_m, push) =
        (size.check_range(size.positive(Length)?, 1e-3, 1e3)?, table.positive("push", Speed)?.unwrap_or(1.0));
    let (design, picture_times_s) = (walled_square(size_m / 2.0), read_picture_times(table, f64::MAX)?);
    let models = read_named_tables(table, "model", &["model", "density"])?;
    let cases = read_list(table, "sigma", "[25, 100]", |value| {
        let sigma = value.positive(Number)?;
        let law = FluxLaw {
            dispersion_speed: push,
            kernel_m: 1.0 / sigma.sqrt(),
            heaviside: Heaviside::AlwaysOne,
            ceiling: None,
        };
        let model = |(name, model): &(String, Table)| {
            density::forbid_density_keys(
                model,
                &["flow", "push", "kernel", "heaviside", "ceiling"],
                "does not apply here; [lanes] sets the law",
            )?;
            let method = density::read_method(model, &design)?
                .ok_or_else(|| model.error("lanes need model = \"density\" or \"galerkin\""))?;
            Ok((
                name.clone(),
                scheme(model, &design, DensityMethod { law, ..method }, picture_times_s[picture_times_s.len() - 1])?,
            ))
        };
        Ok((sigma, models.iter().map(model).collect::<Result<_>>()?))
    })?;
    Ok(Box::new(LaneFormationStudy {
        half_block_m: block.check_range(block.positive(Length)?, 0.0, size_m)? / 2.0,
        design,
        picture_times_s,
        cases,
    }))
}

/// Counts the density peaks in a cross-section.
fn count_lanes(cut: &[f64]) -> u32 {
    let (mut lanes, mut extreme, mut is_rising) = (0, FRINGE_DENSITY, false);
    for density in cut.iter().map(|density| density.max(FRINGE_DENSITY)) {
        extreme = if is_rising { extreme.max(density) } else { extreme.min(density) };
        if (density - extreme).abs() > MIN_LANE_PROMINENCE {
            (extreme, is_rising) = (density, !is_rising);
            lanes += u32::from(is_rising);
        }
    }
    lanes
}

impl Experiment for LaneFormationStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let (mut rows, mut tiles, mut panels, mut cuts) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let half_m = self.design.outline.bounds().1.x;
        let xs: Vec<f64> = (0..CROSS_SECTION_POINTS)
            .map(|i| half_m * (f64::from(2 * i + 1) / f64::from(CROSS_SECTION_POINTS) - 1.0))
            .collect();
        for (sigma, models) in &self.cases {
            let mut series = Vec::new();
            for (name, scheme) in models {
                findings.output.report_progress(&format!("σ = {sigma}: {name}"));
                let mut run = DensityRun::new(scheme, scheme.project_fn(|at| f64::from(at.amax() < self.half_block_m)));
                let (mass, mut row, mut cut) = (run.mass(|_| true), Vec::new(), Vec::new());
                for (i, &time_s) in self.picture_times_s.iter().enumerate() {
                    run.advance_to(time_s)?;
                    cut = scheme
                        .density_at(&run.values, xs.iter().map(|&x| Vec2::new(x, 1e-4 * half_m)))
                        .iter()
                        .map(|it| it.unwrap_or(0.0))
                        .collect();
                    let labels = [json!(sigma), json!(name), json!(time_s)];
                    let spread =
                        xs.iter().zip(&cut).filter(|(_, density)| **density > FRINGE_DENSITY).map(|(x, _)| x.abs());
                    let (peak, reach) = (cut.iter().copied().fold(0.0, f64::max), spread.fold(0.0, f64::max));
                    let figures = [
                        json!(count_lanes(&cut)),
                        json!(round(peak, 2)),
                        json!(round(reach, 3)),
                        four_digits(run.mass(|_| true) / mass - 1.0),
                    ];
                    rows.push([&labels[..], &figures].concat());
                    cuts.extend(
                        xs.iter()
                            .zip(&cut)
                            .map(|(&x, &density)| [&labels[..], &[four_digits(x), json!(round(density, 4))]].concat()),
                    );
                    let (view, file) = run.snapshot(&self.design.outline);
                    findings.output.write_file(&format!("lanes_{sigma}_{}_{i}.vtk", slug(name)), &file)?;
                    row.push((format!("{name}, σ = {sigma}, {} s", format_number(time_s)), view));
                }
                tiles.push(row);
                series.push(Series::new(name, SeriesStyle::Line, xs.iter().copied().zip(cut)));
            }
            panels.push(Panel { label: format!("Density, σ = {sigma}"), series });
        }
        let sheet = SurfaceGallery { title: "Lanes (simulated)".to_owned(), design: &self.design, rows: tiles };
        findings.output.write_file("lanes.svg", &sheet.to_svg()?)?;
        let title = format!(
            "A cut through the middle after {} s",
            format_number(self.picture_times_s[self.picture_times_s.len() - 1])
        );
        let chart = Chart {
            title,
            axis: Axis::Numeric("x (m)".to_owned(), -half_m..half_m),
            planned_stops: Vec::new(),
            panels,
        };
        findings.output.write_file("cuts.svg", &chart.to_svg()?)?;
        findings.write_csv("cuts", &["sigma", "model", "time_s", "x_m", "density"], cuts.into_iter())?;
        findings.add_table(ResultTable {
            key: "lanes",
            caption: format!("On a cut through the middle. A lane is a peak that stands out by {MIN_LANE_PROMINENCE}."),
            columns: &[
                ("sigma", "σ"),
                ("model", "Model"),
                ("time_s", "Time (s)"),
                ("lanes", "Lanes"),
                ("greatest_density", "Greatest ρ"),
                ("reach_m", "Reach (m)"),
                ("mass_error", "Share gained"),
            ],
            rows,
        })
    }
}
