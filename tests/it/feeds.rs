//! Connecting a plant that speaks its own language.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::live::{Client, Daemon, Process, known_stop_folder, wait_until};
use crate::support::servers::Mosquitto;
use crate::support::{Folder, config, json_lines, number, succeed};

#[test]
fn each_preset_makes_the_same_of_its_example() {
    let folder = Folder::new();
    let forecasts = ["packml", "weihenstephan", "umh", "kepware", "sparkplug"].map(|name| {
        let mut forecast =
            folder.json(&["forecast", &config(&format!("{name}.toml")), &config(&format!("{name}.log"))]);
        assert_eq!(forecast["warnings"], json!([]), "{name}");
        forecast["elements"].take()
    });
    let states = ["washer", "filler"].map(|id| forecasts[0][id]["state"].clone());
    assert_eq!((states, number(&forecasts[0]["belt"]["parts"])), ([json!("blocked"), json!("down")], 200.0));
    assert!(forecasts.iter().all(|other| *other == forecasts[0]));
}

#[test]
fn a_newcomer_starts_a_plant_checks_a_recording_and_calibrates_from_a_pipe() {
    let folder = Folder::new();
    folder.text(&["init"]);
    folder.assert_fails(&["init"], 2, "exists already");
    folder.write(
        "log",
        "1772438400 plant/line-1/filler/state 2\n1772438401 plant/line-1/filler/state 7\n1772438402 hall/door open\n",
    );
    let messages = folder.json(&["check", "plant.toml", "log"])["messages"].take();
    let results: Vec<_> =
        messages.as_array().unwrap().iter().map(|entry| [&entry["result"], &entry["example"]]).collect();
    assert_eq!(json!(results), json!([["ignored", "open"], ["rejected", "7"], ["event", "2"]]));
    assert!(folder.text(&["check", "plant.toml", "log"]).contains("hall/door (1): no feed has this topic"));

    folder.write("true.toml", folder.read("plant.toml").replace("580/min", "500/min"));
    folder.text(&["simulate", "true.toml", "--for", "1h", "--record", "hour"]);
    let mut calibrate =
        folder.command(&["calibrate", "plant.toml", "-"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    calibrate.stdin.take().unwrap().write_all(folder.read("hour").as_bytes()).unwrap();
    folder.write("new.toml", succeed(&calibrate.wait_with_output().unwrap()));
    let rate = number(&folder.json(&["check", "new.toml"])["elements"]["filler"]["rate"]);
    assert!((60.0 * rate - 500.0).abs() < 2.0 && folder.read("new.toml").contains("# how far ahead"), "{rate}");
}

#[test]
fn the_daemon_reads_feeds_alerts_once_across_a_restart_and_keeps_its_score() {
    let folder = known_stop_folder("0.2 s");
    let feeds = "[alerts]\nclear_after = 0.3\n[[feed]]\ntopic = 'plc/{element}/state'\npreset = 'weihenstephan'\n\
                 [[feed]]\ntopic = 'plc/filler/+'\nelement = 'filler'\nadd = '$.n'";
    folder.write("plant.toml", folder.read("plant.toml").replace("\"5 min\"", "1") + feeds);
    let mut daemon = Daemon::start(&folder, None);
    let client = Client::connect(daemon.broker_port, "alerts");
    wait_until("output is scored", || {
        client.publish("plc/filler/count", false, r#"{"n":0}"#);
        daemon.get("/api/v1/score").1.contains("mae")
    });
    client.publish("plc/mixer/state", false, "1024");
    client.publish("plc/filler/state", false, "1024");
    let alert = client.receive_json("down");
    // Within the millisecond of the first, it would be a duplicate.
    client.publish("plc/filler/state", false, "1024");
    assert_eq!([&alert["element"], &alert["kind"], &alert["active"]], [&json!("filler"), &json!("down"), &json!(true)]);
    daemon.wait_for("/metrics", "\"} 1\n# HELP tailback_messages_resent");
    wait_until("both are stored, once each", || folder.text(&["export", "plant.toml"]).matches("down").count() == 2);
    assert!(daemon.process.terminate().success());

    let daemon = Daemon::start(&folder, None);
    assert!(daemon.get("/api/v1/score").1.contains("mae"));
    Client::connect(daemon.broker_port, "score").receive("mae");
    let client = Client::connect(daemon.broker_port, "alerts");
    client.publish("plc/filler/state", false, "128");
    assert_eq!(client.receive_json("down")["active"], false);
    assert!(!folder.read("daemon.log").contains("alert: filler"));
}

#[test]
#[ignore = "needs Mosquitto and its clients"]
fn what_mosquitto_sub_prints_is_a_log_and_check_sees_the_same_on_the_broker() {
    let (broker, folder, plant) = (Mosquitto::start(), Folder::new(), config("umh.toml"));
    let (client, port) = (Client::connect(broker.port, "status"), broker.port.to_string());
    let now_ms = jiff::Timestamp::now().as_millisecond();
    for (id, state) in [("washer", 10_000), ("filler", 180_000), ("mixer", 10_000)] {
        let topic = format!("umh/v1/acme/cologne/bottling/line1/{id}/_analytics/state/add");
        client.publish(&topic, true, json!({"timestamp_ms": now_ms, "state": state}).to_string());
    }
    let live = folder.json(&["check", &plant, "--broker", &broker.url(), "--for", "2s"])["messages"].take();
    assert_eq!((&live[0]["states"], &live[1]["result"]), (&json!(["down"]), &json!("ignored")));
    for format in
        [&["-v"][..], &["-F", "%j"], &["-F", "%J"], &["-F", "%J", "--pretty"], &["-F", "%I %t %p"], &["-F", "%U %t %x"]]
    {
        let mut subscribe = Command::new("mosquitto_sub");
        subscribe
            .args(["-h", "127.0.0.1", "-p", &port, "-t", "umh/#", "-C", "3", "-W", "30"])
            .args(format)
            .env("TZ", "Asia/Kolkata");
        folder.write("log", succeed(&subscribe.output().unwrap()));
        let report = folder.json(&["check", &plant, "log"]);
        assert!(
            report["messages"] == live && !report["warnings"].to_string().contains("clock"),
            "{format:?}: {report}"
        );
    }
}

#[test]
#[ignore = "needs Mosquitto, and a python3 with tests/requirements.txt"]
fn a_sparkplug_node_is_asked_for_its_birth_followed_and_mourned() {
    let (broker, folder) = (Mosquitto::start(), Folder::new());
    folder.write("plant.toml", std::fs::read_to_string(config("sparkplug.toml")).unwrap());
    let (births, forecasts) =
        (Client::listen(broker.port, "spBv1.0/+/DBIRTH/#"), Client::listen(broker.port, "tailback/sparkplug/forecast"));
    let mut node = Command::new("python3");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/edge_node.py"))
        .arg(broker.port.to_string())
        .stdin(Stdio::piped());
    let mut node = Process(node.spawn().unwrap());
    let mut set = |line: &str| writeln!(node.0.stdin.as_mut().unwrap(), "{line}").unwrap();
    births.receive("StateCurrent");

    // The daemon joins late, so only a rebirth gives it the four values.
    let daemon = Daemon::start(&folder, Some(broker.port));
    daemon.wait_for_events("accepted", 4);
    // More messages than the sequence has numbers.
    (1..=300).for_each(|total| set(&format!("Washer Admin/ProdProcessedCount {total}")));
    set("Filler Status/StateCurrent 9");
    let down = forecasts.receive_json(r#""state":"down""#);
    assert!(down["stale"] == false && !down["warnings"].to_string().contains("Sparkplug"), "{down}");
    let totals =
        json_lines(&folder.text(&["export", "plant.toml"])).into_iter().filter(|event| event["element"] == "washer");
    assert_eq!(totals.filter_map(|event| event["total"].as_u64()).collect::<Vec<_>>(), (0..=300).collect::<Vec<_>>());

    // Killed, it leaves only its will.
    drop(node);
    let dead: Value = forecasts.receive_json(r#""stale_feeds":["washer","filler"]"#);
    assert_eq!(dead["stale"], true);
}
