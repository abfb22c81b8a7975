//! Reads the repair crews, and which machines each one looks after.

use super::elements::{UnwiredElement, read_name};
use super::schema;
use super::table::Table;
use crate::error::Result;
use crate::text::{quote, suggest_nearest};

const MAX_CREW_SIZE: u64 = 1_000;

/// People who repair machines, the oldest stop first.
#[derive(Clone, Debug)]
pub(crate) struct Crew {
    pub id: String,
    /// The number of repairs that can go on at once.
    pub size: usize,
}

pub(super) fn read_all(root: &Table) -> Result<Vec<Crew>> {
    let mut crews: Vec<Crew> = Vec::new();
    for table in root.sections("crew")? {
        table.check_schema_keys::<schema::Crew>()?;
        let value = table.require("id", "\"mechanics\"")?;
        let id = read_name(value)?;
        if crews.iter().any(|crew| crew.id == id) {
            return Err(value.error(format!("two crews have the id {}; rename one", quote(&id))));
        }
        let size = table.read("size", |value| value.whole_number(1, MAX_CREW_SIZE))?.unwrap_or(1) as usize;
        crews.push(Crew { id, size });
    }
    Ok(crews)
}

/// Reads each machine's `crew`.
pub(super) fn assign(unwired: &mut [UnwiredElement], crews: &[Crew]) -> Result<()> {
    for UnwiredElement { element, table, .. } in unwired {
        element.crew = table.read("crew", |value| {
            let id = value.text()?;
            crews.iter().position(|crew| crew.id == id).ok_or_else(|| {
                let known = crews.iter().map(|crew| crew.id.as_str());
                let hint = if crews.is_empty() { String::new() } else { format!(" ({})", suggest_nearest(id, known)) };
                value.error(format!("unknown crew {}{hint}; add a [[crew]] with this `id` and its `size`", quote(id)))
            })
        })?;
    }
    Ok(())
}
