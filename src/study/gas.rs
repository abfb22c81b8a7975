//! `[gas]`: isothermal gas at junctions (Häck). Compares a ring of two arcs with one periodic arc, and simulates arcs
//! that meet at one point.

use serde_json::{Value, json};

use super::Experiment;
use super::model::curve::Curve;
use super::model::gas::{ArcEnd, IsothermalGas, PipeNetwork, State};
use super::read::{check_work_limit, read_curve, read_list, read_picture_times, require_positive};
use super::results::{ResultTable, StudyResults, convergence_order, four_digits};
use crate::error::{Error, Result};
use crate::plant::table::Table;
use crate::plot::{Panel, Series, SeriesStyle};

/// The periodic reference run, which serves as the exact solution, has this many times the cells of the finest run.
const REFERENCE_REFINEMENT: usize = 2;

/// One gas experiment: arcs of equal length, each with its initial density and flow.
struct GasCase {
    sound_speed: f64,
    length: f64,
    duration: f64,
    picture_times: Vec<f64>,
    arcs: Vec<[Curve; 2]>,
    /// The number of cells in each run, doubling from one run to the next.
    cell_counts: Vec<usize>,
}

struct GasStudy {
    ring: Option<GasCase>,
    junction: Option<GasCase>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&["sound_speed", "ring", "junction"])?;
    let sound_speed = require_positive(table, "sound_speed")?;
    let arc = |arc: &Table| {
        Ok([read_curve(arc.require("density", "1")?, 1e-6, 1e6)?, read_curve(arc.require("flow", "0")?, -1e6, 1e6)?])
    };
    let setup = |key: &str, own_keys: &[&str]| {
        table.read(key, |value| {
            let own = value.table(format!("[gas.{key}]"))?;
            own.check_allowed_keys(&[&["length", "for", "pictures", "cells", "doublings"], own_keys].concat())?;
            let (length, span, coarsest) = (require_positive(&own, "length")?, require_positive(&own, "for")?, own.require("cells", "32")?);
            let (first, doublings) = (coarsest.whole_number(6, 1 << 20)? as usize, own.read("doublings", |it| it.whole_number(0, 12))?.unwrap_or(0));
            if key == "ring" && first % 2 == 1 {
                return Err(coarsest.must_be("even, as each of the two arcs gets half"));
            }
            let arcs: Vec<[Curve; 2]> = match key {
                "ring" => vec![arc(&own)?],
                _ => read_list(&own, "arcs", "[{ density = 1, flow = 0 }]", |value| {
                    value.table("an arc".to_owned()).and_then(|own| own.check_allowed_keys(&["density", "flow"]).and_then(|()| arc(&own)))
                })?,
            };
            let mut states = arcs.iter().flat_map(|arc| cells(arc, first, length));
            if let Some(state) = states.find(|state| state.y.abs() >= sound_speed * state.x) {
                let speed = state.y.abs() / state.x;
                return Err(own.error(format!("the gas flows at {speed:.3}, and `sound_speed` must be above that for a junction to have a solution")));
            }
            let finest = (REFERENCE_REFINEMENT * first) as f64 * f64::from(1 << doublings);
            check_work_limit(&own, 30.0 * arcs.len() as f64 * finest * (finest * span * sound_speed / length).max(1e3))?;
            Ok(GasCase { sound_speed, length, duration: span, picture_times: read_picture_times(&own, span)?, arcs, cell_counts: (0..=doublings).map(|i| first << i).collect() })
        })
    };
    match (setup("ring", &["density", "flow"])?, setup("junction", &["arcs"])?) {
        (None, None) => Err(table.error("[gas] needs [gas.ring] or [gas.junction]")),
        (ring, junction) => Ok(Box::new(GasStudy { ring, junction })),
    }
}

fn cells([density, flow]: &[Curve; 2], count: usize, length: f64) -> Vec<State> {
    let means = |curve: &Curve| curve.cell_means(count, length / count as f64);
    means(density).into_iter().zip(means(flow)).map(|(density, flow)| State::new(density, flow)).collect()
}

impl GasCase {
    fn pipe_network(
        &self,
        count: usize,
        arcs: Vec<Vec<State>>,
        junctions: Vec<Vec<ArcEnd>>,
    ) -> PipeNetwork<IsothermalGas> {
        let (system, cell) = (IsothermalGas { sound_speed: self.sound_speed }, self.length / count as f64);
        PipeNetwork {
            law: system,
            cell_length: cell,
            arcs,
            is_periodic: junctions.is_empty(),
            junctions,
            coupling_residuals: [0.0; 2],
        }
    }

    /// Runs the network. Returns the cells of all arcs in one list, at each picture time and at the end.
    fn simulate(&self, pipes: &mut PipeNetwork<IsothermalGas>) -> Result<Vec<Vec<State>>> {
        let mut now = 0.0;
        let until = |&time: &f64| match pipes.advance(time - std::mem::replace(&mut now, time)) {
            Ok(()) => Ok(pipes.arcs.concat()),
            Err(_) => Err(Error::input(format!(
                "before t = {time}, the gas reached the speed of sound at a junction; raise `sound_speed`"
            ))),
        };
        self.picture_times.iter().chain([&self.duration]).map(until).collect()
    }

    /// The L1 distances between two runs' final densities, and between their final flows. `coarse` has `count` cells to
    /// an arc, and `fine` a multiple of that.
    fn l1_distance(&self, count: usize, coarse: &[Vec<State>], fine: &[Vec<State>]) -> State {
        let (coarse, fine) = (&coarse[self.picture_times.len()], &fine[self.picture_times.len()]);
        let means =
            fine.chunks(fine.len() / coarse.len()).map(|cells| cells.iter().sum::<State>() / cells.len() as f64);
        means.zip(coarse).map(|(mean, state)| (mean - state).abs()).sum::<State>() * self.length / count as f64
    }

    /// Plots density and flow at each picture time. Each of the `curves` has a name, and its cells at each time.
    fn plot(
        &self,
        findings: &mut StudyResults,
        (name, title): (&str, &str),
        curves: &[(String, Vec<&[State]>)],
    ) -> Result<()> {
        let panel = |picture: usize, part: usize| {
            let series = curves.iter().map(|(name, pictures)| {
                let (cells, width) = (pictures[picture], self.length / pictures[picture].len() as f64);
                Series::new(
                    name,
                    SeriesStyle::Line,
                    (0..).zip(cells).map(|(i, state)| ((f64::from(i) + 0.5) * width, state[part])),
                )
            });
            Panel {
                label: format!("{} at t = {}", ["Density", "Flow"][part], self.picture_times[picture]),
                series: series.collect(),
            }
        };
        let panels = (0..self.picture_times.len()).flat_map(|picture| [panel(picture, 0), panel(picture, 1)]).collect();
        findings.write_plot(name, title, ("x", 0.0..self.length), panels)
    }

    fn run_ring(&self, findings: &mut StudyResults) -> Result<()> {
        let periodic = |count| {
            self.simulate(&mut self.pipe_network(count, vec![cells(&self.arcs[0], count, self.length)], Vec::new()))
        };
        let (exact, mut coarser, mut rows) =
            (periodic(REFERENCE_REFINEMENT * self.cell_counts[self.cell_counts.len() - 1])?, [None; 3], Vec::new());
        for &count in &self.cell_counts {
            let halves = cells(&self.arcs[0], count, self.length).chunks(count / 2).map(<[State]>::to_vec).collect();
            let mut pipes =
                self.pipe_network(count, halves, vec![vec![(0, true), (1, false)], vec![(1, true), (0, false)]]);
            let (coupled, periodic) = (self.simulate(&mut pipes)?, periodic(count)?);
            let apart = self.l1_distance(count, &coupled, &periodic);
            // Against a run that is only twice as fine, a second-order error shows as three quarters of itself.
            let error =
                self.l1_distance(count, &coupled, &exact).x / (1.0 - (count as f64 / exact[0].len() as f64).powi(2));
            let pairs = [apart.x, apart.y, error]
                .into_iter()
                .zip(&mut coarser)
                .flat_map(|(it, coarser)| [four_digits(it), convergence_order(coarser, it, 1.0 / count as f64)]);
            rows.push([json!(count)].into_iter().chain(pairs).collect());
            if count == self.cell_counts[0] {
                let curves = [("periodic", &periodic), ("two arcs", &coupled)]
                    .map(|(name, all)| (name.to_owned(), all.iter().map(Vec::as_slice).collect()));
                self.plot(findings, ("ring-states", &format!("A ring of {count} cells")), &curves)?;
            }
        }
        findings.add_table(ResultTable {
            key: "ring",
            caption: "The L1 distance of two coupled arcs from one periodic arc. Error: that of their density from the exact one, by extrapolation.".to_owned(),
            columns: &[
                ("cells", "Cells"),
                ("density_distance", "Density"),
                ("density_order", "Order"),
                ("flow_distance", "Flow"),
                ("flow_order", "Order"),
                ("error", "Error"),
                ("error_order", "Order"),
            ],
            rows,
        })
    }

    fn run_junction(&self, findings: &mut StudyResults) -> Result<()> {
        let (mut rows, mut coarser, mut before): (Vec<Vec<Value>>, _, Option<Vec<Vec<State>>>) =
            (Vec::new(), None, None);
        for &count in &self.cell_counts {
            let arcs = self.arcs.iter().map(|arc| cells(arc, count, self.length)).collect();
            let mut pipes =
                self.pipe_network(count, arcs, vec![(0..self.arcs.len()).map(|arc| (arc, false)).collect()]);
            let states = self.simulate(&mut pipes)?;
            let change = before.replace(states.clone()).map(|before| self.l1_distance(count / 2, &before, &states).x);
            let order =
                change.map_or(Value::Null, |change| convergence_order(&mut coarser, change, 1.0 / count as f64));
            rows.push(vec![
                json!(count),
                json!(change.map(four_digits)),
                order,
                four_digits(pipes.coupling_residuals[0]),
                four_digits(pipes.coupling_residuals[1]),
            ]);
        }
        let (finest, count) = (before.unwrap_or_default(), self.cell_counts[self.cell_counts.len() - 1]);
        let arc =
            |arc: usize| (format!("arc {}", arc + 1), finest.iter().map(|all| &all[arc * count..][..count]).collect());
        self.plot(
            findings,
            ("junction-states", "Arcs that meet at x = 0"),
            &(0..self.arcs.len()).map(arc).collect::<Vec<_>>(),
        )?;
        findings.add_table(ResultTable {
            key: "junction",
            caption: "The L1 change of the density since half as many cells, and the most by which the fluxes at the junction miss its conditions.".to_owned(),
            columns: &[("cells", "Cells"), ("change", "Change"), ("order", "Order"), ("mass_error", "Mass"), ("momentum_error", "Momentum")],
            rows,
        })
    }
}

impl Experiment for GasStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        self.ring.iter().try_for_each(|setup| setup.run_ring(findings))?;
        self.junction.iter().try_for_each(|setup| setup.run_junction(findings))
    }
}
