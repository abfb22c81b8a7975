//! Speed control: rules that set a machine's rate by the level of a conveyor or buffer.

use std::collections::HashMap;

use serde::Serialize;

use super::elements::{UnwiredElement, forbid_both_keys};
use super::table::{Table, Value};
use super::units::Dimension::{Rate, Share};
use super::{Element, ElementId, schema, unknown_element_message};
use crate::error::Result;
use crate::model::simd::Lanes;
use crate::model::{NEGLIGIBLE_PARTS, is_limited};

/// A rule that is this many times faster than its machine is taken for a mistake of units.
const MAX_SPEED_FACTOR: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct SpeedRule {
    /// The conveyor, buffer or surface whose level is watched.
    pub store: ElementId,
    /// Whether the rule begins as the level rises, as opposed to as it falls.
    pub is_above: bool,
    /// The levels at which the rule begins and ends, as shares of the store's capacity.
    pub begin_share: f64,
    pub end_share: f64,
    /// The rate of all the machine's stations together while the rule is active.
    pub rate: f64,
}

impl SpeedRule {
    /// Returns 1 in the runs where the rule is active at this `level`, given 1 in those where it `was_active`.
    #[inline(always)]
    pub fn active_mask<const L: usize>(&self, level: Lanes<L>, capacity: f64, was_active: Lanes<L>) -> Lanes<L> {
        let past = |share: f64| (level - share * capacity) * if self.is_above { 1.0 } else { -1.0 };
        let stays = past(self.end_share).if_below(NEGLIGIBLE_PARTS, 0.0, was_active);
        past(self.begin_share).if_below(-NEGLIGIBLE_PARTS, stays, 1.0)
    }
}

/// Reads each machine's `speeds`.
pub(super) fn read_all(unwired: &mut [UnwiredElement], by_id: &HashMap<String, ElementId>) -> Result<()> {
    for machine in 0..unwired.len() {
        let Some(rules) = unwired[machine].table.get("speeds") else { continue };
        let element = &unwired[machine].element;
        let read = |item: &Value| read_rule(&item.table("a rule of `speeds`".to_owned())?, element, unwired, by_id);
        unwired[machine].element.speed_rules = rules.one_or_many().iter().map(read).collect::<Result<_>>()?;
    }
    Ok(())
}

fn read_rule(
    table: &Table,
    machine: &Element,
    unwired: &[UnwiredElement],
    by_id: &HashMap<String, ElementId>,
) -> Result<SpeedRule> {
    table.check_schema_keys::<schema::SpeedRule>()?;
    forbid_both_keys(table, "above", "below")?;
    let when = table.require("when", "\"belt\"")?;
    let (id, elements) = (when.text()?, unwired.iter().map(|unwired_element| &unwired_element.element));
    let store = *by_id.get(id).ok_or_else(|| when.error(unknown_element_message(id, elements)))?;
    let capacity = unwired[store.0].link.capacity;
    if !unwired[store.0].element.kind.stores_parts() || capacity == 0.0 || !is_limited(capacity) {
        return Err(when.must_be("a conveyor, a surface, or a buffer with a `capacity`"));
    }
    let above = table.non_negative("above", Share)?;
    let begin_share = (above.or(table.non_negative("below", Share)?))
        .ok_or_else(|| table.error("a rule of `speeds` needs `above` or `below`, as in above = \"80 %\""))?;
    let end_share = table.read("until", |value| match value.non_negative(Share)? {
        until if above.is_some() && until > begin_share => Err(value.must_be("at most `above`")),
        until if above.is_none() && until < begin_share => Err(value.must_be("at least `below`")),
        until => Ok(until),
    })?;
    let value = table.require("rate", "\"400/min\"")?;
    let rate = value.non_negative(Rate)? * machine.stations();
    if rate > MAX_SPEED_FACTOR * machine.rate {
        return Err(value.must_be(format!(
            "at most {MAX_SPEED_FACTOR} times the machine's own; a bare number is in parts a second"
        )));
    }
    Ok(SpeedRule { store, is_above: above.is_some(), begin_share, end_share: end_share.unwrap_or(begin_share), rate })
}
