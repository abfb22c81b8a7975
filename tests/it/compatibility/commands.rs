//! Command lines that worked with a release: their exit status, JSON fields, CSV columns and files.

use super::facts::Report;
use super::release::{Release, files_under};
use crate::support::Folder;

#[test]
fn released_command_lines_keep_their_exit_status_fields_columns_and_files() {
    for release in Release::all() {
        release.assert_kept("commands.txt", &run_all(&release.folder(), &release.lines("commands.txt"), ""));
    }
}

/// Runs each line, with `url` in place of the word `URL`. As in a shell, a line may begin with variables.
pub fn run_all(folder: &Folder, lines: &[String], url: &str) -> Report {
    let mut report = Report::default();
    for (line, number) in lines.iter().zip(1..) {
        let words: Vec<&str> = line.split(' ').map(|word| if word == "URL" { url } else { word }).collect();
        let (variables, args) = words.split_at(words.iter().take_while(|word| word.starts_with("TAILBACK_")).count());
        let files_before = files_under(&folder.path(""));
        let variables = variables.iter().map(|variable| variable.split_once('=').unwrap());
        let output = folder.command(args).envs(variables).output().unwrap();
        if !output.status.success() {
            // The test harness shows this only if the test fails.
            println!("{line}: {}", String::from_utf8_lossy(&output.stderr));
        }

        let (facts, stdout) = (report.of(&format!("{number:02} {line}")), String::from_utf8(output.stdout).unwrap());
        facts.add("exit status", output.status.code().unwrap());
        (!stdout.is_empty()).then(|| facts.has("prints"));
        facts.add_json_text("stdout", &stdout);
        if args.last() == Some(&"--csv") {
            facts.add_columns("stdout", &stdout);
        }
        let is_output = |name: &String| !files_before.contains(name) && !name.starts_with("cache/");
        for name in files_under(&folder.path("")).into_iter().filter(is_output) {
            facts.has(format!("writes {name}"));
            match name.rsplit('.').next() {
                Some("csv") => facts.add_columns(&name, &folder.read(&name)),
                Some("jsonl") => facts.add_json_text(&name, &folder.read(&name)),
                _ => {}
            }
        }
    }
    report
}
