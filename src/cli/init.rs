//! `tailback init`

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use include_dir::{Dir, include_dir};
use serde_json::json;

use super::output::{print, print_json};
use crate::error::{Error, Result};

const STARTER_PLANT_TOML: &str = include_str!("../../config/starter.toml");
static EXAMPLE_FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/config");

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file to write, or - for standard output. An existing one is never replaced
    #[arg(default_value = "plant.toml")]
    file: PathBuf,
    /// Write the manual's example plants, logs and studies instead, to a new folder `config`
    #[arg(long, conflicts_with = "file")]
    examples: bool,
}

fn write_examples(json: bool) -> Result<()> {
    std::fs::create_dir("config").and_then(|()| EXAMPLE_FILES.extract("config")).map_err(|error| {
        match error.kind() {
            ErrorKind::AlreadyExists => Error::input("config exists already; run this in another folder"),
            _ => Error::input(format!("cannot write config: {error}")),
        }
    })?;
    if json {
        return print_json(&json!({"folder": "config"}));
    }
    print("Wrote the examples to config. Try:\n\n  tailback forecast config/known-stop.toml config/known-stop.jsonl")
}

pub(super) fn run(Args { file, examples }: &Args, json: bool) -> Result<()> {
    if *examples {
        return write_examples(json);
    }
    if file == Path::new("-") {
        return if json {
            print_json(&json!({"toml": STARTER_PLANT_TOML}))
        } else {
            print(STARTER_PLANT_TOML.trim_end())
        };
    }
    let file = if file.is_dir() { &file.join("plant.toml") } else { file };
    let name = file.display().to_string();
    std::fs::File::create_new(file).and_then(|mut file| file.write_all(STARTER_PLANT_TOML.as_bytes())).map_err(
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
