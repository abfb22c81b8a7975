//! `[adaptive]`: a chain with adaptive rates under the three node rules (Bretti et al. 2007, §8).

use serde_json::{Value, json};

use super::Experiment;
use super::findings::{Figures, Findings, figure, slug, timed};
use super::model::adaptive::{Chain, Rule, State, Supplier};
use super::model::curve::Curve;
use super::read::{check_work, count, curve, list, named, picture_times, size, suppliers};
use crate::error::Result;
use crate::plant::table::Table;
use crate::plant::units::Dimension::Number;
use crate::plot::{Panel, Series, Style};
use crate::text::round;

/// The approximate limit on the number of points in a plotted curve.
const POINTS: usize = 1000;

struct Case {
    name: String,
    chain: Chain,
    inflow: Curve,
    cell: f64,
    step: f64,
    span: f64,
    pictures: Vec<f64>,
    rules: Vec<(&'static str, Rule)>,
}

struct Cases(Vec<Case>);

struct Outcome {
    chain: Chain,
    outflow: Vec<f64>,
    pictures: Vec<Vec<State>>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.allow(&["case"])?;
    let cases = named(
        table,
        "case",
        &["for", "cell", "step", "epsilon", "inflow", "initial", "rules", "pictures", "suppliers"],
    )?;
    Ok(Box::new(Cases(cases.into_iter().map(|(name, case)| read_case(name, &case)).collect::<Result<_>>()?)))
}

fn read_case(name: String, table: &Table) -> Result<Case> {
    let (span, cell, epsilon, mut all) =
        (size(table, "for")?, size(table, "cell")?, size(table, "epsilon")?, Vec::new());
    for (own, copies) in suppliers(table, &["rate", "speed", "length"])? {
        let supplier =
            Supplier { speed: own.positive("speed", Number)?.unwrap_or(1.0), epsilon, max_rate: size(&own, "rate")? };
        if supplier.speed <= epsilon {
            return Err(own.error("its `speed` must be above `epsilon`, or a higher rate would lower the flux"));
        }
        all.extend(std::iter::repeat_n(
            (supplier, count(&own.require("length", "1")?, size(&own, "length")?, cell)?),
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
    let rules = list(table, "rules", "[\"SC1\", \"SC2\", \"SC3\"]", |value| {
        let name = value.choice(&["SC1", "SC2", "SC3"])?;
        Ok((name, [Rule::Sc1, Rule::Sc2, Rule::Sc3][usize::from(name > "SC1") + usize::from(name > "SC2")]))
    })?;
    let (step, cells) = (step.unwrap_or(longest), all.iter().map(|it| it.1).sum::<usize>());
    check_work(table, (cells as f64).max(2e3) * (span / step).max(1e4))?;
    Ok(Case {
        chain: Chain::new(all, table.amount("initial", Number)?.unwrap_or(0.0)),
        inflow: curve(table.require("inflow", "5")?, 0.0, 1e9)?,
        pictures: picture_times(table, span)?,
        name,
        cell,
        step,
        span,
        rules,
    })
}

impl Case {
    fn play(&self, rule: Rule, flux: impl Fn(&Supplier, State, f64) -> f64 + Copy) -> Outcome {
        let mut outcome = Outcome { chain: self.chain.clone(), outflow: Vec::new(), pictures: Vec::new() };
        for (i, time) in self.pictures.iter().chain([&self.span]).enumerate() {
            for step in outcome.outflow.len()..(time / self.step).round() as usize {
                let density = self.inflow.at(step as f64 * self.step);
                outcome.outflow.push(outcome.chain.step(rule, self.step / self.cell, density, flux));
            }
            let thinned = outcome.chain.cells.iter().step_by(self.stride()).copied();
            outcome.pictures.extend((i < self.pictures.len()).then(|| thinned.collect()));
        }
        outcome
    }

    fn stride(&self) -> usize {
        self.chain.cells.len().div_ceil(POINTS)
    }

    fn parts(&self, chain: &Chain) -> f64 {
        chain.cells.iter().map(|cell| cell.density).sum::<f64>() * self.cell
    }
}

impl Experiment for Cases {
    fn run(&self, findings: &mut Findings) -> Result<()> {
        let mut rows: Vec<Vec<Value>> = Vec::new();
        for case in &self.0 {
            let labels =
                case.pictures.iter().flat_map(|time| [format!("Density at t = {time}"), format!("Rate at t = {time}")]);
            let (mut panels, mut outflows): (Vec<Panel>, _) =
                (labels.map(|label| Panel { label, series: Vec::new() }).collect(), Vec::new());
            for &(name, rule) in &case.rules {
                findings.outlet.doing(&format!("{}: {name}", case.name));
                let ((fast, fast_s), (classical, classical_s)) =
                    (timed(|| case.play(rule, Supplier::fast)), timed(|| case.play(rule, Supplier::classical)));
                let cells = fast.chain.cells.iter().zip(&classical.chain.cells).map(|(a, b)| a.density - b.density);
                let apart = cells
                    .chain(fast.outflow.iter().zip(&classical.outflow).map(|(a, b)| a - b))
                    .fold(0.0, |most, it| it.abs().max(most));
                let ([entered, left], peak) = (
                    fast.chain.passed.map(|passed| passed * case.cell),
                    fast.outflow.iter().copied().fold(0.0, f64::max),
                );
                let gained = case.parts(&fast.chain) + left - entered - case.parts(&case.chain);
                let ([entered, left, peak], errors) = (
                    [entered, left, peak].map(|it| json!(round(it, 2))),
                    [gained, fast.chain.mismatch, apart].map(figure),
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
                    let along = |of: fn(&State) -> f64| {
                        cells
                            .iter()
                            .enumerate()
                            .map(move |(i, cell)| (((i * case.stride()) as f64 + 0.5) * case.cell, of(cell)))
                    };
                    panels[0].series.push(Series::new(name, Style::Line, along(|cell| cell.density)));
                    panels[1].series.push(Series::new(name, Style::Line, along(|cell| cell.rate)));
                }
                let outflow = fast.outflow.iter().enumerate().step_by(fast.outflow.len() / POINTS + 1);
                outflows.push(Series::new(
                    name,
                    Style::Line,
                    outflow.map(|(step, &flux)| (step as f64 * case.step, flux)),
                ));
            }
            let (file, length) = (slug(&case.name), case.chain.cells.len() as f64 * case.cell);
            findings.plot(&format!("states_{file}"), &case.name, ("x", 0.0..length), panels)?;
            findings.plot(
                &format!("outflow_{file}"),
                &case.name,
                ("t", 0.0..case.span),
                vec![Panel { label: "Outflow".to_owned(), series: outflows }],
            )?;
        }
        findings.table(Figures {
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
