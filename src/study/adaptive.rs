//! `[adaptive]`: a chain with adaptive rates under the three node rules (Bretti et al. 2007, §8).

use serde_json::{Value, json};

use super::Experiment;
use super::model::adaptive::{CellState, NodeRule, Supplier, SupplyChain};
use super::model::curve::Curve;
use super::read::{
    check_work_limit, exact_quotient, read_curve, read_list, read_named_tables, read_picture_times, read_suppliers,
    require_positive,
};
use super::results::{ResultTable, StudyResults, four_digits, slug, timed};
use crate::error::Result;
use crate::plant::table::Table;
use crate::plant::units::Dimension::Number;
use crate::plot::{Panel, Series, SeriesStyle};
use crate::text::round;

/// The approximate limit on the number of points in a plotted curve.
const MAX_PLOT_POINTS: usize = 1000;

struct Case {
    name: String,
    chain: SupplyChain,
    inflow: Curve,
    cell_length: f64,
    time_step: f64,
    duration: f64,
    picture_times: Vec<f64>,
    rules: Vec<(&'static str, NodeRule)>,
}

struct AdaptiveRateStudy(Vec<Case>);

struct RunResult {
    chain: SupplyChain,
    outflow: Vec<f64>,
    pictures: Vec<Vec<CellState>>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&["case"])?;
    let cases = read_named_tables(
        table,
        "case",
        &["for", "cell", "step", "epsilon", "inflow", "initial", "rules", "pictures", "suppliers"],
    )?;
    Ok(Box::new(AdaptiveRateStudy(
        cases.into_iter().map(|(name, case)| read_case(name, &case)).collect::<Result<_>>()?,
    )))
}

fn read_case(name: String, table: &Table) -> Result<Case> {
    let (span, cell, epsilon, mut all) = (
        require_positive(table, "for")?,
        require_positive(table, "cell")?,
        require_positive(table, "epsilon")?,
        Vec::new(),
    );
    for (own, copies) in read_suppliers(table, &["rate", "speed", "length"])? {
        let supplier = Supplier {
            speed: own.positive("speed", Number)?.unwrap_or(1.0),
            epsilon,
            max_rate: require_positive(&own, "rate")?,
        };
        if supplier.speed <= epsilon {
            return Err(own.error("its `speed` must be above `epsilon`, or a higher rate would lower the flux"));
        }
        all.extend(std::iter::repeat_n(
            (supplier, exact_quotient(&own.require("length", "1")?, require_positive(&own, "length")?, cell)?),
            copies,
        ));
    }
    let longest = cell / (2.0 * all.iter().map(|it| it.0.speed).fold(1.0, f64::max));
    let step = table.read("step", |value| match value.positive(Number)? {
        step if step > longest * (1.0 + 1e-9) => {
            Err(value.error(format!("this step is unstable: waves would meet within a cell; the longest is {longest}")))
        }
        step => Ok(step),
    })?;
    let rules = read_list(table, "rules", "[\"SC1\", \"SC2\", \"SC3\"]", |value| {
        let name = value.choice(&["SC1", "SC2", "SC3"])?;
        Ok((name, [NodeRule::Sc1, NodeRule::Sc2, NodeRule::Sc3][usize::from(name > "SC1") + usize::from(name > "SC2")]))
    })?;
    let (step, cells) = (step.unwrap_or(longest), all.iter().map(|it| it.1).sum::<usize>());
    check_work_limit(table, (cells as f64).max(2e3) * (span / step).max(1e4))?;
    Ok(Case {
        chain: SupplyChain::new(all, table.non_negative("initial", Number)?.unwrap_or(0.0)),
        inflow: read_curve(table.require("inflow", "5")?, 0.0, 1e9)?,
        picture_times: read_picture_times(table, span)?,
        name,
        cell_length: cell,
        time_step: step,
        duration: span,
        rules,
    })
}

impl Case {
    fn simulate(&self, rule: NodeRule, flux: impl Fn(&Supplier, CellState, f64) -> f64 + Copy) -> RunResult {
        let mut outcome = RunResult { chain: self.chain.clone(), outflow: Vec::new(), pictures: Vec::new() };
        for (i, time) in self.picture_times.iter().chain([&self.duration]).enumerate() {
            for step in outcome.outflow.len()..(time / self.time_step).round() as usize {
                let density = self.inflow.at(step as f64 * self.time_step);
                outcome.outflow.push(outcome.chain.step(rule, self.time_step / self.cell_length, density, flux));
            }
            let thinned = outcome.chain.cells.iter().step_by(self.plot_stride()).copied();
            outcome.pictures.extend((i < self.picture_times.len()).then(|| thinned.collect()));
        }
        outcome
    }

    fn plot_stride(&self) -> usize {
        self.chain.cells.len().div_ceil(MAX_PLOT_POINTS)
    }

    fn total_parts(&self, chain: &SupplyChain) -> f64 {
        chain.cells.iter().map(|cell| cell.density).sum::<f64>() * self.cell_length
    }
}

impl Experiment for AdaptiveRateStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let mut rows: Vec<Vec<Value>> = Vec::new();
        for case in &self.0 {
            let labels = case
                .picture_times
                .iter()
                .flat_map(|time| [format!("Density at t = {time}"), format!("Rate at t = {time}")]);
            let (mut panels, mut outflows): (Vec<Panel>, _) =
                (labels.map(|label| Panel { label, series: Vec::new() }).collect(), Vec::new());
            for &(name, rule) in &case.rules {
                findings.output.report_progress(&format!("{}: {name}", case.name));
                let ((fast, fast_s), (classical, classical_s)) = (
                    timed(|| case.simulate(rule, Supplier::fast_godunov_flux)),
                    timed(|| case.simulate(rule, Supplier::classical_godunov_flux)),
                );
                let cells = fast.chain.cells.iter().zip(&classical.chain.cells).map(|(a, b)| a.density - b.density);
                let apart = cells
                    .chain(fast.outflow.iter().zip(&classical.outflow).map(|(a, b)| a - b))
                    .fold(0.0, |most, it| it.abs().max(most));
                let ([entered, left], peak) = (
                    fast.chain.boundary_totals.map(|passed| passed * case.cell_length),
                    fast.outflow.iter().copied().fold(0.0, f64::max),
                );
                let gained = case.total_parts(&fast.chain) + left - entered - case.total_parts(&case.chain);
                let ([entered, left, peak], errors) = (
                    [entered, left, peak].map(|it| json!(round(it, 2))),
                    [gained, fast.chain.max_node_flux_error, apart].map(four_digits),
                );
                rows.push(
                    [
                        &[json!(case.name), json!(name), entered, left, peak, json!(fast.chain.overruns)][..],
                        &errors,
                        &[fast_s, classical_s],
                    ]
                    .concat(),
                );
                for (panels, cells) in panels.chunks_mut(2).zip(&fast.pictures) {
                    let along = |of: fn(&CellState) -> f64| {
                        cells.iter().enumerate().map(move |(i, cell)| {
                            (((i * case.plot_stride()) as f64 + 0.5) * case.cell_length, of(cell))
                        })
                    };
                    panels[0].series.push(Series::new(name, SeriesStyle::Line, along(|cell| cell.density)));
                    panels[1].series.push(Series::new(name, SeriesStyle::Line, along(|cell| cell.rate)));
                }
                let outflow = fast.outflow.iter().enumerate().step_by(fast.outflow.len() / MAX_PLOT_POINTS + 1);
                outflows.push(Series::new(
                    name,
                    SeriesStyle::Line,
                    outflow.map(|(step, &flux)| (step as f64 * case.time_step, flux)),
                ));
            }
            let (file, length) = (slug(&case.name), case.chain.cells.len() as f64 * case.cell_length);
            findings.write_plot(&format!("states_{file}"), &case.name, ("x", 0.0..length), panels)?;
            findings.write_plot(
                &format!("outflow_{file}"),
                &case.name,
                ("t", 0.0..case.duration),
                vec![Panel { label: "Outflow".to_owned(), series: outflows }],
            )?;
        }
        findings.add_table(ResultTable {
            key: "rules",
            caption: "Overruns: steps in which not even a rate of zero made a node's flux fit. Node: the greatest difference of the fluxes at one.\nFluxes: that of the results with the fast and the classical flux.".to_owned(),
            columns: &[
                ("case", "Case"),
                ("rule", "Rule"),
                ("in", "In"),
                ("out", "Out"),
                ("peak_outflow", "Peak out"),
                ("overruns", "Overruns"),
                ("mass_error", "Gained"),
                ("node_error", "Node"),
                ("flux_error", "Fluxes"),
                ("fast_s", "Fast (s)"),
                ("classical_s", "Classical (s)"),
            ],
            rows,
        })
    }
}
