//! `[fronts]`: the discontinuous-flux Godunov scheme (DFG) against exact wave-front tracking (Schindler 2014, §1.5.1).

use serde_json::json;

use super::Experiment;
use super::model::curve::Curve;
use super::model::fronts::FrontTracker;
use super::read::{check_work_limit, exact_quotient, read_curve, read_list, read_picture_times, require_positive};
use super::results::{ResultTable, StudyResults, convergence_order, four_digits};
use crate::error::Result;
use crate::model::flow::cell_scheme::{CellBelt, CellNetwork, Junction};
use crate::plant::table::Table;
use crate::plant::units::Dimension::Number;
use crate::plot::{Panel, Series, SeriesStyle};
use crate::text::round;

/// The number of times at which the tailback's length is plotted.
const TAILBACK_SAMPLES: usize = 400;

struct FrontTrackingStudy {
    length: f64,
    speed: f64,
    max_density: f64,
    duration: f64,
    picture_times: Vec<f64>,
    /// The initial density of each of the belt's equal pieces.
    initial_densities: Vec<f64>,
    /// The inflow and the outflow limit in each time interval. An interval is the time that one piece takes to pass.
    boundary_flows: [Vec<f64>; 2],
    /// The number of cells in each run of DFG.
    cell_counts: Vec<usize>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&[
        "length",
        "speed",
        "max_density",
        "for",
        "initial",
        "inflow",
        "outflow",
        "pieces",
        "cells",
        "pictures",
    ])?;
    let (length, speed, max_density, span) = (
        require_positive(table, "length")?,
        require_positive(table, "speed")?,
        require_positive(table, "max_density")?,
        require_positive(table, "for")?,
    );
    let pieces = table.require("pieces", "20")?.whole_number(1, 100_000)? as f64;
    let (passing, profile) = (length / pieces / speed, |key, most| read_curve(table.require(key, "0.2")?, 0.0, most));
    check_work_limit(table, 1e5 * span / passing)?;
    let cells = read_list(table, "cells", "[0.05, 0.025]", |value| {
        let cells = exact_quotient(&value, length, value.positive(Number)?)?;
        check_work_limit(table, 30.0 * (cells as f64 + pieces) * cells as f64 * span * speed / length).map(|()| cells)
    })?;
    let over_time =
        |key| profile(key, 1e12).map(|curve| curve.cell_means((span / passing).ceil() as usize + 1, passing));
    Ok(Box::new(FrontTrackingStudy {
        initial_densities: profile("initial", max_density)?.cell_means(pieces as usize, length / pieces),
        boundary_flows: [over_time("inflow")?, over_time("outflow")?],
        picture_times: read_picture_times(table, span)?,
        length,
        speed,
        max_density,
        duration: span,
        cell_counts: cells,
    }))
}

/// Turns stretches of `(length, density)` into points `(x, density)`, one at either end of each stretch.
fn density_profile(stretches: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
    let mut x = 0.0;
    let corners = |(length, density): (f64, f64)| {
        x += length;
        [(x - length, density), (x, density)]
    };
    stretches.filter(|stretch| stretch.0 > 1e-12).flat_map(corners).collect()
}

/// The L1 distance between the exact density and the cells, and the greatest difference of a cell from its exact mean.
fn density_errors(exact: &[(f64, f64)], cells: &[f64], width: f64) -> (f64, f64) {
    let (mut distance, mut misses) = (0.0, cells.to_vec());
    for &[(from, density), (to, _)] in exact.as_chunks().0 {
        for i in (from / width) as usize..((to / width) as usize + 1).min(cells.len()) {
            let shared = (to.min((i + 1) as f64 * width) - from.max(i as f64 * width)).max(0.0);
            (distance, misses[i]) =
                (distance + shared * (density - cells[i]).abs(), misses[i] - shared * density / width);
        }
    }
    (distance, misses.iter().map(|miss| miss.abs()).fold(0.0, f64::max))
}

impl FrontTrackingStudy {
    fn piece_length(&self) -> f64 {
        self.length / self.initial_densities.len() as f64
    }

    fn advance(&self, fronts: &mut FrontTracker, from: f64, to: f64) {
        let passing = self.piece_length() / self.speed;
        for i in (from / passing) as usize..=(to / passing) as usize {
            let [inflow, outflow] =
                [0, 1].map(|end| self.boundary_flows[end][i.min(self.boundary_flows[end].len() - 1)]);
            let span = to.min((i + 1) as f64 * passing) - from.max(i as f64 * passing);
            if span > 1e-9 * passing {
                fronts.advance(span, inflow, outflow);
            }
        }
    }
}

impl Experiment for FrontTrackingStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let start = || FrontTracker::new(self.length, self.speed, self.max_density, &self.initial_densities);
        let picture = |&time: &f64| {
            let mut fronts = start();
            self.advance(&mut fronts, 0.0, time);
            Panel {
                label: format!("Density at t = {time}"),
                series: vec![Series::new("front tracking", SeriesStyle::Line, density_profile(fronts.stretches()))],
            }
        };
        let (mut panels, mut rows, mut coarser): (Vec<Panel>, _, _) =
            (self.picture_times.iter().map(picture).collect(), Vec::new(), None);
        let ends =
            self.boundary_flows.each_ref().map(|values| Curve::staircase(values, self.piece_length() / self.speed));
        for (run, &count) in self.cell_counts.iter().enumerate() {
            let (width, mut exact) = (self.length / count as f64, start());
            let belts = vec![CellBelt::new(
                Curve::staircase(&self.initial_densities, self.piece_length()).cell_means(count, width),
                self.max_density,
            )];
            let mut cells =
                CellNetwork { belts, junctions: vec![Junction::Source { to: 0 }, Junction::Sink { from: 0 }] };
            let (dt, mut error, mut worst, mut out) = (width / self.speed, 0.0, 0.0_f64, 0.0);
            let steps = |time: f64| ((time / dt).round() as usize).max(1);
            for step in 1..=steps(self.duration) {
                let (from, to) = ((step - 1) as f64 * dt, step as f64 * dt);
                cells.step(&ends.each_ref().map(|end| end.mean(from, to) / self.speed));
                self.advance(&mut exact, from, to);
                let belt = &cells.belts[0];
                let (distance, miss) = density_errors(&density_profile(exact.stretches()), &belt.density, width);
                (error, worst, out) = (error + dt * distance, worst.max(miss), out + belt.outflow() * width);
                for (panel, _) in
                    panels.iter_mut().zip(&self.picture_times).filter(|(_, time)| run == 0 && steps(**time) == step)
                {
                    let points = (0..).zip(&belt.density).map(|(i, &density)| ((f64::from(i) + 0.5) * width, density));
                    panel.series.push(Series::new(format!("DFG, Δx = {}", round(width, 6)), SeriesStyle::Dots, points));
                }
            }
            rows.push(vec![
                four_digits(width),
                four_digits(error),
                convergence_order(&mut coarser, error, width),
                four_digits(worst),
                json!(round(out, 6)),
                json!(round(exact.parts_out, 6)),
            ]);
        }
        findings.write_plot("densities", "DFG and wave-front tracking", ("x", 0.0..self.length), panels)?;
        let (mut fronts, at) = (start(), |i: usize| self.duration * i as f64 / TAILBACK_SAMPLES as f64);
        let tailback = (1..=TAILBACK_SAMPLES).map(|i| {
            self.advance(&mut fronts, at(i - 1), at(i));
            (at(i), fronts.tailback)
        });
        let panel = Panel {
            label: "Length".to_owned(),
            series: vec![Series::new("front tracking", SeriesStyle::Line, tailback)],
        };
        findings.write_plot(
            "tailback",
            "The tailback that stands at the exit",
            ("t", 0.0..self.duration),
            vec![panel],
        )?;
        findings.add_table(ResultTable {
            key: "fronts",
            caption: "DFG's L1 distance from the exact density over the whole time, and the greatest difference of a cell from its exact mean.".to_owned(),
            columns: &[("cell", "Δx"), ("distance", "Distance"), ("order", "Order"), ("cell_error", "Cell off by"), ("out", "Out"), ("exact_out", "Exactly")],
            rows,
        })
    }
}
