//! `[rolling]`: single workpieces in a mill against their fluid limit (Häck).

use serde_json::{Value, json};

use super::Experiment;
use super::model::rolling::{FluidLimit, GRID_HALF_WIDTH_SD, Moments, RollingMill};
use super::read::{check_work_limit, read_list, require_positive};
use super::results::{ResultTable, StudyResults, four_digits};
use crate::error::Result;
use crate::plant::table::Table;
use crate::plant::units::Dimension::Number;
use crate::plot::{Panel, Series, SeriesStyle};
use crate::text::round;

/// The number of times after the start at which means and variances are sampled.
const MOMENT_SAMPLES: u32 = 30;

struct RollingStudy {
    mill: RollingMill,
    duration: f64,
    cells: usize,
    /// The mean time between rolling passes, for each run.
    mean_pauses: Vec<f64>,
    /// The standard deviation of the time between passes, as a share of its mean.
    pause_cv: f64,
    workpieces: usize,
    seed: u64,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&[
        "for",
        "thickness",
        "temperature",
        "least_thickness",
        "reduction",
        "softening",
        "ambient",
        "convection",
        "radiation",
        "pauses",
        "pause_cv",
        "pieces",
        "seed",
        "cells",
    ])?;
    let amount = |key| table.require(key, "1")?.non_negative(Number);
    let start = |key: &str, floor: &'static str| {
        let (value, least) = (table.require(key, "{ mean = 200, deviation = 5 }")?, amount(floor)?);
        let given = value.table(format!("`{key}`"))?;
        given.check_allowed_keys(&["mean", "deviation"])?;
        let (mean, deviation) = (require_positive(&given, "mean")?, require_positive(&given, "deviation")?);
        match mean - GRID_HALF_WIDTH_SD * deviation > least {
            true => Ok((mean, deviation)),
            false => Err(value.must_be(format!("above `{floor}` by {GRID_HALF_WIDTH_SD} deviations"))),
        }
    };
    let mill = RollingMill {
        initial_distribution: [start("thickness", "least_thickness")?, start("temperature", "ambient")?],
        min_thickness: amount("least_thickness")?,
        reduction: require_positive(table, "reduction")?,
        softening: require_positive(table, "softening")?,
        ambient: amount("ambient")?,
        convection: amount("convection")?,
        radiation: amount("radiation")?,
    };
    let (span, whole) = (require_positive(table, "for")?, |key, least, most| {
        table.require(key, "200")?.whole_number(least, most).map(|it| it as usize)
    });
    let (cells, pieces, change) =
        (whole("cells", 10, 1000)?, whole("pieces", 2, 1_000_000)?, span * mill.max_decay_rate());
    if change > 30.0 {
        return Err(table.require("for", "")?.must_be(format!(
            "at most {:.3} s with these laws; by then next to nothing is left to change",
            30.0 / mill.max_decay_rate()
        )));
    }
    let pauses = read_list(table, "pauses", "[3, 1]", |value| value.positive(Number))?;
    check_work_limit(table, pauses.iter().map(|pause| 30.0 * pieces as f64 * (span / pause + 50.0 * change)).sum())?;
    check_work_limit(table, 100.0 * (cells as f64).powi(3) * change)?;
    let cv = table.read("pause_cv", |value| value.check_range(value.non_negative(Number)?, 0.0, 5.0))?.unwrap_or(0.0);
    let seed = table.read("seed", |value| value.whole_number(0, u32::MAX.into()))?.unwrap_or(1);
    Ok(Box::new(RollingStudy {
        mill,
        duration: span,
        cells,
        mean_pauses: pauses,
        pause_cv: cv,
        workpieces: pieces,
        seed,
    }))
}

impl Experiment for RollingStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let times: Vec<f64> =
            (0..=MOMENT_SAMPLES).map(|i| self.duration * f64::from(i) / f64::from(MOMENT_SAMPLES)).collect();
        findings.output.report_progress("the fluid limit");
        let mut fluid = FluidLimit::new(&self.mill, self.cells);
        let mut limit = vec![fluid.moments()];
        for _ in 0..MOMENT_SAMPLES {
            fluid.advance(self.duration / f64::from(MOMENT_SAMPLES));
            limit.push(fluid.moments());
        }
        let mut runs: Vec<(Option<f64>, Vec<Moments>)> = vec![(None, limit)];
        for &pause in &self.mean_pauses {
            findings.output.report_progress(&format!("a pass every {pause} s"));
            runs.push((
                Some(pause),
                self.mill.simulate_workpieces((pause, self.pause_cv), self.workpieces, self.seed, &times),
            ));
        }
        let flat = |moments: &Moments| [moments[0].0, moments[0].1, moments[1].0, moments[1].1];
        let panel = |(i, label): (usize, &str)| {
            let series = runs.iter().map(|(pause, moments)| {
                let name = pause.map_or("fluid limit".to_owned(), |pause| format!("a pass every {pause} s"));
                Series::new(
                    name,
                    SeriesStyle::Line,
                    times.iter().zip(moments).map(|(&time, moments)| (time, flat(moments)[i])),
                )
            });
            Panel { label: label.to_owned(), series: series.collect() }
        };
        let labels = ["Mean thickness (mm)", "Its variance (mm²)", "Mean temperature (K)", "Its variance (K²)"];
        findings.write_plot(
            "moments",
            "Steel rolling (simulated)",
            ("t (s)", 0.0..self.duration),
            labels.into_iter().enumerate().map(panel).collect(),
        )?;
        let likely = fluid
            .weighted_states()
            .filter(|state| state.0 > 1e-9)
            .map(|(chance, [g, t])| vec![json!(round(g, 4)), json!(round(t, 3)), four_digits(chance)]);
        findings.write_csv("probability", &["thickness_mm", "temperature_k", "probability"], likely)?;
        let last = |run: usize| flat(&runs[run].1[MOMENT_SAMPLES as usize]);
        let row = |run: usize| {
            let apart = last(run).iter().zip(last(0)).map(|(own, limit)| (own / limit - 1.0).abs()).fold(0.0, f64::max);
            let (name, rest) = match run {
                0 => ("fluid limit", [Value::Null, four_digits(fluid.probabilities.iter().sum::<f64>() - 1.0)]),
                _ => ("workpieces", [json!(round(100.0 * apart, 2)), Value::Null]),
            };
            [&[json!(name), json!(runs[run].0)][..], &last(run).map(|moment| json!(round(moment, 3))), &rest].concat()
        };
        findings.add_table(ResultTable {
            key: "rolling",
            caption: format!(
                "After {} s. Apart: the greatest difference of the four from the fluid limit.",
                self.duration
            ),
            columns: &[
                ("model", "Model"),
                ("pause_s", "Pause (s)"),
                ("thickness_mean", "Thickness (mm)"),
                ("thickness_variance", "Variance"),
                ("temperature_mean", "Temperature (K)"),
                ("temperature_variance", "Variance"),
                ("apart_percent", "Apart (%)"),
                ("probability_error", "Probability gained"),
            ],
            rows: (0..runs.len()).map(row).collect(),
        })
    }
}
