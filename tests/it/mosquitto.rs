//! The daemon, `record` and `replay` against a real Mosquitto.

use std::fs::File;
use std::process::Stdio;

use serde_json::json;
use sqlx::{Connection, SqliteConnection};

use crate::support::live::{
    Client, DOWN, Daemon, Process, add, free_port, known_stop_events, known_stop_folder, state, wait_until,
};
use crate::support::servers::Mosquitto;
use crate::support::{Folder, assert_known_stop, config, json_lines};

#[test]
#[ignore = "needs Mosquitto"]
fn the_known_stop_gives_its_answers_live_and_from_its_old_log() {
    let old = json_lines(&std::fs::read_to_string(config("known-stop.jsonl")).unwrap());
    for live in [true, false] {
        let (broker, folder) = (Mosquitto::start(), known_stop_folder("1000 d"));
        let mut daemon = Daemon::start(&folder, Some(broker.port));
        let client = Client::connect(broker.port, "forecast");
        let events = if live { known_stop_events().to_vec() } else { old.clone() };
        events.iter().for_each(|event| client.send(event));
        assert_known_stop(&client.receive_json(DOWN));

        assert!(daemon.process.terminate().success());
        assert_eq!(Client::connect(broker.port, "status").receive(""), "offline");
        assert_known_stop(&Client::connect(broker.port, "forecast").receive_json(""));
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn the_daemon_waits_for_its_broker_and_comes_back_after_its_restart() {
    let (port, folder) = (free_port(), known_stop_folder("1000 d"));
    let daemon = Daemon::spawn(&mut Daemon::command(&folder, Some(port)));
    for round in 1..=2 {
        daemon.wait_for("/readyz", "no subscription");
        assert_eq!(daemon.get("/readyz").0, 503);
        let _broker = Mosquitto::start_on(port, "allow_anonymous true");
        Client::connect(port, "status").receive("online");
        // The new broker has no retained messages, so the daemon must have sent this again.
        let client = Client::connect(port, "forecast");
        client.receive("known-stop");
        client.send(add(1));
        daemon.wait_for_events("accepted", round);
    }
    assert_eq!(folder.read("daemon.log").matches("has lost the session").count(), 1);
}

#[test]
#[ignore = "needs Mosquitto"]
fn events_sent_while_the_daemon_is_away_arrive_once() {
    let (broker, folder) = (Mosquitto::start(), known_stop_folder("1000 d"));
    let mut daemon = Daemon::start(&folder, Some(broker.port));
    let client = Client::connect(broker.port, "status");
    (0..200).for_each(|parts| client.send(add(parts)));
    assert!(daemon.process.terminate().success());
    // More than a Mosquitto keeps without the settings in `deploy/`.
    (200..1400).for_each(|parts| client.send(add(parts)));

    let _daemon = Daemon::start(&folder, Some(broker.port));
    let stored = || {
        json_lines(&folder.text(&["export", "plant.toml"]))
            .iter()
            .map(|event| event["add"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    wait_until("the last event is stored", || stored().contains(&1399));
    assert_eq!(stored(), (0..1400).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs Mosquitto"]
fn an_event_is_not_acknowledged_before_it_is_stored() {
    let (broker, folder) = (Mosquitto::start(), known_stop_folder("1000 d"));
    let daemon = Daemon::start(&folder, Some(broker.port));
    let client = Client::connect(broker.port, "status");
    client.receive("online");

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let url = format!("sqlite://{}", folder.path("tailback-known-stop.db").display());
    let mut rival = runtime.block_on(SqliteConnection::connect(&url)).unwrap();
    runtime.block_on(sqlx::query("BEGIN IMMEDIATE").execute(&mut rival)).unwrap();
    client.send(add(7));
    client.receive("degraded");
    drop(daemon);
    // The last will.
    client.receive("offline");
    runtime.block_on(rival.close()).unwrap();
    assert_eq!(folder.text(&["export", "plant.toml"]), "");

    Daemon::start(&folder, Some(broker.port)).wait_for_events("accepted", 1);
    assert_eq!(json_lines(&folder.text(&["export", "plant.toml"]))[0]["add"], 7);
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_retained_event_is_not_taken_again_on_every_connection() {
    let (broker, folder) = (Mosquitto::start(), known_stop_folder("1000 d"));
    let mut daemon = Daemon::start(&folder, Some(broker.port));
    Client::connect(broker.port, "status").publish("tailback/known-stop/events", true, add(1));
    daemon.wait_for_events("accepted", 1);
    assert!(daemon.process.terminate().success());
    Daemon::start(&folder, Some(broker.port)).wait_for_events("rejected", 1);
    assert_eq!(folder.text(&["export", "plant.toml"]).lines().count(), 1);
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_retained_state_does_not_overrule_a_later_one_after_a_reload_or_a_restart() {
    let (broker, folder) = (Mosquitto::start(), known_stop_folder("0.2 s"));
    let (mut daemon, client) = (Daemon::start(&folder, Some(broker.port)), Client::connect(broker.port, "status"));
    client.publish("tailback/known-stop/events", true, state("down"));
    client.send(state("running"));
    daemon.wait_for_events("accepted", 2);
    daemon.process.signal("HUP");
    daemon.wait_for_events("duplicate", 1);
    assert!(daemon.process.terminate().success());
    Daemon::start(&folder, Some(broker.port)).wait_for_events("duplicate", 1);
    assert_eq!(folder.text(&["export", "plant.toml"]).lines().count(), 2);
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_recording_keeps_every_message_and_is_a_log() {
    let (broker, folder) = (Mosquitto::start(), Folder::new());
    let mut record = folder.command(&["record", "--broker", &broker.url(), "--out", "log"]);
    let mut record =
        Process(record.stdout(Stdio::null()).stderr(File::create(folder.path("err")).unwrap()).spawn().unwrap());
    wait_until("it listens", || folder.read("err").contains("listening"));
    let client = Client::connect(broker.port, "status");
    client.publish("hall/door", false, "open");
    client.publish("hall/camera", false, *b"\xff\x00");
    client.publish("tailback/known-stop/status", false, "online");
    client.send(json!(known_stop_events()));
    wait_until("the last event is written", || folder.read("log").contains(DOWN));
    assert!(record.terminate().success());

    let lines = json_lines(&folder.read("log"));
    assert_eq!((lines.len(), &lines[0]["payload"], &lines[1]["payload_hex"]), (4, &json!("open"), &json!("ff00")));
    assert_known_stop(&folder.json(&["forecast", &config("known-stop.toml"), "log"]));
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_replay_publishes_every_forecast_in_order() {
    let (broker, folder) = (Mosquitto::start(), Folder::new());
    let (plant, log, url) = (config("known-stop.toml"), config("known-stop.jsonl"), broker.url());
    let client = Client::connect(broker.port, "forecast");
    let report = folder.json(&["replay", &plant, &log, "--broker", &url, "--speed", "500", "--out", "out"]);
    assert_eq!(report["forecasts"], 21);
    folder.read("out").lines().for_each(|written| assert_eq!(client.receive(""), written));

    drop(broker);
    folder.assert_fails(&["replay", &plant, &log, "--broker", &url], 1, "cannot connect");
}
