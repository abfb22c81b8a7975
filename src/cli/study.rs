//! `tailback study`

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::output::{OutputFile, format_table, print, print_json, warn_all};
use crate::error::{Error, Result};
use crate::study::Study;
use crate::study::results::{ResultTable, StudyOutput, StudyResults};
use crate::text::{escape_controls, format_count};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The study file; `init --examples` writes those of the papers to config/studies
    file: PathBuf,
    /// The folder for its CSV, SVG and VTK files [default: study-NAME, after the file]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

struct OutputFolder<'a> {
    path: PathBuf,
    study_file: &'a Path,
    written_files: Vec<String>,
}

impl StudyOutput for OutputFolder<'_> {
    fn write_file(&mut self, name: &str, content: &str) -> Result<()> {
        let path = self.path.join(name);
        let mut file = OutputFile::create(&path, &[self.study_file])?;
        self.written_files.push(path.display().to_string());
        file.write(content.trim_end()).and_then(|()| file.flush())
    }

    fn report_progress(&mut self, what: &str) {
        let _ = writeln!(std::io::stderr(), "running {what}");
    }
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let study = Study::load(&args.file)?;
    warn_all(&study.warnings);
    let own = || format!("study-{}", args.file.file_stem().unwrap_or_default().display()).into();
    let mut folder =
        OutputFolder { path: args.out.clone().unwrap_or_else(own), study_file: &args.file, written_files: Vec::new() };
    let name = folder.path.display().to_string();
    std::fs::create_dir_all(&folder.path)
        .map_err(|error| Error::input(format!("cannot make the folder {name}: {error}")))?;
    let mut findings = StudyResults { tables: Vec::new(), output: &mut folder };
    study.run(&mut findings)?;
    let figures = findings.tables;
    if json {
        let mut document = json!({"title": study.title});
        figures.iter().for_each(|figures| document[figures.key] = figures.to_json());
        document["files"] = json!(folder.written_files);
        return print_json(&document);
    }
    let tables: String = figures.iter().map(format_result_table).collect();
    print(format!(
        "{}\n\n{tables}Wrote {} to {name}.",
        escape_controls(&study.title),
        format_count(folder.written_files.len(), "file")
    ))
}

fn format_result_table(figures: &ResultTable) -> String {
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
    format!("{}\n{}\n\n", format_table(&header, first_number, rows), figures.caption)
}
