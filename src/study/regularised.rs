//! `[regularised]`: the regularised-flux Godunov scheme (RFG) against the discontinuous-flux one (DFG), on belts with
//! merges and splits (Schindler 2014, §1.5.2 and §2.5.1).

use serde_json::{Value, json};

use super::Experiment;
use super::model::curve::Curve;
use super::model::regularised::{self, substeps};
use super::read::{
    check_work_limit, exact_quotient, read_curve, read_list, read_named_tables, read_picture_times, require_positive,
};
use super::results::{ResultTable, StudyResults, four_digits, slug, timed};
use crate::error::Result;
use crate::model::UNLIMITED;
use crate::model::flow::cell_scheme::{CellBelt, CellNetwork, Junction, MergeRule};
use crate::plant::table::{self, Table};
use crate::plant::units::Dimension::{Number, Share};
use crate::plot::{Panel, Series, SeriesStyle};
use crate::text::{escape_controls, quote, round};

struct Case {
    name: String,
    speed: f64,
    max_density: f64,
    duration: f64,
    picture_times: Vec<f64>,
    cell_lengths: Vec<f64>,
    /// The values of RFG's regularisation parameter δ to try.
    deltas: Vec<f64>,
    /// Each belt's name, length and initial density.
    belts: Vec<(String, f64, Curve)>,
    /// Each junction, with the flux that it offers or lets through over time.
    junctions: Vec<(Junction, Curve)>,
}

struct RegularisedFluxStudy(Vec<Case>);

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&["case"])?;
    let cases =
        read_named_tables(table, "case", &["speed", "max_density", "for", "pictures", "cells", "deltas", "belts"])?;
    Ok(Box::new(RegularisedFluxStudy(
        cases.into_iter().map(|(name, case)| read_case(name, &case)).collect::<Result<_>>()?,
    )))
}

fn read_case(name: String, table: &Table) -> Result<Case> {
    let one = |table: &Table, key| table.positive(key, Number).map(|number| number.unwrap_or(1.0));
    let (speed, max_density, span) =
        (one(table, "speed")?, one(table, "max_density")?, require_positive(table, "for")?);
    let tables =
        read_named_tables(table, "belts", &["length", "initial", "inflow", "outflow", "to", "split", "merge"])?;
    let belt = |(name, belt): &(String, Table)| {
        let initial = belt.read("initial", |value| read_curve(value, 0.0, max_density))?;
        Ok((name.clone(), one(belt, "length")?, initial.unwrap_or(Curve::constant(0.0))))
    };
    let belts = tables.iter().map(belt).collect::<Result<Vec<_>>>()?;
    let deltas = read_list(table, "deltas", "[0.1, 0.01]", |value| value.positive(Number))?;
    let cells = read_list(table, "cells", "[0.1, 0.01]", |value| {
        let cell = value.positive(Number)?;
        let cells = belts.iter().map(|belt| exact_quotient(&value, belt.1, cell)).sum::<Result<usize>>()?;
        let passes: f64 = deltas.iter().map(|delta| 20.0 + substeps(speed * delta)).sum();
        check_work_limit(table, (cells + 20 * belts.len()) as f64 * passes * span * speed / cell).map(|()| cell)
    })?;
    Ok(Case {
        name,
        speed,
        max_density,
        duration: span,
        picture_times: read_picture_times(table, span)?,
        cell_lengths: cells,
        deltas,
        belts,
        junctions: junctions(&tables)?,
    })
}

fn junctions(belts: &[(String, Table)]) -> Result<Vec<(Junction, Curve)>> {
    let find = |value: table::Value| {
        let name = escape_controls(value.text()?);
        belts
            .iter()
            .position(|belt| belt.0 == name)
            .ok_or_else(|| value.error(format!("no belt is called {}", quote(&name))))
    };
    let successors =
        |belt: &Table| belt.get("to").iter().flat_map(|to| to.one_or_many()).map(find).collect::<Result<Vec<_>>>();
    let to = belts.iter().map(|belt| successors(&belt.1)).collect::<Result<Vec<_>>>()?;
    let before = |belt: usize| (0..to.len()).filter(|&other| to[other].contains(&belt)).collect::<Vec<_>>();
    let (mut junctions, unlimited) = (Vec::new(), || Curve::constant(UNLIMITED));
    for (own, (_, belt)) in belts.iter().enumerate() {
        let (ins, outs) = (before(own), &to[own]);
        let is_in_line = outs.len() == 1 && before(outs[0]).len() == 1;
        for (key, applies, when) in [
            ("inflow", ins.is_empty(), "no belt leads to"),
            ("outflow", outs.is_empty() || is_in_line, "ends at no merge or split"),
            ("split", outs.len() == 2, "leads to two"),
            ("merge", ins.len() == 2, "two lead to"),
        ] {
            belt.get(key)
                .filter(|_| !applies)
                .map_or(Ok(()), |value| Err(value.error(format!("`{key}` is only for a belt that {when}"))))?;
        }
        let flux = |key| belt.read(key, |value| read_curve(value, 0.0, 1e12));
        match ins[..] {
            [] => junctions.push((Junction::Source { to: own }, flux("inflow")?.unwrap_or(Curve::constant(0.0)))),
            [_] => {}
            [first, second] if to[first].len() == 1 && to[second].len() == 1 => {
                let rule = match belt.read("merge", |value| value.choice(&["priority", "fair", "equal"]))? {
                    Some("fair") => MergeRule::Fair,
                    Some("equal") => MergeRule::Equal,
                    _ => MergeRule::Priority,
                };
                junctions.push((Junction::Merge { from: [first, second], to: own, rule }, unlimited()));
            }
            _ => {
                return Err(belt.error(
                    "at most two belts may lead to one, and then to no other; put a belt between the junctions",
                ));
            }
        }
        let junction = match outs[..] {
            [] => Junction::Sink { from: own },
            [next] if is_in_line => Junction::Station { from: own, to: next, capacity: 0.0, stored: 0.0 },
            [_] => continue,
            [first, second] if first != second => {
                let share =
                    belt.read("split", |value| value.check_range(value.non_negative(Share)?, 1e-6, 1.0 - 1e-6))?;
                Junction::Split { from: own, to: [first, second], share }
            }
            _ => return Err(belt.error("a belt may lead to at most two, which differ")),
        };
        junctions.push((junction, flux("outflow")?.unwrap_or_else(unlimited)));
    }
    Ok(junctions)
}

/// The length of the packed stretch at the exit, in cells. Only densities above `packed` count as packed.
fn tailback_cells(density: &[f64], packed: f64) -> f64 {
    let last = density[density.len() - 1];
    match density.iter().rposition(|&density| density < last - 1e-6) {
        _ if last <= packed => 0.0,
        None => density.len() as f64,
        Some(front) => {
            let before = density[front.saturating_sub(3)];
            let smeared = density[front.saturating_sub(2)..=front]
                .iter()
                .map(|density| (density - before) / (last - before).max(1e-9));
            (density.len() - 1 - front) as f64 + smeared.sum::<f64>()
        }
    }
}

impl Case {
    /// Returns a closure that simulates DFG, or RFG if `delta` is given. Each call advances by one DFG step and returns
    /// the belts.
    fn stepper(&self, cell: f64, delta: Option<f64>) -> impl FnMut() -> Vec<CellBelt> {
        let belt = |(_, length, initial): &(String, f64, Curve)| {
            CellBelt::new(initial.cell_means((length / cell).round() as usize, cell), self.max_density)
        };
        let junctions = self.junctions.iter().map(|junction| junction.0.clone()).collect();
        let (mut network, dt, mut steps) =
            (CellNetwork { belts: self.belts.iter().map(belt).collect(), junctions }, cell / self.speed, 0.0);
        move || {
            let rates: Vec<f64> =
                self.junctions.iter().map(|it| it.1.mean(steps * dt, (steps + 1.0) * dt) / self.speed).collect();
            match delta {
                Some(delta) => regularised::step(&mut network, self.speed * delta, &rates),
                None => network.step(&rates),
            }
            steps += 1.0;
            network.belts.clone()
        }
    }

    fn steps_until(&self, time: f64, cell: f64) -> usize {
        ((time * self.speed / cell).round() as usize).max(1)
    }

    fn l1_distance(&self, cell: f64, delta: f64) -> f64 {
        let (mut exact, mut smeared) = (self.stepper(cell, None), self.stepper(cell, Some(delta)));
        let apart =
            |(a, b): (CellBelt, CellBelt)| a.density.iter().zip(b.density).map(|(a, b)| (a - b).abs()).sum::<f64>();
        let sums = (0..self.steps_until(self.duration, cell))
            .map(|_| exact().into_iter().zip(smeared()).map(apart).sum::<f64>());
        sums.sum::<f64>() * cell * cell / self.speed
    }

    /// Runs one scheme, adds its densities to `panels`, and returns a table row for each belt.
    fn plot_and_tabulate(&self, cell: f64, delta: Option<f64>, panels: &mut [Panel]) -> Vec<Vec<Value>> {
        let (name, mut play) =
            (delta.map_or("DFG".to_owned(), |delta| format!("RFG, δ = {delta}")), self.stepper(cell, delta));
        let (steps, packed) = (
            self.steps_until(self.duration, cell),
            self.max_density * (1.0 + 1e-6) / (1.0 + self.speed * delta.unwrap_or(1e-5)),
        );
        let (mut halfway, mut last) = (Vec::new(), Vec::new());
        let ((), compute_s) = timed(|| {
            for step in 1..=steps {
                last = play();
                if step == steps.div_ceil(2) {
                    halfway.clone_from(&last);
                }
                for (panel, _) in panels
                    .iter_mut()
                    .zip(&self.picture_times)
                    .filter(|(_, time)| self.steps_until(**time, cell) == step)
                {
                    let densities = last.iter().flat_map(|belt| &belt.density);
                    panel.series.push(Series::new(
                        &name,
                        SeriesStyle::Line,
                        (0..).zip(densities).map(|(i, &it)| ((f64::from(i) + 0.5) * cell, it)),
                    ));
                }
            }
        });
        let row = |((belt, _, _), (before, after)): (&(String, f64, Curve), (&CellBelt, &CellBelt))| {
            let lengths = [before, after].map(|belt| tailback_cells(&belt.density, packed));
            let has_front = lengths.iter().all(|&cells| cells > 0.0 && cells < after.density.len() as f64);
            let shock = has_front.then(|| round(self.speed * (lengths[0] - lengths[1]) / (steps / 2) as f64, 4));
            let [inflow, outflow] = [after.flux[0], after.outflow()].map(|flux| json!(round(flux * self.speed, 4)));
            vec![json!(self.name), json!(name), json!(belt), inflow, outflow, json!(shock), compute_s.clone()]
        };
        self.belts.iter().zip(halfway.iter().zip(&last)).map(row).collect()
    }
}

impl Experiment for RegularisedFluxStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let (mut distances, mut ends) = (Vec::new(), Vec::new());
        for case in &self.0 {
            findings.output.report_progress(&case.name);
            for (&cell, &delta) in
                case.cell_lengths.iter().flat_map(|cell| case.deltas.iter().map(move |delta| (cell, delta)))
            {
                distances.push(vec![
                    json!(case.name),
                    json!(cell),
                    json!(delta),
                    four_digits(case.l1_distance(cell, delta)),
                ]);
            }
            let finest = case.cell_lengths.iter().copied().fold(f64::MAX, f64::min);
            let mut panels: Vec<Panel> = case
                .picture_times
                .iter()
                .map(|time| Panel { label: format!("Density at t = {time}"), series: Vec::new() })
                .collect();
            for delta in [None].into_iter().chain(case.deltas.iter().copied().map(Some)) {
                ends.extend(case.plot_and_tabulate(finest, delta, &mut panels));
            }
            let (axis, length) = (
                if case.belts.len() > 1 { "x, one belt after the other" } else { "x" },
                case.belts.iter().map(|belt| belt.1).sum(),
            );
            findings.write_plot(&format!("densities_{}", slug(&case.name)), &case.name, (axis, 0.0..length), panels)?;
        }
        findings.add_table(ResultTable {
            key: "distances",
            caption: "The L1 distance of RFG from DFG, over all belts and the whole time.".to_owned(),
            columns: &[("case", "Case"), ("cell", "Δx"), ("delta", "δ"), ("distance", "Distance")],
            rows: distances,
        })?;
        findings.add_table(ResultTable {
            key: "fluxes",
            caption: "At the end, with the smallest cells. The shock is the end of a tailback, over the second half of the time.".to_owned(),
            columns: &[
                ("case", "Case"),
                ("scheme", "Scheme"),
                ("belt", "Belt"),
                ("inflow", "Inflow"),
                ("outflow", "Outflow"),
                ("shock_speed", "Shock speed"),
                ("compute_s", "Took (s)"),
            ],
            rows: ends,
        })
    }
}
