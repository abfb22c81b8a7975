//! Numerical experiments from the papers. Each table of a study file describes one experiment, and all tables are read
//! and checked before the first is run.

mod adaptive;
mod belt;
mod density_run;
mod fronts;
mod gas;
mod lanes;
mod model;
mod orders;
mod queues;
mod read;
mod regularised;
pub(crate) mod results;
mod rolling;
#[cfg(test)]
mod tests;

use std::path::Path;

use self::results::StudyResults;
use crate::error::Result;
use crate::plant::read_toml_file;
use crate::plant::table::{SourceFile, Table};

trait Experiment: Sync {
    fn run(&self, findings: &mut StudyResults) -> Result<()>;
}

type ExperimentReader = fn(&Table) -> Result<Box<dyn Experiment>>;

const EXPERIMENTS: &[(&str, ExperimentReader)] = &[
    ("adaptive", adaptive::read),
    ("belt", belt::read),
    ("fronts", fronts::read),
    ("gas", gas::read),
    ("lanes", lanes::read),
    ("orders", orders::read),
    ("queues", queues::read),
    ("regularised", regularised::read),
    ("rolling", rolling::read),
];

pub(crate) struct Study {
    pub title: String,
    pub warnings: Vec<String>,
    experiments: Vec<Box<dyn Experiment>>,
}

impl Study {
    pub fn load(path: &Path) -> Result<Self> {
        let (name, decoded) = (path.display().to_string(), read_toml_file(path, "study file")?);
        let warnings = Vec::from_iter(decoded.is_encoding_guessed.then(|| {
            format!("{name} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8")
        }));
        Ok(Self { warnings, ..Self::parse(&SourceFile { name: &name, text: &decoded.text })? })
    }

    fn parse(source: &SourceFile) -> Result<Self> {
        let document = source.parse()?;
        let root = Table::root(source, "the study file", document.get_ref());
        let names: Vec<&str> = EXPERIMENTS.iter().map(|experiment| experiment.0).collect();
        let mut tables: Vec<_> = EXPERIMENTS.iter().filter_map(|(name, read)| Some((root.get(name)?, read))).collect();
        if tables.is_empty() {
            return Err(
                root.error(format!("this is no study file: it has none of the tables [{}]", names.join("], [")))
            );
        }
        root.check_allowed_keys(&[&["title"], &names[..]].concat())?;
        tables.sort_by_key(|(value, _)| value.offset());
        let experiments = tables.iter().map(|(value, read)| read(&value.table(format!("[{}]", value.key))?));
        Ok(Self {
            title: root.text("title")?.unwrap_or(source.name.to_owned()),
            warnings: Vec::new(),
            experiments: experiments.collect::<Result<_>>()?,
        })
    }

    pub fn run(&self, findings: &mut StudyResults) -> Result<()> {
        // Running inside rayon's pool lets the numerical schemes share their work with its other threads.
        rayon::scope(|_| self.experiments.iter().try_for_each(|experiment| experiment.run(findings)))
    }
}
