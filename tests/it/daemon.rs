//! `run` and `demo` with the embedded broker.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::live::{Client, DOWN, Daemon, known_stop_events, known_stop_folder, state, wait_until};
use crate::support::{Folder, assert_known_stop, config, number};

#[test]
fn a_stop_is_forecast_at_once_on_every_topic_and_over_http() {
    let folder = known_stop_folder("1000 d");
    let mut daemon = Daemon::start(&folder, None);
    let (client, status) =
        (Client::connect(daemon.broker_port, "forecast"), Client::connect(daemon.broker_port, "status"));
    assert_eq!(status.receive("line"), "online");
    assert_eq!(client.receive_json("no event has arrived")["stale"], true);

    client.send(json!(known_stop_events()));
    let forecast = client.receive_json(DOWN);
    assert_known_stop(&forecast);
    let served = daemon.get("/api/v1/forecast");
    assert_eq!((served.0, serde_json::from_str::<Value>(&served.1).unwrap()), (200, forecast.clone()));
    assert_eq!(daemon.get("/healthz").0, 200);

    // These subscribe afterwards, so they see what is retained.
    let inflow = Client::connect(daemon.broker_port, "inflow").receive_json("88.75");
    let c2 = Client::connect(daemon.broker_port, "elements/c2").receive_json("20.0");
    assert_eq!((&inflow["sources"], &c2["full_in_s_p50"]), (&forecast["inflow"]["sources"], &json!(20.0)));
    for key in ["time", "valid_until", "stale"] {
        assert_eq!((&inflow[key], &c2[key]), (&forecast[key], &forecast[key]));
    }
    let plan = folder.json(&["optimize", "inflow", "plant.toml", "--store", "--demand", "150@2min"]);
    assert_eq!((&plan["time"], &plan["simulated"]["released"]), (&forecast["time"], &json!(0.0)));
    assert!(daemon.process.terminate().success());
}

#[test]
fn a_sender_whose_clock_is_ahead_does_not_take_the_forecast_with_it() {
    let folder = known_stop_folder("1000 d");
    let daemon = Daemon::start(&folder, None);
    let (client, now_s) = (Client::connect(daemon.broker_port, "forecast"), jiff::Timestamp::now().as_second());
    client.send(
        json!({"time": now_s + 3600, "element": "filler", "type": "state", "state": "down", "until": now_s + 3630}),
    );
    let forecast = client.receive_json(DOWN);
    assert!(forecast["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() <= jiff::Timestamp::now());
    assert_eq!(forecast["elements"]["filler"]["repaired_in_s"]["p50"], 30.0);
    assert!(forecast["warnings"][0].as_str().unwrap().contains("clock of the sender for `filler` is ahead"));
}

#[test]
fn a_gateways_backlog_counts_in_full_even_newest_first() {
    let folder = known_stop_folder("1000 d");
    let daemon = Daemon::start(&folder, None);
    let (client, now_ms) = (Client::connect(daemon.broker_port, "forecast"), jiff::Timestamp::now().as_millisecond());
    let count = |i: i64| json!({"time": now_ms - 10 * i, "element": "washer", "type": "count", "add": 0.05});
    client.send((0..20_000).map(count).collect::<Value>());
    daemon.wait_for_events("accepted", 20_000);
    client.send(r#"{"element":"filler","type":"state","state":"down"}"#);
    assert!((number(&client.receive_json(DOWN)["elements"]["c2"]["parts"]) - 100.0).abs() < 5.0);
}

#[test]
fn a_port_or_store_that_cannot_be_used_is_refused_with_its_cause() {
    let (folder, taken) = (known_stop_folder("5 s"), TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap().to_string();
    folder.assert_fails(
        &["run", "plant.toml", "--listen=0", "--mqtt-listen", &taken],
        1,
        "the embedded broker cannot listen",
    );
    folder.assert_fails(&["run", "plant.toml", "--mqtt-listen=0", "--listen", &taken], 1, "cannot serve HTTP");
    folder.assert_fails(
        &["run", "plant.toml", "--mqtt-listen=0", "--listen=0", "--store", "plant.toml"],
        2,
        "not a SQLite file",
    );
    let _first = Daemon::start(&folder, None);
    wait_until("a forecast is stored", || !folder.text(&["export", "plant.toml", "--forecasts"]).is_empty());
    folder.assert_fails(
        &["export", &config("demo.toml"), "--store", "tailback-known-stop.db"],
        2,
        "holds no plant `demo`",
    );
    folder.assert_fails(&["run", "plant.toml", "--mqtt-listen=0", "--listen=0"], 1, "another daemon");
}

#[test]
fn the_demo_shows_a_break_down_within_ten_seconds_and_leaves_nothing_behind() {
    let folder = Folder::new();
    let screen = folder.text(&["demo", "--for", "10 s", "--mqtt-listen=0", "--listen=0", "--follow-advice"]);
    assert!(
        screen.contains("filler is down") && screen.contains("infeed: 9.5/s until") && !screen.contains("Warning"),
        "{screen}"
    );
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 0);
}

#[test]
fn the_demo_ends_with_its_last_forecast_as_json() {
    let forecast = Folder::new().json(&["demo", "--for", "8 s", "--mqtt-listen=0", "--listen=0"]);
    assert!(number(&forecast["elements"]["table"]["parts"]) > 55.0, "{forecast}");
    assert!(number(&forecast["cameras"]["overhead"]["count"]) > 10.0, "{forecast}");
}

#[test]
fn several_plants_share_a_daemon_and_a_store_and_nothing_else() {
    let folder = known_stop_folder("1000 d");
    folder.write("other.toml", folder.read("plant.toml").replace("\"known-stop\"", "'line \"2\"'"));
    let mut daemon = Daemon::spawn(Daemon::command(&folder, None).args(["other.toml", "--store=both.db"]));
    daemon.wait_for("/readyz", "ready");
    Client::connect(daemon.broker_port, "status").publish("tailback/line \"2\"/events", false, state("down"));
    daemon.wait_for("/api/v1/forecast?plant=line+%222%22", DOWN);
    daemon.wait_for("/metrics", r#"{plant="line \"2\"",status="accepted"} 1"#);
    assert!(daemon.get("/api/v1/forecast").1.contains("no event has arrived"));
    assert_eq!(daemon.get("/api/v1/forecast?plant=third").0, 404);
    assert!(daemon.process.terminate().success());
    let stored =
        ["plant.toml", "other.toml"].map(|plant| folder.text(&["export", plant, "--store=both.db"]).lines().count());
    assert_eq!(stored, [0, 1]);
}

#[test]
fn a_message_past_a_limit_is_refused_and_the_next_one_counts() {
    let folder = known_stop_folder("1000 d");
    let daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "forecast");
    let zeros = |count: usize| json!(vec![0; count]).to_string();
    let limits =
        [(zeros(3_000_000), "limit is 4 MiB"), (zeros(600_000), "500000 JSON values"), (zeros(50_001), "50001 items")];
    limits.iter().for_each(|(message, _)| client.send(message));
    client.send(state("down"));
    client.receive(DOWN);
    let refused = folder.text(&["export", "plant.toml", "--rejected"]);
    assert!(refused.lines().count() == 3 && limits.iter().all(|(_, cause)| refused.contains(cause)));
}

#[test]
fn a_plant_file_past_a_limit_or_with_a_bad_address_is_refused_with_its_line() {
    let sinks: String = (0..5000).map(|i| format!("[[sink]]\nid = 's{i}'\n")).collect();
    for (old, new, cause) in [
        ("[[sink]]", &*format!("{sinks}[[sink]]"), "5006 elements, and the limit is 5000"),
        ("horizon = \"5 min\"", "horizon = '1 d'\nruns = 20000", "use at most 9645 `runs`"),
        ("[advice]", "[mqtt]\nurl = 'http://broker'\n[advice]", "plant.toml:9: the broker's URL must start"),
        ("[advice]", "[store]\nurl = 'postgres://db/x?sslmod=require'\n[advice]", "did you mean `sslmode`"),
        ("[advice]", "[mqtt]\npassword = 'hunter2'\n[advice]", "| password =**********"),
        ("\"store\"", "\"a\\uffff\"", "not valid UTF-8"),
        ("\"known-stop\"", "'a/#'", "part of an MQTT topic"),
    ] {
        let folder = known_stop_folder("5 s");
        folder.edit(old, new);
        folder.assert_fails(&["check", "plant.toml"], 2, cause);
    }
}

#[test]
fn a_store_that_is_deleted_takes_no_more_events() {
    let folder = known_stop_folder("5 s");
    let daemon = Daemon::start(&folder, None);
    std::fs::remove_file(folder.path("tailback-known-stop.db")).unwrap();
    Client::connect(daemon.broker_port, "status").receive("degraded");
    folder.wait_for_log("it has been deleted or moved");
}
