//! Records a store: a released daemon lives through a known history, and its retention then drops the events.
//!
//! The store keeps the last five minutes of events in any case. So all that `stores.rs` looks for happens earlier, and
//! those minutes hold only one event of each type, to have each type in the snapshot.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use super::release::Release;
use super::stores::{PLANTS, empty_store, name, start_daemon, wait_for_events, write_plants};
use crate::support::engine::Engine;
use crate::support::live::{Client, set_clock, wait_until, with_fake_clock};
use crate::support::{Folder, succeed};

/// When the history ends and the recording daemon starts: 2026-03-02T12:00:00Z.
const END_S: f64 = 1_772_452_800.0;
/// The end of stops that must still be under way whenever the tests run.
const FAR_AHEAD: &str = "2200-01-01T00:00:00Z";

/// The press's cycles and repairs, which repeat. Their means are 10 s and 60 s.
const CYCLES_S: [f64; 5] = [7.0, 13.0, 10.0, 14.0, 6.0];
const REPAIRS_S: [f64; 3] = [30.0, 60.0, 90.0];
pub const STOPS: usize = 60;
/// With a mean cycle of 10 s, the press fails after every 300 s of work.
const PARTS_BETWEEN_STOPS: usize = 30;

pub fn record_store(release: &Release, engine: &Engine) {
    let folder = release.folder();
    write_plants(&folder, &empty_store(engine), "0");
    set_clock(&folder, END_S - jiff::Timestamp::now().as_millisecond() as f64 / 1e3);
    let mut daemon = start_daemon(&folder, |command| _ = with_fake_clock(command, &folder));
    let client = Client::listen(daemon.broker_port, "tailback/station/status");
    for (plant, events) in [("line", line_events()), ("cell", cell_events())] {
        let count = events.len();
        client.publish(&format!("tailback/{plant}/events"), false, in_order(events).to_string());
        wait_for_events(&daemon, plant, "accepted", count);
    }
    play_station(&client);
    wait_until("the station has a score", || {
        let score = daemon.json("/api/v1/score?plant=station");
        score["score"]["washer"].is_object() && score["stop_score"]["hits"] == 1
    });
    assert!(daemon.process.terminate().success());
    for plant in PLANTS.iter().filter(|plant| **plant != "station") {
        let kept = folder.text(&["export", &format!("{plant}.toml")]);
        assert!(kept.lines().count() < 30, "retention has left too much:\n{kept}");
    }
    release.record(&format!("store-{}.sql", name(engine)), &dump(engine, &folder));
}

fn dump(engine: &Engine, folder: &Folder) -> String {
    let dump = match &engine.0 {
        Some(server) => server.dump(),
        None => succeed(&Command::new("sqlite3").arg(folder.path("twin.db")).arg(".dump").output().unwrap()),
    };
    // Older versions of psql do not know the `\restrict` lines of newer ones.
    dump.lines().filter(|line| !line.starts_with('\\')).map(|line| format!("{line}\n")).collect()
}

fn event(ago_s: f64, element: &str, kind: &str, mut fields: Value) -> Value {
    (fields["time"], fields["element"], fields["type"]) = (json!(END_S - ago_s), json!(element), json!(kind));
    fields
}

fn state(ago_s: f64, element: &str, state: &str) -> Value {
    event(ago_s, element, "state", json!({"state": state}))
}

fn in_order(mut events: Vec<Value>) -> Value {
    events.sort_by(|a, b| a["time"].as_f64().partial_cmp(&b["time"].as_f64()).unwrap());
    events.into()
}

fn line_events() -> Vec<Value> {
    let mut ago_s = 500.0 + STOPS as f64 * 360.0;
    let mut events = vec![state(ago_s, "press", "running")];
    for part in 0..STOPS * PARTS_BETWEEN_STOPS {
        ago_s -= CYCLES_S[part % CYCLES_S.len()];
        events.push(event(ago_s, "press", "count", json!({"add": 1})));
        events.push(event(ago_s, "infeed", "count", json!({"add": 1})));
        // Three parts in four go to the left.
        let packer = if part % 4 == 0 { "right-packer" } else { "left-packer" };
        events.push(event(ago_s - 3.0, packer, "count", json!({"add": 1})));
        if (part + 1) % PARTS_BETWEEN_STOPS == 0 {
            events.push(state(ago_s, "press", "down"));
            ago_s -= REPAIRS_S[part / PARTS_BETWEEN_STOPS % REPAIRS_S.len()];
            events.push(state(ago_s, "press", "running"));
        }
    }
    events.extend([
        event(499.0, "press", "state", json!({"state": "down", "id": "last-stop"})),
        event(490.0, "belt", "sensor", json!({"at": 1, "covered": true})),
        event(480.0, "infeed", "rate", json!({"rate": 0.8})),
        event(470.0, "picker", "maintenance", json!({"start": END_S - 460.0, "end": FAR_AHEAD})),
        event(450.0, "deliveries", "count", json!({"total": 1000})),
        event(440.0, "rack", "level", json!({"parts": 37})),
        event(430.0, "right-packer", "feed", json!({"online": false, "of": "count"})),
        event(420.0, "left-packer", "state", json!({"state": "idle", "until": FAR_AHEAD})),
        state(410.0, "right-packer", "starved"),
        state(400.0, "store", "idle"),
        state(390.0, "store", "running"),
        event(380.0, "left", "tracks", json!({"view": [1, 2], "parts": [{"id": "a", "x": 1.9}]})),
        // The snapshot's state is from just after these, while the twin still doubts them.
        event(320.2, "belt", "sensor", json!({"at": 1, "covered": false})),
        event(320.1, "belt", "sensor", json!({"at": 1, "covered": true})),
        event(320.0, "right", "count", json!({"add": 3})),
        // The last five minutes.
        event(60.0, "left", "state", json!({"state": "idle", "until": END_S - 55.0, "id": "pause"})),
        state(55.0, "left", "running"),
        event(50.0, "left-packer", "count", json!({"add": 0})),
        event(45.0, "left-packer", "count", json!({"total": 5})),
        event(40.0, "store", "rate", json!({"rate": 9})),
        event(35.0, "right", "sensor", json!({"at": 1, "covered": false})),
        event(30.0, "right", "tracks", json!({"view": [0, 2], "parts": [{"id": 1, "x": 1}]})),
        event(20.0, "left", "maintenance", json!({"start": END_S + 100.0, "end": END_S + 200.0})),
        event(10.0, "left", "feed", json!({"online": true, "of": "level"})),
    ]);
    events
}

fn cell_events() -> Vec<Value> {
    let mut events = ["first-gate", "second-gate", "third-gate"].map(|gate| state(420.0, gate, "idle")).to_vec();
    events.extend([
        // A measured level adds three pallets to the four of the plant file.
        event(420.0, "return", "level", json!({"parts": 3})),
        event(415.0, "volumes", "level", json!({"parts": 6})),
        event(415.0, "triangles", "level", json!({"parts": 5})),
        state(400.0, "robot", "down"),
    ]);
    // Two parts ride past the camera's counting line and come to rest at the shut exit.
    for frame in 0..30 {
        let x = (0.06 + 0.025 * f64::from(frame)).min(0.55);
        let parts = json!([{"id": 1, "x": x, "y": 0.1}, {"id": 2, "x": x, "y": 0.3}]);
        let ago_s = 410.0 - 0.05 * f64::from(frame);
        events.push(event(ago_s, "table", "tracks", json!({"camera": "overhead", "parts": parts})));
    }
    events.extend([state(330.0, "drill", "running"), state(10.0, "drill", "running")]);
    events
}

/// Only forecasts that are made live are scored, so this takes real time. The filler stops and blocks the washer.
fn play_station(client: &Client) {
    let send = |element: &str, kind: &str, mut fields: Value| {
        (fields["element"], fields["type"]) = (json!(element), json!(kind));
        client.publish("tailback/station/events", false, fields.to_string());
    };
    for tick in 0..80 {
        send("washer", "count", json!({"total": tick - tick.clamp(40, 48) + 40}));
        match tick {
            0 | 48 => ["washer", "filler"].iter().for_each(|id| send(id, "state", json!({"state": "running"}))),
            36 => send("filler", "state", json!({"state": "down"})),
            41 => send("washer", "state", json!({"state": "blocked"})),
            _ => {}
        }
        std::thread::sleep(Duration::from_millis(250));
    }
    client.publish("plc/filler", false, r#"{"Busy":1}"#);
    send("filler", "state", json!({"state": "down"}));
}
