//! Every command, option, choice and default that a release's `--help` names.

use super::facts::{Facts, Report};
use super::release::Release;
use crate::support::Folder;

#[test]
fn every_released_command_option_choice_and_default_is_still_in_the_help() {
    for release in Release::all() {
        let mut report = Report::default();
        read_help(&release.folder(), &[], &mut report);
        release.assert_kept("help.txt", &report);
    }
}

/// Reads the help of `command` and of all its subcommands.
fn read_help(folder: &Folder, command: &[&str], report: &mut Report) {
    let (help, probe) = (folder.text(&[command, &["--help"]].concat()), [&["tailback"], command].concat().join(" "));
    let usage = help.split("Usage:").nth(1).unwrap().split("\n\n").next().unwrap();
    let mut arguments = 0;
    for Entry { heading, names, description } in entries(&help) {
        let facts = report.of(&probe);
        if heading == "Commands:" {
            facts.has(format!("command {names}"));
            if names != "help" {
                read_help(folder, &[command, &[names]].concat(), report);
            }
        } else if heading == "Arguments:" {
            arguments += 1;
            let subject = format!("argument {arguments}");
            add_description(facts, &subject, &description);
            facts.has(&subject);
            for (quality, holds) in [("is optional", names.starts_with('[')), ("repeats", names.ends_with("..."))] {
                holds.then(|| facts.has(format!("{subject} {quality}")));
            }
        } else {
            for flag in names.split([' ', ',']).filter(|word| word.starts_with('-')) {
                add_description(facts, flag, &description);
                facts.add(flag, if names.contains('<') { "takes a value" } else { "is a switch" });
                if !usage.split([' ', '<', '|']).any(|word| word == flag) {
                    facts.has(format!("{flag} is optional"));
                }
            }
        }
    }
}

/// A command, argument or option, with its description joined into one line.
struct Entry<'a> {
    heading: &'a str,
    names: &'a str,
    description: String,
}

fn entries(help: &str) -> Vec<Entry<'_>> {
    let (mut entries, mut heading) = (Vec::<Entry>::new(), "");
    for line in help.lines().skip_while(|line| !line.starts_with("Usage:")).filter(|line| !line.trim().is_empty()) {
        let text = line.trim();
        match line.len() - line.trim_start().len() {
            0 => heading = text,
            // Clap indents an entry by 2, or by 6 if it has no short flag, and the rest of its description further.
            2 | 6 => {
                let (names, description) = text.split_once("  ").unwrap_or((text, ""));
                entries.push(Entry { heading, names, description: description.trim().to_owned() });
            }
            _ => entries.last_mut().into_iter().for_each(|entry| entry.description += &format!(" {text}")),
        }
    }
    entries
}

fn add_description(facts: &mut Facts, subject: &str, description: &str) {
    let bracket = |label: &str| Some(description.split_once(&format!("[{label}: "))?.1.split_once(']')?.0);
    // A default in words, such as "on Ctrl-C", may be reworded. One that is a value may not.
    let default = bracket("default").and_then(|default| default.split(", ").next());
    if let Some(default) = default.filter(|default| !default.contains(' ')) {
        facts.add(format!("{subject} default"), default);
    }
    let listed = description.split_once("Possible values:").into_iter().flat_map(|(_, list)| list.split(" - ").skip(1));
    let listed = listed.filter_map(|item| item.split([':', ' ']).next());
    for choice in bracket("possible values").into_iter().flat_map(|list| list.split(", ")).chain(listed) {
        facts.has(format!("{subject} choice {choice}"));
    }
}
