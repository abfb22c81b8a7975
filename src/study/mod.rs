//! Numerical experiments from the papers. Each table of a study file is one, and all are read
//! before the first is run.

mod belt;
pub(crate) mod findings;
mod lanes;
mod orders;
mod surfaces;
#[cfg(test)]
mod tests;

use std::path::Path;

use self::findings::Findings;
use crate::error::Result;
use crate::plant::read_text;
use crate::plant::table::{Source, Table, Value};

/// The most items in a list of cases, models, sizes or times.
const MAX_LIST: usize = 24;

trait Experiment: Sync {
    fn run(&self, findings: &mut Findings) -> Result<()>;
}

type Reader = fn(&Table) -> Result<Box<dyn Experiment>>;

const EXPERIMENTS: &[(&str, Reader)] = &[("belt", belt::read), ("lanes", lanes::read), ("orders", orders::read)];

pub(crate) struct Study {
    pub title: String,
    experiments: Vec<Box<dyn Experiment>>,
}

impl Study {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&Source { name: &path.display().to_string(), text: &read_text(path, "study file")?.text })
    }

    fn parse(source: &Source) -> Result<Self> {
        let document = source.parse()?;
        let root = Table::root(source, "the study file", document.get_ref());
        let names: Vec<&str> = EXPERIMENTS.iter().map(|experiment| experiment.0).collect();
        let mut tables: Vec<_> = EXPERIMENTS.iter().filter_map(|(name, read)| Some((root.get(name)?, read))).collect();
        if tables.is_empty() {
            return Err(
                root.error(format!("this is no study file: it has none of the tables [{}]", names.join("], [")))
            );
        }
        root.allow(&[&["title"], &names[..]].concat())?;
        tables.sort_by_key(|(value, _)| value.offset());
        let experiments = tables.iter().map(|(value, read)| read(&value.table(format!("[{}]", value.key))?));
        Ok(Self {
            title: root.text("title")?.unwrap_or(source.name.to_owned()),
            experiments: experiments.collect::<Result<_>>()?,
        })
    }

    pub fn run(&self, findings: &mut Findings) -> Result<()> {
        // On one of rayon's threads, the schemes get help from the others.
        rayon::scope(|_| self.experiments.iter().try_for_each(|experiment| experiment.run(findings)))
    }
}

/// One item or a list of them. `example` is a value for the key, to show when it is missing.
fn list<'a, T>(
    table: &Table<'a>,
    key: &str,
    example: &str,
    read: impl FnMut(Value<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    let value = table.require(key, example)?;
    match value.one_or_many() {
        items if (1..=MAX_LIST).contains(&items.len()) => items.into_iter().map(read).collect(),
        _ => Err(value.must_be(format!("a list of 1 to {MAX_LIST}"))),
    }
}

/// The tables `[[…key]]`, with only these `keys` and a `name` each that no other has.
fn named<'a>(table: &Table<'a>, key: &str, keys: &[&str]) -> Result<Vec<(String, Table<'a>)>> {
    let mut names = Vec::new();
    list(table, key, "[{ name = \"first\" }]", |value| {
        let item = value.table(format!("a {key}"))?;
        item.allow(&[&["name"], keys].concat())?;
        let name = item.require("name", "\"first\"")?;
        if names.contains(&findings::slug(name.text()?)) {
            return Err(name.error(format!("another {key} has this name, or one that gives the same file name")));
        }
        names.push(findings::slug(name.text()?));
        Ok((crate::text::printable(name.text()?), item))
    })
}

/// Refuses a run of more `steps` of single cells than take about an hour.
fn check_work(table: &Table, steps: f64) -> Result<()> {
    const MOST: f64 = 2e11;
    match steps <= MOST {
        true => Ok(()),
        false => {
            Err(table.error(format!("this would take {steps:.1e} steps of single cells, and the limit is {MOST:e}")))
        }
    }
}
