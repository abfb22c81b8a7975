//! What users have written for a release: plant files, study files, events and logs.

use std::collections::BTreeSet;

use serde_json::Value;

use super::facts::Report;
use super::release::Release;
use crate::support::json_lines;
use crate::support::live::{Client, Daemon, wait_until};

#[test]
fn released_plant_files_load_with_the_same_capacities_rates_and_travel_times() {
    check_plants("plants.txt", |file| !has_large_surface(file));
}

#[test]
#[ignore = "measuring these surfaces takes about a minute"]
fn released_plant_files_with_large_surfaces_load() {
    check_plants("large-plants.txt", has_large_surface);
}

fn has_large_surface(file: &str) -> bool {
    ["singularizer", "belt-camera", "accumulation-table"].iter().any(|name| file.contains(name))
}

fn check_plants(recording: &str, is_chosen: fn(&str) -> bool) {
    for release in Release::all() {
        let (folder, mut report) = (release.folder(), Report::default());
        let files = [release.toml_files("config"), release.toml_files("plants")].concat();
        for file in files.iter().filter(|file| is_chosen(file)) {
            let (checked, facts) = (folder.json(&["check", file]), report.of(file));
            for (id, element) in checked["elements"].as_object().unwrap() {
                // A surface's figures are measured by simulation, and so may change. The others follow from the file.
                let figures: &[&str] =
                    if element["kind"] == "surface" { &[] } else { &["capacity", "rate", "travel_s", "availability"] };
                for key in ["kind", "model"].iter().chain(figures).filter(|key| !element[key].is_null()) {
                    facts.add_values(&format!("{id}.{key}"), &element[key]);
                }
            }
        }
        release.assert_kept(recording, &report);
    }
}

#[test]
fn the_frozen_plant_files_use_every_key_of_the_released_schema() {
    /// All fields of a feed take the same table, so `feed.state.map` counts for `feed.total.map` too.
    fn general(path: &str) -> String {
        match path.replace("[]", "").split('.').collect::<Vec<_>>()[..] {
            ["feed", field, key] if field != "quality" => format!("feed.*.{key}"),
            ref keys => keys.join("."),
        }
    }
    fn collect(path: &str, value: &toml::Value, used: &mut BTreeSet<String>) {
        used.insert(general(path.trim_start_matches('.')));
        value.as_array().into_iter().flatten().for_each(|item| collect(path, item, used));
        value.as_table().into_iter().flatten().for_each(|(key, inner)| collect(&format!("{path}.{key}"), inner, used));
    }
    for release in Release::all() {
        let mut used = BTreeSet::new();
        for file in ["config", "plants", "connections"].iter().flat_map(|folder| release.toml_files(folder)) {
            collect("", &toml::Value::Table(release.read(&file).parse().unwrap()), &mut used);
        }
        let schemas = match release.is_being_recorded() {
            true => super::schemas::report(&release).to_text(),
            false => release.read("recorded/schemas.txt"),
        };
        let keys = schemas.split_once("# plant\n").unwrap().1.lines().map_while(|line| line.strip_prefix('$'));
        let keys = keys.filter_map(|line| line.split(' ').next()?.strip_prefix('.').filter(|key| !key.contains('*')));
        let keys: BTreeSet<String> = keys.map(general).collect();
        assert!(keys.contains("machine.mtbf"));
        assert_eq!(Vec::from_iter(keys.difference(&used)), Vec::<&String>::new());
    }
}

#[test]
fn released_study_files_load() {
    for release in Release::all() {
        let folder = release.folder();
        for file in release.toml_files("config/studies") {
            // Some take minutes to run. The output folder is made after the file was accepted, so a file in
            // its place ends the command there.
            folder.assert_fails(&["study", &file, "--out", &file], 2, "cannot make the folder");
        }
    }
}

#[test]
fn every_released_form_of_event_is_accepted_and_means_the_same() {
    for release in Release::all() {
        let (folder, events) = (release.folder(), json_lines(&release.read("plants/every-event-form.jsonl")));
        folder.write("plant.toml", release.read("plants/served.toml").replace("\"0.5 s\"", "\"1000 d\""));
        let daemon = Daemon::start(&folder, None);
        let client = Client::listen(daemon.broker_port, "tailback/served/status");
        client.publish("tailback/served/events", false, Value::from(events.clone()).to_string());
        wait_until("the events are stored", || !folder.text(&["export", "plant.toml"]).is_empty());
        assert_eq!(folder.text(&["export", "plant.toml", "--rejected"]), "");

        let (mut report, stored) = (Report::default(), json_lines(&folder.text(&["export", "plant.toml"])));
        assert_eq!(stored.len(), events.len());
        report.of("as stored").add_values("events", &stored.into());
        release.assert_kept("events.txt", &report);
    }
}

#[test]
fn released_feeds_turn_the_same_messages_into_the_same_events() {
    for release in Release::all() {
        let (folder, mut report) = (release.folder(), Report::default());
        for plant in [release.toml_files("config"), release.toml_files("plants")].concat() {
            let logs = ["log", "csv"].map(|extension| plant.replace("toml", extension));
            for log in logs.iter().filter(|log| folder.path(log).exists()) {
                let checked = folder.json(&["check", &plant, log]);
                let messages = checked["messages"].as_array().unwrap();
                assert!(messages.iter().all(|message| message["result"] != "rejected"), "{log}: {checked}");
                for message in messages.iter().filter(|message| message["result"] == "event") {
                    let source = ["topic", "element", "type"].map(|key| message[key].as_str().unwrap()).join(" ");
                    for key in ["count", "states", "first", "last"] {
                        report.of(log).add_values(&format!("{source}: {key}"), &message[key]);
                    }
                }
            }
        }
        release.assert_kept("feeds.txt", &report);
    }
}
