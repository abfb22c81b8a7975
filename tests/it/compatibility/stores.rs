//! Stores that a released daemon wrote, as described in `history.rs`. Only their snapshots know the pruned past.
//!
//! Two checks complement each other. Forecasts must show what the history taught, however the state is stored. And
//! what the daemon writes back must still hold each stored field, since serde reads past one that was renamed.

use std::collections::BTreeMap;
use std::fs::File;
use std::process::{Command, Stdio};
use std::sync::Once;

use serde_json::{Value, json};

use super::facts::Facts;
use super::history::{STOPS, record_store};
use super::release::Release;
use crate::support::engine::{Engine, on_both_stores};
use crate::support::live::{Client, Daemon, wait_until};
use crate::support::{Folder, number, succeed};

pub const PLANTS: [&str; 3] = ["line", "cell", "station"];

on_both_stores!(
    a_released_store_resumes_with_its_own_plant_files,
    a_released_store_resumes_with_edited_plant_files,
    a_released_store_resumes_after_the_snapshot_layout_has_changed,
);

fn a_released_store_resumes_with_its_own_plant_files(engine: Engine) {
    for release in Release::all() {
        let store = Store::restore(&release, &engine);
        let (before, after) = store.restart();
        assert_handovers_kept(&before, &after);
        ["/outputs", "/stops"].iter().for_each(|part| assert_values_kept("tally station", part, &before, &after));
        // The same version promises the same layout. Under a higher one, the handover carries the state alone.
        let is_same_layout = before["snapshot line"]["version"] == after["snapshot line"]["version"];
        if is_same_layout {
            PLANTS.iter().for_each(|plant| assert_values_kept(&format!("snapshot {plant}"), "", &before, &after));
        }

        let daemon = start_daemon(&store.folder, |_| {});
        assert_score_resumed(&daemon, &before);
        if is_same_layout {
            assert_eq!(daemon.json("/api/v1/forecast?plant=cell")["cameras"]["overhead"]["count"], 2);
        }
        assert_state_resumed(&daemon, &store.folder);
    }
}

fn a_released_store_resumes_with_edited_plant_files(engine: Engine) {
    for release in Release::all() {
        let store = Store::restore(&release, &engine);
        // New elements come first, so that every old one gets another place.
        for file in PLANTS.map(|plant| format!("{plant}.toml")) {
            let plant = store.folder.read(&file);
            let plant = plant.replace("source = [", "source = [{ id = 'spare', rate = 0, to = 'bin' }, ");
            store.folder.write(&file, plant.replace("sink = [", "sink = [{ id = 'bin' }, "));
        }
        let (before, after) = store.restart();
        assert_ne!(before["snapshot line"]["plant"], after["snapshot line"]["plant"]);
        assert_handovers_kept(&before, &after);
        assert_state_resumed(&start_daemon(&store.folder, |_| {}), &store.folder);
    }
}

/// A later layout cannot read the snapshot's own last events, and takes them from the table instead.
fn a_released_store_resumes_after_the_snapshot_layout_has_changed(engine: Engine) {
    for release in Release::all() {
        let store = Store::restore(&release, &engine);
        let version = store.rows()["snapshot line"]["version"].clone();
        let edit =
            format!(r#"UPDATE snapshots SET state = replace(state, '{{"version":{version},', '{{"version":0,')"#);
        engine.sql(&store.folder, &edit);
        let (before, daemon) = (store.rows(), start_daemon(&store.folder, |_| {}));
        assert_eq!(before["snapshot line"]["version"], 0);
        assert_score_resumed(&daemon, &before);
        assert_state_resumed(&daemon, &store.folder);
    }
}

/// The JSON in a store's rows, by names such as `snapshot line`.
type Rows = BTreeMap<String, Value>;

struct Store<'a> {
    engine: &'a Engine,
    folder: Folder,
}

impl<'a> Store<'a> {
    fn restore(release: &Release, engine: &'a Engine) -> Self {
        static RECORDED: [Once; 2] = [Once::new(), Once::new()];
        if release.is_being_recorded() {
            RECORDED[usize::from(engine.0.is_some())].call_once(|| record_store(release, engine));
        }
        let (folder, dump) = (release.folder(), release.read(&format!("recorded/store-{}.sql", name(engine))));
        write_plants(&folder, &empty_store(engine), "'forever'");
        match &engine.0 {
            None => _ = engine.sql(&folder, &dump),
            // The dump is too long for a command line.
            Some(server) => {
                folder.write("dump.sql", dump);
                let dump = File::open(folder.path("dump.sql")).unwrap();
                succeed(&server.psql("").arg("--file=-").stdin(dump).output().unwrap());
            }
        }
        Self { engine, folder }
    }

    fn rows(&self) -> Rows {
        let select = "SELECT 'snapshot ' || plant || '=' || state FROM snapshots \
                      UNION ALL SELECT 'tally ' || plant || '=' || state FROM tallies \
                      UNION ALL SELECT 'memory ' || plant || '=' || memory FROM plants \
                      UNION ALL SELECT 'age ' || plant || '=' || age FROM plants";
        let rows = self.engine.sql(&self.folder, select);
        let rows = rows.lines().map(|row| row.split_once('=').unwrap());
        rows.map(|(name, json)| (name.to_owned(), serde_json::from_str(json).unwrap())).collect()
    }

    /// Has today's daemon read the store and write it back. Gives the rows before and after.
    fn restart(&self) -> (Rows, Rows) {
        let snapshots = "SELECT plant || seq FROM snapshots";
        let (before, old_snapshots) = (self.rows(), self.engine.sql(&self.folder, snapshots));
        let mut daemon = start_daemon(&self.folder, |_| {});
        let client = Client::listen(daemon.broker_port, "tailback/line/status");
        // A rejected event makes a new snapshot due, and changes no state.
        for plant in PLANTS {
            client.publish(&format!("tailback/{plant}/events"), false, "{}");
            wait_for_events(&daemon, plant, "rejected", 1);
        }
        assert!(daemon.process.terminate().success());
        let new_snapshots = self.engine.sql(&self.folder, snapshots);
        assert!(new_snapshots.lines().all(|new| old_snapshots.lines().all(|old| old != new)), "no snapshot was taken");
        assert!(!self.folder.read("daemon.log").contains("alert: press is down"), "an active alert was forgotten");

        let after = self.rows();
        // These rows have no version, so their layout may only grow. Some of their values move with the clock.
        for (row, part) in [("tally line", "/alerts"), ("memory station", ""), ("age line", "")] {
            let [old, new] = [&before, &after].map(|rows| rows[row].pointer(part).unwrap_or(&Value::Null));
            assert_kept(row, old, new, Facts::add_types);
        }
        assert_values_kept("memory station", "/edges", &before, &after);
        assert_values_kept("memory line", "/has_clocks", &before, &after);
        (before, after)
    }
}

pub fn name(engine: &Engine) -> &'static str {
    if engine.0.is_some() { "postgres" } else { "sqlite" }
}

/// The URL of a store without tables. For SQLite that is a file in the daemon's folder.
pub fn empty_store(engine: &Engine) -> String {
    let Some(server) = &engine.0 else { return "twin.db".to_owned() };
    succeed(&server.psql("DROP SCHEMA public CASCADE; CREATE SCHEMA public").output().unwrap());
    server.url()
}

/// Puts the plant files of `stored/` on a store that keeps its rows for `keep`.
pub fn write_plants(folder: &Folder, url: &str, keep: &str) {
    for plant in PLANTS {
        // The station makes two forecasts a second, which would only swell the fixtures.
        let forecasts = if plant == "station" { keep } else { "'forever'" };
        let store = format!("\n[store]\nurl = '{url}'\nkeep_events = {keep}\nkeep_forecasts = {forecasts}\n");
        folder.write(&format!("{plant}.toml"), folder.read(&format!("stored/{plant}.toml")) + &store);
    }
}

/// Returns once each of the three plants has a forecast.
pub fn start_daemon(folder: &Folder, adjust: impl FnOnce(&mut Command)) -> Daemon {
    let mut command = folder.command(&["run", "--json", "--listen=127.0.0.1:0", "--mqtt-listen=0"]);
    command.args(PLANTS.map(|plant| format!("{plant}.toml")));
    command.stdout(Stdio::piped()).stderr(File::create(folder.path("daemon.log")).unwrap());
    adjust(&mut command);
    let daemon = Daemon::spawn(&mut command);
    wait_until("the daemon is ready", || daemon.get("/readyz").0 == 200);
    daemon
}

#[track_caller]
pub fn wait_for_events(daemon: &Daemon, plant: &str, status: &str, count: usize) {
    daemon.wait_for("/metrics", &format!("plant=\"{plant}\",status=\"{status}\"}} {count}\n"));
}

/// Fails unless `after` has all that `add` notes of `before`.
#[track_caller]
fn assert_kept(what: &str, before: &Value, after: &Value, add: fn(&mut Facts, &str, &Value)) {
    let [before, after] = [before, after].map(|json| {
        let mut facts = Facts::default();
        add(&mut facts, "", json);
        facts
    });
    let lost = before.broken_by(&after);
    assert!(lost.is_empty(), "{what} has lost {} facts:\n{}", lost.len(), lost[..lost.len().min(20)].join("\n"));
}

#[track_caller]
fn assert_values_kept(row: &str, pointer: &str, before: &Rows, after: &Rows) {
    let [before, after] = [before, after].map(|rows| rows[row].pointer(pointer).unwrap_or(&Value::Null));
    assert!(!before.is_null(), "{row} has no {pointer}");
    assert_kept(&format!("{row}{pointer}"), before, after, Facts::add_values);
}

/// The fields of a released handover that are not written any more. The learned values in `cycles` move to `cycle_times`,
/// which [`assert_state_resumed`] checks. The others were an estimator's working values.
const RETIRED_FIELDS: [(&str, &str); 6] = [
    ("", "cycles"),
    ("/bounds", "drift"),
    ("/bounds", "lead_s"),
    ("/bounds", "tally"),
    ("/bounds", "was_empty"),
    ("/status", "repaired_s"),
];

/// The handover is the part of a snapshot that every later version must read, so its other fields must stay.
fn assert_handovers_kept(before: &Rows, after: &Rows) {
    for row in ["snapshot line", "snapshot cell"] {
        let [old, new] = [before, after].map(|rows| &rows[row]["handover"]["elements"]);
        for (id, pieces) in old.as_object().unwrap() {
            let mut pieces = pieces.clone();
            for (parent, field) in RETIRED_FIELDS {
                pieces.pointer_mut(parent).and_then(Value::as_object_mut).unwrap().remove(field);
            }
            assert_kept(&format!("the handover of {id}"), &pieces, &new[id], Facts::add_types);
        }
    }
}

fn assert_score_resumed(daemon: &Daemon, before: &Rows) {
    let score = daemon.json("/api/v1/score?plant=station");
    let series = before["tally station"]["outputs"].as_array().unwrap().iter();
    let scored: f64 = series.map(|series| number(&series["sums"][1]["count"])).sum();
    assert!(scored > 0.0);
    assert_eq!((number(&score["score"]["washer"]["forecasts"]), &score["stop_score"]["hits"]), (scored, &json!(1)));
}

#[track_caller]
fn assert_near(forecast: &Value, field: &str, truth: f64, tolerance: f64) {
    let value = forecast.pointer(field).and_then(Value::as_f64);
    assert!(value.is_some_and(|value| (value - truth).abs() <= tolerance), "{field} is {value:?}, and not {truth}");
}

/// The tolerances leave room for another estimator, and none for the plant file's figures.
fn assert_state_resumed(daemon: &Daemon, folder: &Folder) {
    let line = daemon.json("/api/v1/forecast?plant=line");
    for (field, truth, tolerance) in [
        ("/learned/press/cycle_s", 10.0, 1.0),
        ("/learned/press/cycle_cv", 0.32, 0.12),
        ("/learned/press/stops", STOPS as f64, 0.0),
        ("/learned/press/mtbf_s", 300.0, 120.0),
        ("/learned/press/mttr_s", 60.0, 25.0),
        ("/learned/press/split/0", 0.75, 0.05),
        ("/elements/rack/parts", 37.0, 0.5),
        ("/elements/rack/parts_min", 37.0, 3.0),
        ("/elements/rack/parts_max", 37.0, 3.0),
        ("/elements/infeed/offer", 0.8, 1e-9),
    ] {
        assert_near(&line, field, truth, tolerance);
    }
    // A break-down, a maintenance window and a planned stop.
    let states = ["press", "picker", "left-packer"].map(|id| line["elements"][id]["state"].clone());
    assert_eq!(states, ["down", "idle", "idle"]);
    assert!(line["stale_feeds"].as_array().unwrap().contains(&json!("right-packer")));

    let cell = daemon.json("/api/v1/forecast?plant=cell");
    assert_eq!(cell["elements"]["robot"]["state"], "down");
    let pallets = ["pallets", "robot", "return", "drill"].map(|id| number(&cell["elements"][id]["parts"]));
    assert!((pallets.iter().sum::<f64>() - 7.0).abs() < 0.01, "{pallets:?}");
    for (surface, parts) in [("table", 2.0), ("volumes", 6.0), ("triangles", 5.0)] {
        assert_near(&cell, &format!("/elements/{surface}/parts"), parts, 0.5);
    }

    // The id of a pruned event is still known.
    let client = Client::listen(daemon.broker_port, "tailback/line/status");
    let send = |event: Value| client.publish("tailback/line/events", false, event.to_string());
    send(json!({"element": "press", "type": "state", "state": "down", "id": "last-stop"}));
    wait_for_events(daemon, "line", "duplicate", 1);
    // The counter was at 1,000. Had that been forgotten, this reading would only be a baseline.
    send(json!([
        {"element": "deliveries", "type": "count", "total": 1005},
        {"element": "dispatch", "type": "state", "state": "idle"},
    ]));
    let mut line = line;
    let resumed_at = line["time"].clone();
    wait_until("a new forecast is made", || {
        line = daemon.json("/api/v1/forecast?plant=line");
        line["time"] != resumed_at
    });
    assert_near(&line, "/elements/rack/parts", 42.0, 0.5);
    // The feed last saw the filler busy, so this message ends a cycle.
    client.publish("plc/filler", false, r#"{"Busy":0}"#);
    wait_for_events(daemon, "station", "accepted", 1);

    // The rows that retention had left are still there.
    assert!(folder.text(&["export", "line.toml"]).contains(r#""id":"pause""#));
    let history = daemon.json("/api/v1/history?plant=line&from=2026-03-02T11:00:00Z&to=2026-03-02T13:00:00Z");
    assert!(history.to_string().contains("down"), "{history}");
}
