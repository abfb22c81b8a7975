//! `run` and `demo` with the embedded broker.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::live::{Client, Daemon, known_stop_events, known_stop_folder, wait_until};
use crate::support::{Folder, assert_known_stop, config, json_lines, number};

const DOWN: &str = r#""state":"down""#;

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
fn forecasts_come_at_multiples_of_every_and_equal_those_made_from_the_export() {
    let folder = known_stop_folder("0.2 s");
    folder
        .write("plant.toml", folder.read("plant.toml").replace("to = \"store\"", "to = 'store'\nmtbf = 90\nmttr = 20"));
    let daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "forecast");
    let now_s = jiff::Timestamp::now().as_second();
    let count = |ago_s: i64, element: &str, total: i64| json!({"time": now_s - ago_s, "element": element, "type": "count", "total": total});
    // Out of order, with ties, and one without a time.
    for event in [
        count(90, "washer", 0),
        count(20, "washer", 340),
        count(20, "filler", 200),
        count(90, "filler", 0),
        count(50, "washer", 190),
    ] {
        client.send(event);
    }
    client.send(r#"{"element":"filler","type":"state","state":"down"}"#);
    for live in [client.receive(DOWN), client.receive(DOWN), client.receive(DOWN)] {
        let time = json_lines(&live)[0]["time"].as_str().unwrap().to_owned();
        for format in [&[][..], &["--csv"], &["--json"]] {
            folder.write("log", folder.text(&[&["export", "plant.toml"], format].concat()));
            assert_eq!(folder.text(&["forecast", "plant.toml", "log", "--at", &time, "--json"]).trim(), live);
        }
    }
    let time: jiff::Timestamp = client.receive_json(DOWN)["time"].as_str().unwrap().parse().unwrap();
    assert_eq!(time.as_microsecond() % 200_000, 0);

    let (from, to) = ((now_s - 50).to_string(), (now_s - 20).to_string());
    assert_eq!(folder.text(&["export", "plant.toml", "--from", &from, "--to", &to]).lines().count(), 3);
    assert!(folder.text(&["export", "plant.toml", "--forecasts"]).contains(DOWN));
    assert!(folder.text(&["export", "plant.toml", "--forecasts", "--csv"]).contains(",filler,machine,down,"));
}

#[test]
fn bad_events_are_counted_logged_and_kept_and_the_daemon_goes_on() {
    let folder = known_stop_folder("1000 d");
    let daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "forecast");
    let [running, mut down] = known_stop_events();
    let bad = [
        ("=1+1".to_owned(), "not valid JSON"),
        ("[".repeat(100_000), "recursion limit"),
        (json!({"element": "'; DROP TABLE events; --", "type": "count", "add": 1}).to_string(), "unknown element"),
        (json!([running, {"element": "filler", "type": "state", "state": "kaput"}]).to_string(), "unknown state"),
        (
            json!({"time": "2999-01-01T00:00:00Z", "element": "c1", "type": "level", "parts": 1}).to_string(),
            "in the future",
        ),
        (
            json!({"time": "2001-01-01T00:00:00Z", "element": "c1", "type": "level", "parts": 1}).to_string(),
            "older than the newest",
        ),
    ];
    bad.iter().for_each(|(payload, _)| client.send(payload));
    client.publish("tailback/known-stop/events", false, *b"\xff\x00");
    down["id"] = json!("stop-1");
    client.send(json!([down, down]));

    assert_known_stop(&client.receive_json(DOWN));
    for (status, count) in [("accepted", 2), ("rejected", 6), ("late", 1), ("duplicate", 1)] {
        daemon.wait_for_events(status, count);
    }
    let (kept, log) = (json_lines(&folder.text(&["export", "plant.toml", "--rejected"])), folder.read("daemon.log"));
    assert_eq!((kept.len(), &kept[1]["payload"]), (8, &json!(bad[1].0)));
    for ((_, cause), kept) in bad.iter().zip(&kept) {
        assert!(kept["cause"].as_str().unwrap().contains(cause) && log.contains(cause), "{cause}");
    }
    assert!(folder.text(&["export", "plant.toml", "--rejected", "--csv"]).contains(",'=1+1\n"));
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
fn the_state_survives_a_kill_a_clean_stop_and_a_changed_plant_file() {
    let folder = known_stop_folder("1000 d");
    let daemon = Daemon::start(&folder, None);
    Client::connect(daemon.broker_port, "status").send(json!(known_stop_events()));
    daemon.wait_for_events("accepted", 2);
    drop(daemon);

    for (pitch, logged) in [
        ("0.1 m", "from 2 stored events"),
        ("0.1 m", "from a snapshot and 0 stored events"),
        ("0.05 m", "the plant file has changed"),
    ] {
        folder.write("plant.toml", folder.read("plant.toml").replace("0.1 m", pitch));
        let mut daemon = Daemon::start(&folder, None);
        let live = daemon.get("/api/v1/forecast").1;
        assert!(daemon.process.terminate().success());
        assert!(folder.read("daemon.log").contains(logged), "{}", folder.read("daemon.log"));

        folder.write("log", folder.text(&["export", "plant.toml"]));
        let live = json_lines(&live).remove(0);
        assert_eq!(live["elements"]["filler"]["state"], "down");
        assert_eq!(
            live["elements"],
            folder.json(&["forecast", "plant.toml", "log", "--at", live["time"].as_str().unwrap()])["elements"]
        );
    }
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
fn frames_correct_the_state_without_a_forecast_each_and_old_ones_leave_the_store() {
    let folder = known_stop_folder("1000 d");
    folder.write("plant.toml", folder.read("plant.toml") + "\n[store]\nkeep_frames = '1 s'");
    let mut daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "forecast");
    client.receive("no event has arrived");
    let start_s = (jiff::Timestamp::now().as_second() - 20) as f64;
    for i in 0..=90 {
        let parts: Vec<Value> = (0..40).map(|part| json!({"x": 0.3 * f64::from(part) + f64::from(i) / 30.0})).collect();
        client.send(json!({"time": start_s + f64::from(i) / 30.0, "element": "c2", "type": "tracks", "parts": parts}));
    }
    client.send(r#"{"element":"c2","type":"tracks","parts":[{"x":NaN}]}"#);
    daemon.wait_for_events("rejected", 1);
    client.send(json!({"time": start_s + 3.0, "element": "filler", "type": "state", "state": "down"}));
    // The very next forecast is the one for the stop.
    let forecast = client.receive_json("schema");
    assert_eq!(
        (&forecast["elements"]["filler"]["state"], &forecast["cameras"]["c2"]["in_view"]),
        (&json!("down"), &json!(40))
    );
    assert!(daemon.process.terminate().success());

    let kept = json_lines(&folder.text(&["export", "plant.toml"]));
    assert_eq!(kept.iter().filter(|event| event["type"] == "tracks").count(), 31);
    folder.write("log.csv", folder.text(&["export", "plant.toml", "--csv"]));
    assert_eq!(folder.json(&["forecast", "plant.toml", "log.csv"])["cameras"]["c2"]["in_view"], 40);
    let daemon = Daemon::start(&folder, None);
    daemon.wait_for("/api/v1/forecast", &format!(r#""count":{}"#, forecast["cameras"]["c2"]["count"]));
}
