//! Writes learned parameters into a plant file, and keeps the file's comments and layout.

use indexmap::IndexMap;
use toml_edit::{DocumentMut, InlineTable, Item, TableLike, Value};

use crate::error::{Error, Result};
use crate::plant::units::{Dimension, split_unit};
use crate::plant::{Element, Kind, Plant};
use crate::text::{format_count, round};
use crate::twin::estimate::learned_report::{LearnedCycle, LearnedReport, LearnedStops};

/// With at least this many stops, the measured distribution of repair times is written in place of a lognormal one.
const MIN_STOPS_FOR_REPAIR_SHAPE: u64 = 30;

/// One element's table in the plant file. An inline table cannot hold comments.
struct ElementTable<'a> {
    table: &'a mut dyn TableLike,
    allows_comments: bool,
}

pub(crate) fn rewrite_plant_file(
    plant: &Plant,
    text: &str,
    learned: &IndexMap<String, LearnedReport>,
) -> Result<String> {
    let mut document: DocumentMut = text.parse().map_err(Error::failure)?;
    for (id, learned) in plant.ids().filter_map(|id| Some((id, learned.get(plant.id(id))?))) {
        let element = &plant.elements[id];
        let tables: Vec<ElementTable> = match document.get_mut(element.kind.name()) {
            Some(Item::ArrayOfTables(tables)) => {
                tables.iter_mut().map(|table| ElementTable { table, allows_comments: true }).collect()
            }
            Some(Item::Value(Value::Array(items))) => items
                .iter_mut()
                .filter_map(Value::as_inline_table_mut)
                .map(|table| ElementTable { table, allows_comments: false })
                .collect(),
            _ => Vec::new(),
        };
        let is_it = |entry: &ElementTable| entry.table.get("id").and_then(Item::as_str) == Some(&element.id);
        let Some(mut entry) = tables.into_iter().find(is_it) else { continue };
        learned
            .cycle
            .as_ref()
            .inspect(|pace| entry.set_cycle_parameters(pace, element.rate / element.stations(), element.kind));
        learned.stops.as_ref().inspect(|stops| entry.set_failure_parameters(stops));
        entry.set_belt_parameters(element, plant.link(id).capacity, learned);
        if let Some(shares) = &learned.split {
            let mut shares: Vec<f64> = shares.iter().map(|&share| round(share, 3)).collect();
            let largest = (0..shares.len()).max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap_or(0);
            shares[largest] = round(shares[largest] + 1.0 - shares.iter().sum::<f64>(), 3);
            entry.set("split", shares.into_iter().collect(), "the counters");
        }
        learned.split_by.as_ref().inspect(|split_by| entry.set("split_by", split_by.as_str().into(), "the counters"));
    }
    let text = document.to_string();
    Plant::from_toml(&text)
        .map(|_| text)
        .map_err(|error| Error::failure(format!("the learned values make no valid plant: {error}")))
}

/// Warnings that name the machines whose rate or stop statistics could not be learned.
pub(crate) fn unlearned_warnings(plant: &Plant, learned: &IndexMap<String, LearnedReport>) -> Vec<String> {
    let lacking = |has: fn(&LearnedReport) -> bool, what: &str, why: &str| {
        let ids = plant.of_kind(Kind::Machine).map(|id| plant.id(id));
        let ids: Vec<&str> = ids.filter(|id| !learned.get(*id).is_some_and(has)).collect();
        (!ids.is_empty()).then(|| format!("the {what} of {} could not be learned: {why}", ids.join(", ")))
    };
    let pace = lacking(
        |learned| learned.cycle.is_some(),
        "rate",
        "that takes counts while parts wait before a machine and there is room after it",
    );
    pace.into_iter().chain(lacking(|learned| learned.stops.is_some(), "stops", "the log has too few")).collect()
}

/// Rounds to four significant digits, or to a whole number from 10 000 on.
fn round_to_four_digits(value: f64) -> f64 {
    round(value, 3 - value.abs().max(1e-9).log10().floor().min(3.0) as i32)
}

impl ElementTable<'_> {
    /// Sets `key` to `value`, with a comment that gives the `source` it was learned from and the old value.
    fn set(&mut self, key: &str, mut value: Value, source: &str) {
        let old = self.table.get(key).and_then(Item::as_value);
        let was = old.map(|old| old.clone().decorated("", "").to_string());
        if was.as_ref() == Some(&value.to_string()) {
            return;
        }
        let was =
            was.filter(|was| was.len() < 40 && !was.contains('\n')).map_or(String::new(), |was| format!(", was {was}"));
        let own = old.and_then(|old| old.decor().suffix()?.as_str()).unwrap_or("").to_owned();
        // Replace the comment from an earlier calibration, but keep the user's own comment.
        let own = own.split("  # learned from").next().unwrap_or("").trim_end();
        if self.allows_comments {
            value.decor_mut().set_suffix(format!("{own}  # learned from {source}{was}"));
        }
        match self.table.get_mut(key) {
            Some(item) => *item = value.into(),
            None => drop(self.table.insert(key, value.into())),
        }
    }

    /// Sets `key` to a quantity, in the unit that the file already uses for it, or else in SI units.
    fn set_quantity(&mut self, key: &str, dimension: Dimension, value: f64, source: &str) {
        let unit = self.table.get(key).and_then(Item::as_str).and_then(|old| {
            let unit = split_unit(old).1;
            Some((unit.to_owned(), dimension.parse(&format!("1{unit}")).ok()?))
        });
        let is_new = self.table.get(key).is_none();
        let value = match unit.or(is_new.then(|| (" s".to_owned(), 1.0))) {
            Some((unit, factor)) => format!("{}{unit}", round_to_four_digits(value / factor)).into(),
            None => round_to_four_digits(value).into(),
        };
        self.set(key, value, source);
    }

    fn set_cycle_parameters(&mut self, pace: &LearnedCycle, given: f64, kind: Kind) {
        let source = format_count(pace.cycles, "cycle");
        match self.table.contains_key("cycle") {
            _ if pace.rate == round(given, 6) => {}
            true => self.set_quantity("cycle", Dimension::Duration, pace.cycle_s, &source),
            false => self.set_quantity("rate", Dimension::Rate, pace.rate, &source),
        }
        if kind == Kind::Machine && (pace.cycle_cv > 0.0 || self.table.contains_key("cycle_cv")) {
            self.set("cycle_cv", pace.cycle_cv.min(2.0).into(), &source);
        }
    }

    /// Sets a belt's travel time and capacity, by way of its speed and pitch where the file gives those.
    fn set_belt_parameters(&mut self, element: &Element, given_capacity: f64, learned: &LearnedReport) {
        let source = "the counters";
        match (learned.travel_s, element.length_m.filter(|_| self.table.contains_key("speed"))) {
            (Some(travel_s), Some(length_m)) => {
                self.set_quantity("speed", Dimension::Speed, length_m / travel_s, source)
            }
            (Some(travel_s), None) => self.set_quantity("travel", Dimension::Duration, travel_s, source),
            (None, _) => {}
        }
        // The file's `initial` parts must still fit.
        match (
            learned.capacity.filter(|&capacity| capacity >= element.initial),
            element.pitch_m.filter(|_| self.table.contains_key("pitch")),
        ) {
            (Some(capacity), Some(pitch_m)) => {
                self.set_quantity("pitch", Dimension::Length, pitch_m * given_capacity / capacity, source)
            }
            (Some(capacity), None) => self.set("capacity", (capacity.round() as i64).into(), source),
            (None, _) => {}
        }
    }

    fn set_failure_parameters(&mut self, stops: &LearnedStops) {
        let source = format_count(stops.stops, "stop");
        stops.mtbf_s.inspect(|&mtbf_s| self.set_quantity("mtbf", Dimension::Duration, mtbf_s, &source));
        if stops.stops < 2 {
            return;
        }
        self.set_quantity("mttr", Dimension::Duration, stops.mttr_s, &source);
        if stops.stops >= MIN_STOPS_FOR_REPAIR_SHAPE || self.table.contains_key("repair_shape") {
            let shape: InlineTable =
                stops.repair_s.iter().map(|(share, &time_s)| (share, round_to_four_digits(time_s.max(1e-3)))).collect();
            self.table.remove("repair_cv");
            self.set("repair_shape", shape.into(), &source);
        } else {
            self.set("repair_cv", round(stops.repair_cv, 2).into(), &source);
        }
    }
}
