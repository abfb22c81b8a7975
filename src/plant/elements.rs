//! Reads each element's own keys. How elements join is in `wiring`.

use std::collections::HashMap;
use std::sync::Arc;

use super::cache::SurfaceCache;
use super::table::{Table, Value};
use super::units::Dimension::{Duration, Length, Parts, Rate, Share, Speed};
use super::{Element, Kind, machine, schema, surface};
use crate::error::Result;
use crate::model::UNLIMITED;
use crate::model::discrete::role::ModelChoice;
use crate::model::flow::link::Link;
use crate::model::reliability::cycle_law::CycleLaw;
use crate::text::format_number;

/// The largest capacity of an element with travel time that is modelled with whole parts.
const MAX_DISCRETE_CAPACITY: f64 = 100_000.0;
/// The highest rate of an element that is modelled with whole parts.
const MAX_DISCRETE_PARTS_PER_S: f64 = 10_000.0;
const MAX_ELEMENTS: usize = 5_000;
const MAX_MAP_POSITION: u64 = 500;

/// An element that is not yet joined to others. Its link's travel time is set once the time step is known.
pub(super) struct UnwiredElement<'a> {
    pub element: Element,
    pub link: Link,
    pub model_choice: ModelChoice,
    pub table: Table<'a>,
}

pub(super) fn read_all<'a>(root: &Table<'a>, cache: &SurfaceCache) -> Result<Vec<UnwiredElement<'a>>> {
    let mut tables = Vec::new();
    for kind in [Kind::Source, Kind::Conveyor, Kind::Machine, Kind::Buffer, Kind::Surface, Kind::Sink] {
        tables.extend(root.sections(kind.name())?.into_iter().map(|table| (kind, table)));
    }
    if tables.is_empty() {
        return Err(root.error("the plant has no elements; add a [[source]], a [[machine]] and a [[sink]]"));
    }
    tables.sort_by_key(|(_, table)| table.offset());
    if let Some((_, table)) = tables.get(MAX_ELEMENTS) {
        let count = tables.len();
        return Err(table.error(format!(
            "the plant has {count} elements, and the limit is {MAX_ELEMENTS}; make it several plants"
        )));
    }
    let unwired = tables.into_iter().map(|(kind, table)| read(kind, table, cache)).collect::<Result<Vec<_>>>()?;
    check_positions_unique(&unwired).map(|()| unwired)
}

/// Reads a plant's name or an element's id, which must be valid as one level of an MQTT topic.
pub(super) fn read_name(value: Value) -> Result<String> {
    // Brokers drop a client that has one of Unicode's noncharacters in a topic.
    let is_unfit = |c: char| matches!(u32::from(c), 0xfffd | 0xfdd0..=0xfdef) || u32::from(c) & 0xfffe == 0xfffe;
    let name = value.text()?;
    if name.is_empty() || name.len() > 200 || name.trim() != name {
        Err(value.must_be("1 to 200 bytes long, with no space at either end"))
    } else if name.contains(['/', '+', '#']) || name.contains(char::is_control) {
        Err(value.must_be("free of /, +, # and control characters, because it is part of an MQTT topic"))
    } else if name.contains(is_unfit) {
        Err(value.error("this text is not valid UTF-8; save the file as UTF-8"))
    } else {
        Ok(name.to_owned())
    }
}

fn check_element_keys(kind: Kind, table: &Table) -> Result<()> {
    match kind {
        Kind::Source => table.check_schema_keys::<schema::Source>(),
        Kind::Conveyor => table.check_schema_keys::<schema::Conveyor>(),
        Kind::Machine => table.check_schema_keys::<schema::Machine>(),
        Kind::Buffer => table.check_schema_keys::<schema::Buffer>(),
        Kind::Surface => table.check_schema_keys::<schema::Surface>(),
        Kind::Sink => table.check_schema_keys::<schema::Sink>(),
    }
}

fn read_position(value: Value) -> Result<[u16; 2]> {
    let wanted = || value.must_be(format!("[column, row], each a whole number from 1 to {MAX_MAP_POSITION}"));
    let place = |item: &Value| item.whole_number(1, MAX_MAP_POSITION).map(|place| place as u16).map_err(|_| wanted());
    match value.list().as_deref() {
        Some([column, row]) => Ok([place(column)?, place(row)?]),
        _ => Err(wanted()),
    }
}

fn read_split_by(table: &Table, value: Value) -> Result<&'static str> {
    match table.get("split").and_then(|split| split.list()) {
        Some(_) => value.choice(&["turns", "chance"]),
        None => Err(value.error("`split_by` needs a `split` with shares, such as split = [0.6, 0.4]")),
    }
}

fn check_positions_unique(unwired: &[UnwiredElement]) -> Result<()> {
    let mut taken = HashMap::new();
    for UnwiredElement { element, table, .. } in unwired {
        if let Some(other) = element.position.and_then(|position| taken.insert(position, &element.id)) {
            return Err(table.require("position", "")?.error(format!("`{other}` has this position already")));
        }
    }
    Ok(())
}

fn read<'a>(kind: Kind, table: Table<'a>, cache: &SurfaceCache) -> Result<UnwiredElement<'a>> {
    check_element_keys(kind, &table)?;
    let mut element = Element {
        id: read_name(table.require("id", "\"filler\"")?)?,
        kind,
        rate: UNLIMITED,
        max_rate: None,
        travel_s: 0.0,
        length_m: None,
        pitch_m: None,
        initial: table.non_negative("initial", Parts)?.unwrap_or(0.0),
        has_initial: table.get("initial").is_some(),
        initial_area: table.read("initial_area", |value| value.polygon())?,
        cycle_cv: 0.0,
        mtbf_s: None,
        repair: None,
        restart_delay_s: 0.0,
        cycle_law: CycleLaw::default(),
        parallel: None,
        batch: None,
        speed_rules: Vec::new(),
        crew: None,
        splits_by_chance: table.read("split_by", |value| read_split_by(&table, value))? == Some("chance"),
        position: table.read("position", read_position)?,
    };
    let mut model_choice = ModelChoice::FollowNeighbours;
    let link = match kind {
        Kind::Source => read_source(&table, &mut element)?,
        Kind::Conveyor => read_conveyor(&table, &mut element, &mut model_choice)?,
        Kind::Surface => read_surface(&table, &mut element, &mut model_choice, cache)?,
        Kind::Machine => machine::read(&table, &mut element, &mut model_choice)?,
        Kind::Buffer => Link::new(0.0, table.non_negative("capacity", Parts)?.unwrap_or(UNLIMITED)),
        Kind::Sink => {
            element.rate = table.non_negative("rate", Rate)?.unwrap_or(UNLIMITED);
            Link::new(0.0, 0.0)
        }
    };
    if let Some(initial) = table.get("initial").filter(|_| element.initial > link.capacity) {
        let limit = if kind == Kind::Machine { "`holds`" } else { "the capacity" };
        return Err(initial.must_be(format!("at most {limit}, which is {}", format_number(link.capacity))));
    }
    let is_countable = [element.initial, link.capacity].iter().all(|parts| parts.fract() == 0.0)
        && (element.rate == UNLIMITED || element.max_rate.unwrap_or(element.rate) <= MAX_DISCRETE_PARTS_PER_S)
        && (element.travel_s == 0.0 || link.capacity <= MAX_DISCRETE_CAPACITY);
    match (&model_choice, table.get("initial")) {
        (ModelChoice::Flow, _) => {}
        _ if is_countable || kind == Kind::Surface && element.initial.fract() == 0.0 => {}
        (ModelChoice::FollowNeighbours, _) => model_choice = ModelChoice::Flow,
        (_, Some(initial)) if element.initial.fract() != 0.0 => return Err(initial.must_be("a whole number of parts")),
        _ => {
            return Err(table.error(format!(
                "single parts can be followed up to a capacity of {MAX_DISCRETE_CAPACITY} and {MAX_DISCRETE_PARTS_PER_S} a second; use a conveyor with the \"flow\" model"
            )));
        }
    }
    Ok(UnwiredElement { element, link, model_choice, table })
}

/// Fails if both keys are given.
pub(super) fn forbid_both_keys(table: &Table, one: &str, other: &str) -> Result<()> {
    match (table.get(one), table.get(other)) {
        (Some(_), Some(value)) => Err(value.error(format!("give `{one}` or `{other}`, not both"))),
        _ => Ok(()),
    }
}

/// Fails if `key` is given without `needed`.
pub(super) fn check_key_dependency(table: &Table, key: &str, needed: &str) -> Result<()> {
    match (table.get(key), table.get(needed)) {
        (Some(value), None) => Err(value.error(format!("`{key}` needs `{needed}` as well"))),
        _ => Ok(()),
    }
}

fn read_source(table: &Table, element: &mut Element) -> Result<Link> {
    element.rate = table.require("rate", "\"600/min\"")?.non_negative(Rate)?;
    element.max_rate = table.read("max_rate", |value| match value.non_negative(Rate)? {
        max_rate if max_rate < element.rate => Err(value.must_be("at least `rate`")),
        max_rate => Ok(max_rate),
    })?;
    Ok(Link { is_source: true, ..Link::new(0.0, 0.0) })
}

fn read_conveyor(table: &Table, element: &mut Element, model_choice: &mut ModelChoice) -> Result<Link> {
    let has_parts = table.read("model", |value| value.choice(&["flow", "parts"]))? == Some("parts");
    *model_choice = if has_parts { ModelChoice::Parts } else { ModelChoice::Flow };
    forbid_both_keys(table, "speed", "travel")?;
    forbid_both_keys(table, "capacity", "pitch")?;
    for (key, needed) in [("speed", "length"), ("pitch", "length"), ("lanes", "pitch")] {
        check_key_dependency(table, key, needed)?;
    }
    element.length_m = table.positive("length", Length)?;
    let by_speed = element.length_m.zip(table.positive("speed", Speed)?).map(|(length, speed)| length / speed);
    element.travel_s = (table.positive("travel", Duration)?.or(by_speed))
        .ok_or_else(|| table.error("a conveyor needs `length` with `speed`, or `travel`"))?;
    let lanes = table.read("lanes", |value| value.whole_number(1, 10_000))?.unwrap_or(1) as f64;
    let by_pitch = element.length_m.zip(table.positive("pitch", Length)?).map(|(length, pitch)| {
        // 0.7 / 0.1 is a hair under 7 in binary, which would refuse `initial = 7`.
        let capacity = lanes * length / pitch;
        if (capacity - capacity.round()).abs() < 1e-9 * capacity { capacity.round() } else { capacity }
    });
    let capacity = (table.positive("capacity", Parts)?.or(by_pitch))
        .ok_or_else(|| table.error("a conveyor needs `capacity`, or `pitch` with `length`"))?;
    if has_parts && capacity < 1.0 {
        return Err(table.error("this conveyor has no room for a whole part; a `pitch` without a unit is in metres"));
    }
    let capacity = if has_parts { capacity.floor() } else { capacity };
    element.rate = capacity / element.travel_s;
    element.pitch_m = element.length_m.map(|length_m| lanes * length_m / capacity);
    Ok(Link {
        non_accumulating: !table.read("accumulates", |value| value.boolean())?.unwrap_or(true),
        ..link_with_back_up_sensor(table, capacity)?
    })
}

/// Reads and measures a surface. Its rate, travel time and capacity are those of its surrogate link.
fn read_surface(
    table: &Table,
    element: &mut Element,
    model_choice: &mut ModelChoice,
    cache: &SurfaceCache,
) -> Result<Link> {
    check_key_dependency(table, "initial_area", "initial")?;
    let surface = surface::read(table, cache)?;
    let (measured, (low, high)) = (surface.measured, surface.layout.design.outline.bounds());
    (element.rate, element.travel_s, element.length_m) = (measured.rate, measured.travel_s, Some(high.x - low.x));
    let positions = element.initial_area.as_ref().map(|area| surface.layout.packing_capacity(Some(area)));
    if let Some(positions) = positions.filter(|&positions| (positions as f64) < element.initial) {
        return Err(table
            .require("initial", "")?
            .must_be(format!("at most {positions}, which is what fits into `initial_area`")));
    }
    *model_choice = ModelChoice::Surface(Arc::new(surface));
    Ok(Link {
        entry_rate_factor: measured.entry_rate / measured.rate,
        ..link_with_back_up_sensor(table, measured.capacity)?
    })
}

/// A link whose stop and restart levels are those of the back-up sensor (`stop_at`, `restart_at`) in `table`.
fn link_with_back_up_sensor(table: &Table, capacity: f64) -> Result<Link> {
    let stop_at = table.positive("stop_at", Share)?.unwrap_or(1.0);
    let restart_at = table.read("restart_at", |value| match value.non_negative(Share)? {
        restart_at if restart_at > stop_at => Err(value.must_be("at most `stop_at`")),
        restart_at => Ok(restart_at),
    })?;
    Ok(Link {
        stop_level: stop_at * capacity,
        restart_level: restart_at.unwrap_or(stop_at) * capacity,
        ..Link::new(0.0, capacity)
    })
}
