//! Schedules as CSV: a row for each change of a source's rate, and one for each branch of a split.

use std::path::Path;

use super::rows::{DELIMITERS, MAX_TITLE_ROWS, csv_rows, escape_formulas};
use crate::error::{Error, Result};
use crate::plant::units::{Dimension, shares_sum_to_one};
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::scenario::plan::{RateStage, ReleasePlan};
use crate::sim::scenario::schedule::{Schedule, SplitChange};
use crate::text::{self, format_number, normalise_name, quote, round};

pub(crate) const COLUMNS: [&str; 5] = ["from_s", "element", "rate", "to", "share"];

/// Returns a schedule as CSV rows, with cells in the order of [`COLUMNS`].
pub(crate) fn to_rows(plant: &Plant, schedule: &Schedule) -> Vec<Vec<String>> {
    let (name, digits) = (|id| escape_formulas(plant.id(id)), |value, decimals| round(value, decimals).to_string());
    let mut rows = Vec::new();
    for (source, plan) in &schedule.release_plans {
        let row =
            |stage: &RateStage| [digits(stage.from_s, 6), name(*source), digits(stage.rate, 9), "".into(), "".into()];
        rows.extend(plan.0.iter().map(|stage| row(stage).to_vec()));
    }
    for SplitChange { from_s, element, shares } in &schedule.split_changes {
        let row = |(to, &share)| vec![digits(*from_s, 6), name(*element), "".into(), name(to), digits(share, 9)];
        rows.extend(plant.network.successors(*element).zip(shares).map(row));
    }
    rows
}

pub(crate) fn load(plant: &Plant, path: &Path) -> Result<Schedule> {
    let name = path.display().to_string();
    let bytes = std::fs::read(path).map_err(|e| Error::input(format!("cannot read the schedule {name}: {e}")))?;
    parse(plant, &text::decode(&bytes, plant.input.encoding).text)
        .map_err(|(line, cause)| Error::input(format!("{name}:{line}: {cause}")))
}

/// One row of a schedule. `value` is a source's rate, or, with a `branch`, the share of the successor with that index.
struct ScheduleRow {
    line: usize,
    from_s: f64,
    element: ElementId,
    branch: Option<usize>,
    value: f64,
}

/// Parses a schedule from CSV text. The error is the line number and the reason.
pub(crate) fn parse(plant: &Plant, text: &str) -> Result<Schedule, (usize, String)> {
    let mut headers = DELIMITERS.into_iter().flat_map(|delimiter| {
        let places =
            |row: csv::StringRecord| COLUMNS.map(|name| row.iter().position(|cell| normalise_name(cell) == name));
        csv_rows(text, delimiter).take(MAX_TITLE_ROWS).map(move |(line, row)| (delimiter, line, places(row)))
    });
    let (delimiter, header, places) = (headers.find(|(.., places)| places[0].and(places[1]).is_some()))
        .ok_or((1, "a schedule needs the columns from_s and element, with rate, or with to and share".to_owned()))?;
    let mut all = Vec::new();
    for (line, row) in csv_rows(text, delimiter).filter(|(line, _)| *line > header) {
        let cells = places.map(|place| place.and_then(|place| row.get(place)).unwrap_or(""));
        if cells.iter().any(|cell| !cell.is_empty()) {
            all.push(read_row(plant, line, cells, delimiter).map_err(|cause| (line, cause))?);
        }
    }
    if all.is_empty() {
        return Err((header, "the schedule has no rows".to_owned()));
    }
    all.sort_by(|a, b| a.from_s.total_cmp(&b.from_s).then((a.element, a.branch).cmp(&(b.element, b.branch))));
    let mut schedule = Schedule::default();
    for group in
        all.chunk_by(|a, b| (a.from_s, a.element, a.branch.is_some()) == (b.from_s, b.element, b.branch.is_some()))
    {
        let ScheduleRow { line, from_s, element, branch, value } = group[0];
        if let Some([first, second]) = group.array_windows().find(|[a, b]| a.branch == b.branch && a.value != b.value) {
            return Err((second.line, format!("line {} gives another value for the same time", first.line)));
        }
        if branch.is_none() {
            if !schedule.release_plans.iter().any(|(source, _)| *source == element) {
                schedule.release_plans.push((element, ReleasePlan::constant(plant.elements[element].rate)));
            }
            let plans = schedule.release_plans.iter_mut().filter(|(source, _)| *source == element);
            for (_, ReleasePlan(stages)) in plans {
                stages.pop_if(|stage| stage.from_s == from_s);
                stages.push(RateStage { from_s, rate: value });
            }
            continue;
        }
        let share = |branch| group.iter().find(|row| row.branch == Some(branch)).map_or(0.0, |row| row.value);
        let shares: Vec<f64> = (0..plant.network.nodes[element].out_edges.len()).map(share).collect();
        let sum: f64 = shares.iter().sum();
        if !shares_sum_to_one(sum) {
            let (id, from_s, sum) = (plant.id(element), format_number(from_s), format_number(sum));
            return Err((line, format!("the shares of `{id}` from {from_s} s sum to {sum}, but must sum to 1")));
        }
        schedule.split_changes.push(SplitChange {
            from_s,
            element,
            shares: shares.iter().map(|share| share / sum).collect(),
        });
    }
    Ok(schedule)
}

fn read_row(plant: &Plant, line: usize, cells: [&str; 5], delimiter: u8) -> Result<ScheduleRow, String> {
    let [from, element, rate, to, share] = cells;
    let find =
        |id: &str| plant.find(id).or_else(|cause| plant.find(id.strip_prefix('\'').unwrap_or(id)).or(Err(cause)));
    let amount = |column: &str, cell: &str, dimension: Dimension| {
        // In a semicolon-separated file, a comma is a decimal mark even before three digits.
        let cell = if delimiter == b';' && !cell.contains('.') { cell.replace(',', ".") } else { cell.to_owned() };
        match dimension.parse(&cell).map_err(|cause| format!("{column}: {cause}"))? {
            amount @ 0.0..1e15 => Ok(amount),
            _ => Err(format!("{column}: {} is out of range", quote(&cell))),
        }
    };
    let (from_s, element) = (amount("from_s", from, Dimension::Duration)?, find(element)?);
    let (branch, value) = match (rate, to, share) {
        ("", "", _) | ("", _, "") => return Err("a row needs a rate, or to and share".to_owned()),
        ("", ..) => {
            let to = find(to)?;
            let branch = plant.network.successors(element).position(|next| next == to);
            let cause = || format!("`{}` does not lead to `{}`", plant.id(element), plant.id(to));
            (Some(branch.ok_or_else(cause)?), amount("share", share, Dimension::Share)?)
        }
        (_, "", "") if plant.elements[element].kind == Kind::Source => (None, amount("rate", rate, Dimension::Rate)?),
        (_, "", "") => return Err(format!("only a source takes a rate, and `{}` is none", plant.id(element))),
        _ => return Err("give a rate and a share in rows of their own".to_owned()),
    };
    Ok(ScheduleRow { line, from_s, element, branch, value })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::plant;

    fn fork() -> Plant {
        plant("source in rate = 4; to = ['=a', 'b']; split = 'overflow'\n sink =a\n sink b")
    }

    #[test]
    fn a_schedule_reads_the_same_however_it_was_saved() {
        let (plant, id) = (fork(), ElementId(0));
        let schedule = Schedule {
            release_plans: vec![(
                id,
                ReleasePlan(vec![RateStage { from_s: 0.0, rate: 4.0 }, RateStage { from_s: 90.0, rate: 1.125 }]),
            )],
            split_changes: vec![SplitChange { from_s: 60.0, element: id, shares: vec![0.25, 0.75] }],
        };
        let rows: Vec<String> = to_rows(&plant, &schedule).iter().map(|row| row.join(",")).collect();
        assert_eq!(rows[2], "60,in,,'=a,0.25");
        let by_hand = "Plan\n\nElement;From s;To;Share;Rate\nIN;1,5 min;;;1,125\n;;;;\nin;60;b;75 %\nin;60;=a;0,25";
        for text in [&format!("{}\n{}", COLUMNS.join(","), rows.join("\n")), by_hand] {
            assert_eq!(parse(&plant, text).unwrap(), schedule);
        }
    }

    #[test]
    fn a_bad_schedule_names_the_line_and_the_cause() {
        for (rows, line, cause) in [
            ("0,in,,b,0.5", 2, "sum to 0.5"),
            ("0,in,1\n5,b,1", 3, "only a source"),
            ("0,in,1\n0,in,2", 3, "line 2 gives another"),
            ("0,b,,in,1", 2, "does not lead to"),
            ("-1,in,1", 2, "out of range"),
            ("0,im,1", 2, "`in`"),
            ("", 1, "no rows"),
        ] {
            let error = parse(&fork(), &format!("{}\n{rows}", COLUMNS.join(","))).unwrap_err();
            assert!(error.0 == line && error.1.contains(cause), "{error:?}");
        }
    }
}
