//! `tailback study`

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::output::{LineFile, print, print_json, table, warn_all};
use crate::error::{Error, Result};
use crate::study::Study;
use crate::study::findings::{Figures, Findings, Outlet};
use crate::text::{counted, printable};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The study file; `init --examples` writes those of the papers to config/studies
    file: PathBuf,
    /// The folder for its CSV, SVG and VTK files [default: study-NAME, after the file]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

struct Folder<'a> {
    path: PathBuf,
    input: &'a Path,
    files: Vec<String>,
}

impl Outlet for Folder<'_> {
    fn file(&mut self, name: &str, content: &str) -> Result<()> {
        let path = self.path.join(name);
        let mut file = LineFile::create(&path, &[self.input])?;
        self.files.push(path.display().to_string());
        file.write(content.trim_end()).and_then(|()| file.flush())
    }

    fn doing(&mut self, what: &str) {
        let _ = writeln!(std::io::stderr(), "running {what}");
    }
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let study = Study::load(&args.file)?;
    warn_all(&study.notes);
    let own = || format!("study-{}", args.file.file_stem().unwrap_or_default().display()).into();
    let mut folder = Folder { path: args.out.clone().unwrap_or_else(own), input: &args.file, files: Vec::new() };
    let name = folder.path.display().to_string();
    std::fs::create_dir_all(&folder.path)
        .map_err(|error| Error::input(format!("cannot make the folder {name}: {error}")))?;
    let mut findings = Findings { figures: Vec::new(), outlet: &mut folder };
    study.run(&mut findings)?;
    let figures = findings.figures;
    if json {
        let mut document = json!({"title": study.title});
        figures.iter().for_each(|figures| document[figures.key] = figures.to_json());
        document["files"] = json!(folder.files);
        return print_json(&document);
    }
    let tables: String = figures.iter().map(show).collect();
    print(format!("{}\n\n{tables}Wrote {} to {name}.", printable(&study.title), counted(folder.files.len(), "file")))
}

fn show(figures: &Figures) -> String {
    let cell = |value: &Value| match (value, value.as_f64()) {
        (Value::String(text), _) => text.clone(),
        (_, Some(number)) if number != 0.0 && number.abs() < 1e-4 => format!("{number:.2e}"),
        (_, Some(number)) => (number + 0.0).to_string(),
        _ => "-".to_owned(),
    };
    let header: Vec<&str> = figures.columns.iter().map(|column| column.1).collect();
    let is_text = |column: &usize| figures.rows.iter().any(|row| row[*column].is_string());
    let first_number = (0..header.len()).rfind(is_text).map_or(0, |last| last + 1);
    let rows = figures.rows.iter().map(|row| row.iter().map(cell).collect());
    format!("{}\n{}\n\n", table(&header, first_number, rows), figures.caption)
}
