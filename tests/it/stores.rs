//! One suite for SQLite and Postgres, with the embedded broker.

use serde_json::{Value, json};

use crate::support::engine::{Engine, on_both_stores};
use crate::support::live::{Client, DOWN, Daemon, add, known_stop_events, state, wait_until};
use crate::support::servers::Postgres;
use crate::support::{assert_known_stop, json_lines, succeed};

on_both_stores!(
    forecasts_come_at_multiples_of_every_and_equal_those_made_from_the_export,
    bad_events_are_counted_logged_and_kept_and_the_daemon_goes_on,
    the_state_survives_a_kill_a_clean_stop_and_a_changed_plant_file,
    frames_correct_the_state_without_a_forecast_each_and_old_ones_leave_the_store,
    the_views_show_events_stops_and_forecasts_as_columns,
    a_hang_up_reloads_a_good_plant_file_and_refuses_a_bad_one,
    old_rows_leave_the_store_and_the_state_stays,
    nothing_is_acknowledged_while_the_store_is_full,
    a_store_of_the_first_version_opens_whole,
);

fn forecasts_come_at_multiples_of_every_and_equal_those_made_from_the_export(engine: Engine) {
    let folder = engine.folder("0.2 s");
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

fn bad_events_are_counted_logged_and_kept_and_the_daemon_goes_on(engine: Engine) {
    let folder = engine.folder("1000 d");
    let daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "forecast");
    let [running, mut down] = known_stop_events();
    let bad = [
        ("=1+1".to_owned(), "not valid JSON"),
        ("[".repeat(100_000), "nested over 127 levels"),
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
    down["id"] = json!("stop-1\0\0");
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

fn the_state_survives_a_kill_a_clean_stop_and_a_changed_plant_file(engine: Engine) {
    let folder = engine.folder("1000 d");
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

fn frames_correct_the_state_without_a_forecast_each_and_old_ones_leave_the_store(engine: Engine) {
    let folder = engine.folder("1000 d");
    folder.append("plant.toml", "keep_frames = '1 s'");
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

fn the_views_show_events_stops_and_forecasts_as_columns(engine: Engine) {
    let folder = engine.folder("1000 d");
    let mut daemon = Daemon::start(&folder, None);
    let (client, [running, down]) = (Client::connect(daemon.broker_port, "forecast"), known_stop_events());
    let (mut still, mut level) = (running.clone(), down.clone());
    still["time"] = json!(running["time"].as_i64().unwrap() + 5000);
    (level["element"], level["type"], level["parts"], level["id"]) =
        (json!("c1"), json!("level"), json!(50), json!("a\0'"));
    client.send(json!([running, still, level, down, {"element": "x\0"}]));
    client.receive(DOWN);
    assert!(daemon.process.terminate().success());
    for (select, expected) in [
        ("element FROM event_log WHERE parts = 50 AND time > '2026-01-01'", "c1"),
        ("state FROM state_periods WHERE duration_s = 100 OR duration_s IS NULL ORDER BY time", "running\ndown"),
        ("status FROM refusals WHERE payload LIKE '%element%'", "rejected"),
        ("bottleneck FROM plant_forecasts WHERE output_mean = 1150 AND NOT stale", "filler"),
        ("element FROM element_forecasts WHERE full_in_s_p50 = 20 OR blocked_in_s_p50 = 20 ORDER BY 1", "c2\nwasher"),
        ("source FROM inflow_advice WHERE offer = 5 AND rate = 0", "infeed"),
    ] {
        assert_eq!(engine.sql(&folder, &format!("SELECT {select}")), expected);
    }
}

fn a_hang_up_reloads_a_good_plant_file_and_refuses_a_bad_one(engine: Engine) {
    let folder = engine.folder("0.2 s");
    let daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "forecast");
    client.send(state("down"));
    client.receive(DOWN);
    let (status, sink) =
        (Client::connect(daemon.broker_port, "status"), Client::connect(daemon.broker_port, "elements/store"));
    assert_eq!(status.receive(""), "online");

    folder.edit("horizon", "horison");
    daemon.process.signal("HUP");
    folder.wait_for_log("the old one runs on: plant.toml:6:1: unknown key `horison`");
    client.send(add(1));
    daemon.wait_for_events("accepted", 2);

    folder.edit("horison", "horizon");
    folder.edit("\"store\"", "'shipping'");
    folder.append("plant.toml", "[[feed]]\ntopic = 'line/{element}'\nstate = '$'");
    daemon.process.signal("HUP");
    assert!(client.receive("shipping").contains(DOWN));
    wait_until("the old sink's topic is cleared", || sink.receive("").is_empty());
    folder.wait_for_log("line/+");
    client.publish("line/filler", false, "idle");
    client.receive(r#""state":"idle""#);
    assert_eq!(folder.text(&["export", "plant.toml"]).lines().count(), 3);
    client.publish("tailback/known-stop/status", false, "mark");
    assert_eq!(status.receive(""), "mark");
}

fn old_rows_leave_the_store_and_the_state_stays(engine: Engine) {
    let folder = engine.folder("0.2 s");
    folder.append("plant.toml", "keep_events = 0\nkeep_forecasts = 0");
    let mut daemon = Daemon::start(&folder, None);
    let (client, now_s) = (Client::connect(daemon.broker_port, "forecast"), jiff::Timestamp::now().as_second());
    let level = |ago_s: i64| json!({"time": now_s - ago_s, "element": "c1", "type": "level", "parts": 7});
    let down = json!({"time": now_s - 3000, "element": "filler", "type": "state", "state": "down"});
    client.send([down].into_iter().chain((0..3000).rev().map(level)).collect::<Value>());
    daemon.wait_for_events("accepted", 3001);
    assert!(daemon.process.terminate().success());
    assert!((300..320).contains(&folder.text(&["export", "plant.toml"]).lines().count()));
    assert!(folder.text(&["export", "plant.toml", "--forecasts"]).lines().count() < 3);

    folder.edit("\"20 m\"", "'30 m'");
    let daemon = Daemon::start(&folder, None);
    assert!(daemon.get("/api/v1/forecast").1.contains(DOWN));
    folder.wait_for_log("as much of the state is kept as still applies");
}

fn nothing_is_acknowledged_while_the_store_is_full(engine: Engine) {
    let folder = engine.folder("0.2 s");
    let daemon = Daemon::start(&folder, None);
    let (status, forecasts) =
        (Client::connect(daemon.broker_port, "status"), Client::connect(daemon.broker_port, "forecast"));
    let (fill, free) = match engine.0 {
        None => (
            "CREATE TRIGGER brim BEFORE INSERT ON events BEGIN SELECT raise(ABORT, 'disk is full'); END",
            "DROP TRIGGER brim",
        ),
        Some(_) => (
            "CREATE FUNCTION brim() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full USING MESSAGE = ''disk is full''; END'; \
             CREATE TRIGGER brim BEFORE INSERT ON events EXECUTE FUNCTION brim()",
            "DROP FUNCTION brim CASCADE",
        ),
    };
    engine.sql(&folder, fill);
    (0..100).for_each(|parts| status.send(add(parts)));
    status.receive("degraded");
    assert_eq!(forecasts.receive_json("the store cannot be written")["stale"], true);
    assert!(folder.read("daemon.log").contains("disk is full") && daemon.get("/readyz").0 == 503);
    engine.sql(&folder, free);
    status.receive("online");
    daemon.wait_for_events("accepted", 100);
    assert_eq!(folder.text(&["export", "plant.toml"]).lines().count(), 100);
}

/// The fixtures are dumps of what version 0.1.0 wrote. They are never changed.
fn a_store_of_the_first_version_opens_whole(engine: Engine) {
    let read = |name: &str| {
        std::fs::read_to_string(format!("{}/tests/fixtures/v1/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    let folder = engine.folder("0.2 s");
    folder.append("plant.toml", "keep_events = 'forever'\nkeep_forecasts = 'forever'");
    engine.sql(&folder, &read(if engine.0.is_some() { "postgres.sql" } else { "sqlite.sql" }));
    let mut daemon = Daemon::start(&folder, None);
    // The stop and the repairs are from before the oldest event that is left, so only the snapshot has them.
    let forecast = json_lines(&daemon.get("/api/v1/forecast").1).remove(0);
    assert_eq!(
        (&forecast["elements"]["filler"]["state"], &forecast["learned"]["washer"]["stops"]),
        (&json!("down"), &json!(6))
    );
    assert_eq!(folder.text(&["export", "plant.toml"]), read("events.jsonl"));
    assert!(folder.text(&["export", "plant.toml", "--rejected"]).contains("unknown element"));
    assert!(
        folder
            .text(&["export", "plant.toml", "--forecasts", "--csv", "--to=2026-03-03T00:00:00Z"])
            .contains(",filler,machine,down,")
    );
    Client::connect(daemon.broker_port, "status")
        .send(r#"{"element":"filler","type":"state","state":"down","id":"stop"}"#);
    daemon.wait_for_events("duplicate", 1);
    assert!(daemon.process.terminate().success());

    folder.edit("\"20 m\"", "'30 m'");
    assert!(Daemon::start(&folder, None).get("/api/v1/forecast").1.contains(DOWN));
}

#[test]
#[ignore = "needs Postgres"]
fn the_grafana_user_can_run_the_dashboards_queries_and_cannot_write() {
    let engine = Engine(Some(Postgres::start()));
    let (folder, server) = (engine.folder("0.2 s"), engine.0.as_ref().unwrap());
    let mut setup = server.psql("");
    folder.write("reader.sql", include_str!("../../deploy/grafana/reader.sql"));
    setup.arg("--file=-").stdin(std::fs::File::open(folder.path("reader.sql")).unwrap());
    succeed(&setup.env("READER_PASSWORD", "it's").output().unwrap());
    let mut daemon = Daemon::start(&folder, None);
    Client::connect(daemon.broker_port, "status").send(state("down"));
    daemon.wait_for_events("accepted", 1);
    assert!(daemon.process.terminate().success());

    let dashboard: Value = serde_json::from_str(include_str!("../../deploy/grafana/line.json")).unwrap();
    let rows = dashboard["panels"].as_array().unwrap().iter().map(|panel| {
        let query = panel["targets"][0]["rawSql"].as_str().unwrap().replace("${plant:sqlstring}", "'known-stop'");
        let query = query.replace("$__timeFilter(time)", "time BETWEEN now() - interval '1 h' AND now()");
        engine.sql(&folder, &format!("SET ROLE grafana; {query}")).lines().count()
    });
    assert!(rows.min() >= Some(1));
    assert!(!server.psql("SET ROLE grafana; DELETE FROM events").output().unwrap().status.success());
}
