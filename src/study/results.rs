//! The results of a study: tables of figures, and CSV, SVG and VTK files.

use std::ops::Range;
use std::time::Instant;

use serde_json::{Map, Value};

use crate::error::Result;
use crate::feed::{csv_cell, escape_formulas, to_csv};
use crate::plot::{Axis, Chart, Panel};
use crate::text::{round, round_significant};

pub(crate) struct ResultTable {
    /// The table's key in the JSON output, and the name of its CSV file.
    pub key: &'static str,
    pub caption: String,
    /// Each column's name in JSON and CSV, and its printed heading.
    pub columns: &'static [(&'static str, &'static str)],
    pub rows: Vec<Vec<Value>>,
}

/// Where a study's files and progress go.
pub(crate) trait StudyOutput: Send {
    fn write_file(&mut self, name: &str, content: &str) -> Result<()>;
    fn report_progress(&mut self, what: &str);
}

pub(crate) struct StudyResults<'a> {
    pub tables: Vec<ResultTable>,
    pub output: &'a mut dyn StudyOutput,
}

/// A measured number as JSON, rounded to four significant digits.
pub(super) fn four_digits(value: f64) -> Value {
    round_significant(value, 4).into()
}

/// The order of convergence between the `coarser` run's error and mesh size and this run's, which then replace them.
pub(super) fn convergence_order(coarser: &mut Option<(f64, f64)>, error: f64, size: f64) -> Value {
    let coarser = coarser.replace((error, size)).filter(|coarser| coarser.0.min(error) > 1e-13);
    coarser.map(|coarser| round(libm::log(coarser.0 / error) / libm::log(coarser.1 / size), 2)).into()
}

/// Runs `work`, and returns its result with the seconds that it took.
pub(super) fn timed<T>(work: impl FnOnce() -> T) -> (T, Value) {
    let began = Instant::now();
    (work(), round(began.elapsed().as_secs_f64(), 4).into())
}

/// Turns a name into a short lower-case form that is safe in a file name.
pub(super) fn slug(name: &str) -> String {
    let words: Vec<&str> =
        name.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    words.join("-").to_lowercase().chars().take(30).collect()
}

impl ResultTable {
    pub fn to_json(&self) -> Value {
        let keys = || self.columns.iter().map(|column| column.0.to_owned());
        self.rows.iter().map(|row| keys().zip(row.iter().cloned()).collect::<Map<_, _>>()).collect()
    }
}

impl StudyResults<'_> {
    pub(super) fn add_table(&mut self, figures: ResultTable) -> Result<()> {
        let header: Vec<&str> = figures.columns.iter().map(|column| column.0).collect();
        self.write_csv(figures.key, &header, figures.rows.iter().cloned())?;
        self.tables.push(figures);
        Ok(())
    }

    /// Writes `panels` as a plot, and all their points as CSV.
    pub(super) fn write_plot(
        &mut self,
        name: &str,
        title: &str,
        (axis, range): (&str, Range<f64>),
        panels: Vec<Panel>,
    ) -> Result<()> {
        let series = panels.iter().flat_map(|panel| panel.series.iter().map(move |series| (panel, series)));
        let rows = series.flat_map(|(panel, series)| {
            series.points.iter().map(|&(x, y)| {
                vec![
                    (&*panel.label).into(),
                    (&*series.name).into(),
                    round_significant(x, 9).into(),
                    round_significant(y, 9).into(),
                ]
            })
        });
        self.write_csv(name, &["quantity", "series", axis, "value"], rows)?;
        let chart = Chart {
            title: title.to_owned(),
            axis: Axis::Numeric(axis.to_owned(), range),
            planned_stops: Vec::new(),
            panels,
        };
        self.output.write_file(&format!("{name}.svg"), &chart.to_svg()?)
    }

    pub(super) fn write_csv(
        &mut self,
        name: &str,
        header: &[&str],
        rows: impl Iterator<Item = Vec<Value>>,
    ) -> Result<()> {
        let header: Vec<String> = header.iter().map(|name| escape_formulas(name)).collect();
        let text = to_csv([header].into_iter().chain(rows.map(|row| row.iter().map(csv_cell).collect())))?;
        self.output.write_file(&format!("{name}.csv"), &text)
    }
}
