//! `tailback init`

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::{print, print_json};
use crate::error::{Error, Result};

const STARTER: &str = include_str!("../../config/starter.toml");

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file to write, or - for standard output. An existing one is never replaced
    #[arg(default_value = "plant.toml")]
    file: PathBuf,
}

pub(super) fn run(Args { file }: &Args, json: bool) -> Result<()> {
    if file == Path::new("-") {
        return if json { print_json(&json!({"toml": STARTER})) } else { print(STARTER.trim_end()) };
    }
    let file = if file.is_dir() { &file.join("plant.toml") } else { file };
    let name = file.display().to_string();
    std::fs::File::create_new(file).and_then(|mut file| file.write_all(STARTER.as_bytes())).map_err(
        |error| match error.kind() {
            ErrorKind::AlreadyExists => Error::input(format!("{name} exists already; name another file")),
            _ => Error::input(format!("cannot write {name}: {error}")),
        },
    )?;
    if json {
        return print_json(&json!({"file": name}));
    }
    print(format!(
        "Wrote {name}. Describe your line in it, and then:\n\n  \
         tailback check {name}                shows its bottleneck\n  \
         tailback check {name} --broker URL   shows which messages it understands\n  \
         tailback run {name} --broker URL     publishes forecasts"
    ))
}
