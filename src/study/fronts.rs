//! `[fronts]`: the discontinuous-flux Godunov scheme (DFG) against exact wave-front tracking (Schindler 2014, §1.5.1).

use serde_json::json;

use super::Experiment;
use super::findings::{Figures, Findings, figure, order};
use super::model::curve::Curve;
use super::model::fronts::Fronts;
use super::read::{check_work, count, curve, list, picture_times, size};
use crate::error::Result;
use crate::model::flow::cells::{Belt, Cells, Junction};
use crate::plant::table::Table;
use crate::plant::units::Dimension::Number;
use crate::plot::{Panel, Series, Style};
use crate::text::round;

/// The number of times at which the tailback's length is plotted.
const SAMPLES: usize = 400;

struct Tracking {
    length: f64,
    speed: f64,
    max_density: f64,
    span: f64,
    pictures: Vec<f64>,
    /// The initial density of each of the belt's equal pieces.
    initial: Vec<f64>,
    /// The inflow and the outflow limit in each time interval. An interval is the time that one piece takes to pass.
    ends: [Vec<f64>; 2],
    /// The number of cells in each run of DFG.
    cells: Vec<usize>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.allow(&[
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
    let (length, speed, max_density, span) =
        (size(table, "length")?, size(table, "speed")?, size(table, "max_density")?, size(table, "for")?);
    let pieces = table.require("pieces", "20")?.whole(1, 100_000)? as f64;
    let (passing, profile) = (length / pieces / speed, |key, most| curve(table.require(key, "0.2")?, 0.0, most));
    check_work(table, 1e5 * span / passing)?;
    let cells = list(table, "cells", "[0.05, 0.025]", |value| {
        let cells = count(&value, length, value.positive(Number)?)?;
        check_work(table, 30.0 * (cells as f64 + pieces) * cells as f64 * span * speed / length).map(|()| cells)
    })?;
    let over_time = |key| profile(key, 1e12).map(|curve| curve.means((span / passing).ceil() as usize + 1, passing));
    Ok(Box::new(Tracking {
        initial: profile("initial", max_density)?.means(pieces as usize, length / pieces),
        ends: [over_time("inflow")?, over_time("outflow")?],
        pictures: picture_times(table, span)?,
        length,
        speed,
        max_density,
        span,
        cells,
    }))
}

/// Turns stretches of `(length, density)` into points `(x, density)`, one at either end of each stretch.
fn outline(stretches: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
    let mut x = 0.0;
    let corners = |(length, density): (f64, f64)| {
        x += length;
        [(x - length, density), (x, density)]
    };
    stretches.filter(|stretch| stretch.0 > 1e-12).flat_map(corners).collect()
}

/// The L1 distance between the exact density and the cells, and the greatest difference of a cell from its exact mean.
fn compare(exact: &[(f64, f64)], cells: &[f64], width: f64) -> (f64, f64) {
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

impl Tracking {
    fn piece(&self) -> f64 {
        self.length / self.initial.len() as f64
    }

    fn advance(&self, fronts: &mut Fronts, from: f64, to: f64) {
        let passing = self.piece() / self.speed;
        for i in (from / passing) as usize..=(to / passing) as usize {
            let [inflow, outflow] = [0, 1].map(|end| self.ends[end][i.min(self.ends[end].len() - 1)]);
            let span = to.min((i + 1) as f64 * passing) - from.max(i as f64 * passing);
            if span > 1e-9 * passing {
                fronts.advance(span, inflow, outflow);
            }
        }
    }
}

impl Experiment for Tracking {
    fn run(&self, findings: &mut Findings) -> Result<()> {
        let start = || Fronts::new(self.length, self.speed, self.max_density, &self.initial);
        let picture = |&time: &f64| {
            let mut fronts = start();
            self.advance(&mut fronts, 0.0, time);
            Panel {
                label: format!("Density at t = {time}"),
                series: vec![Series::new("front tracking", Style::Line, outline(fronts.stretches()))],
            }
        };
        let (mut panels, mut rows, mut coarser): (Vec<Panel>, _, _) =
            (self.pictures.iter().map(picture).collect(), Vec::new(), None);
        let ends = self.ends.each_ref().map(|values| Curve::steps(values, self.piece() / self.speed));
        for (run, &count) in self.cells.iter().enumerate() {
            let (width, mut exact) = (self.length / count as f64, start());
            let belts =
                vec![Belt::new(Curve::steps(&self.initial, self.piece()).means(count, width), self.max_density)];
            let mut cells = Cells { belts, junctions: vec![Junction::Source { to: 0 }, Junction::Sink { from: 0 }] };
            let (dt, mut error, mut worst, mut out) = (width / self.speed, 0.0, 0.0_f64, 0.0);
            let steps = |time: f64| ((time / dt).round() as usize).max(1);
            for step in 1..=steps(self.span) {
                let (from, to) = ((step - 1) as f64 * dt, step as f64 * dt);
                cells.step(&ends.each_ref().map(|end| end.mean(from, to) / self.speed));
                self.advance(&mut exact, from, to);
                let belt = &cells.belts[0];
                let (distance, miss) = compare(&outline(exact.stretches()), &belt.density, width);
                (error, worst, out) = (error + dt * distance, worst.max(miss), out + belt.outflow() * width);
                for (panel, _) in
                    panels.iter_mut().zip(&self.pictures).filter(|(_, time)| run == 0 && steps(**time) == step)
                {
                    let points = (0..).zip(&belt.density).map(|(i, &density)| ((f64::from(i) + 0.5) * width, density));
                    panel.series.push(Series::new(format!("DFG, Δx = {}", round(width, 6)), Style::Dots, points));
                }
            }
            rows.push(vec![
                figure(width),
                figure(error),
                order(&mut coarser, error, width),
                figure(worst),
                json!(round(out, 6)),
                json!(round(exact.out, 6)),
            ]);
        }
        findings.plot("densities", "DFG and wave-front tracking", ("x", 0.0..self.length), panels)?;
        let (mut fronts, at) = (start(), |i: usize| self.span * i as f64 / SAMPLES as f64);
        let tailback = (1..=SAMPLES).map(|i| {
            self.advance(&mut fronts, at(i - 1), at(i));
            (at(i), fronts.tailback)
        });
        let panel =
            Panel { label: "Length".to_owned(), series: vec![Series::new("front tracking", Style::Line, tailback)] };
        findings.plot("tailback", "The tailback that stands at the exit", ("t", 0.0..self.span), vec![panel])?;
        findings.table(Figures {
            key: "fronts",
            caption: "DFG's L1 distance from the exact density over the whole time, and the greatest difference of a cell from its exact mean.".to_owned(),
            columns: &[("cell", "Δx"), ("distance", "Distance"), ("order", "Order"), ("cell_error", "Cell off by"), ("out", "Out"), ("exact_out", "Exactly")],
            rows,
        })
    }
}
