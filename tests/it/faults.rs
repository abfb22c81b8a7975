//! Crashes, outages and a wrong clock, with a real Mosquitto and Postgres.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::engine::{Engine, on_both_stores};
use crate::support::live::{
    Client, DOWN, Daemon, add, known_stop_folder, set_clock, state, wait_until, with_fake_clock,
};
use crate::support::servers::{Link, Mosquitto, Postgres};
use crate::support::{Folder, json_lines};

on_both_stores!(
    #[ignore = "needs Mosquitto"]
    fifty_kills_under_load_leave_every_event_stored_once
);

/// A PLC that sends as fast as the broker takes it. Few events have an id, and counts come in equal pairs.
struct Sender {
    /// Its connection, and what the broker has taken.
    link: Mutex<(Client, Vec<Value>)>,
    is_done: AtomicBool,
}

impl Sender {
    /// Sends for as long as `trouble` takes, and gives what was sent.
    fn during(port: u16, trouble: impl FnOnce(&Self)) -> Vec<Value> {
        let sender = Self { link: Mutex::new((Client::connect(port, "none"), Vec::new())), is_done: false.into() };
        std::thread::scope(|scope| {
            scope.spawn(|| (0..).take_while(|_| !sender.is_done.load(Ordering::Relaxed)).for_each(|i| sender.send(i)));
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| trouble(&sender)));
            sender.is_done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        sender.link.into_inner().unwrap().1
    }

    fn send(&self, i: usize) {
        let (client, sent) = &mut *self.link.lock().unwrap();
        let time = jiff::Timestamp::from_microsecond(jiff::Timestamp::now().as_microsecond()).unwrap();
        let count = json!({"time": time, "element": "washer", "type": "count", "add": 0.004});
        let other = match i % 100 {
            0 => {
                json!({"time": time, "element": "filler", "type": "state", "state": (["down", "running"][i / 100 % 2])})
            }
            _ => json!({"time": time, "element": "infeed", "type": "count", "add": 0.01, "id": i.to_string()}),
        };
        for event in [count.clone(), count, other] {
            client.send(&event);
            sent.push(event);
        }
        sleep(Duration::from_millis(3));
    }
}

/// Also the state: it must be that of a replay of what was sent.
fn assert_stored_once(folder: &Folder, daemon: &Daemon, sent: &[Value]) {
    let last =
        json!({"time": jiff::Timestamp::now().as_millisecond(), "element": "c1", "type": "state", "state": "idle"});
    Client::connect(daemon.broker_port, "none").send(&last);
    daemon.wait_for("/api/v1/forecast", r#""state":"idle""#);
    let sorted = |events: &[Value]| {
        let mut lines: Vec<String> = events.iter().map(Value::to_string).collect();
        lines.sort();
        lines
    };
    let mut stored = json_lines(&folder.text(&["export", "plant.toml"]));
    stored.retain(|event| event["element"] != "c1");
    assert!(sorted(&stored) == sorted(sent), "{} stored of {}", stored.len(), sent.len());

    folder.write("log", sent.iter().chain([&last]).map(|event| format!("{event}\n")).collect::<String>());
    let live = json_lines(&daemon.get("/api/v1/forecast").1).remove(0);
    let replayed = folder.json(&["forecast", "plant.toml", "log", "--at", live["time"].as_str().unwrap()]);
    assert_eq!((&live["elements"], &live["output"]), (&replayed["elements"], &replayed["output"]));
}

fn fifty_kills_under_load_leave_every_event_stored_once(mut engine: Engine) {
    let (mut broker, folder) = (Mosquitto::start(), engine.folder("0.5 s"));
    let (port, mut resent) = (broker.port, 0);
    let mut daemon = Some(Daemon::start(&folder, Some(port)));
    let sent = Sender::during(port, |sender| {
        for kill in 0..50_u64 {
            match (kill % 16, &mut engine.0) {
                (5, _) => {
                    // A sender that is cut off would send again, and that is not for the daemon to know.
                    let mut link = sender.link.lock().unwrap();
                    broker.restart();
                    link.0 = Client::connect(port, "none");
                }
                (10, Some(database)) => {
                    database.crash();
                    database.resume();
                }
                _ => {}
            }
            // Every fifth falls into the start.
            if kill % 5 != 4 {
                daemon.as_ref().unwrap().wait_for("/readyz", "ready");
            }
            sleep(Duration::from_millis(kill * 37 % 200));
            resent +=
                u32::from(!daemon.as_ref().unwrap().get("/metrics").1.contains("resent_total{plant=\"known-stop\"} 0"));
            drop(daemon.take());
            daemon = Some(Daemon::spawn(&mut Daemon::command(&folder, Some(port))));
        }
    });
    println!("{} events; {resent} starts met messages that were stored already", sent.len());
    assert!(sent.len() > 3000 && resent > 0);
    assert_stored_once(&folder, &daemon.unwrap(), &sent);
}

#[test]
#[ignore = "needs Mosquitto and Postgres"]
fn a_standby_takes_over_from_a_daemon_that_is_killed_or_frozen() {
    let (broker, engine) = (Mosquitto::start(), Engine(Some(Postgres::start())));
    let folders = [(); 3].map(|()| engine.folder("0.5 s"));
    let first = Daemon::start(&folders[0], Some(broker.port));
    let standby = |folder: &Folder| {
        let daemon = Daemon::spawn(&mut Daemon::command(folder, Some(broker.port)));
        daemon.wait_for("/readyz", "standby");
        daemon
    };
    let (second, mut third) = (standby(&folders[1]), None);
    let sent = Sender::during(broker.port, |_| {
        sleep(Duration::from_millis(500));
        let killed = Instant::now();
        drop(first);
        second.wait_for("/readyz", "ready");
        println!("after a kill: {:?}", killed.elapsed());

        let (third, frozen) = (third.insert(standby(&folders[2])), Instant::now());
        second.process.signal("STOP");
        third.wait_for("/readyz", "ready");
        println!("after a freeze: {:?}", frozen.elapsed());
        second.process.signal("CONT");
        second.wait_for("/readyz", "standby");
    });
    assert_stored_once(&folders[2], third.as_ref().unwrap(), &sent);
    assert!(!folders[2].read("daemon.log").contains("no connection"), "the one that woke threw it out");
    assert_eq!(Client::connect(broker.port, "status").receive(""), "online");
}

#[test]
#[ignore = "needs Mosquitto and Postgres"]
fn a_database_that_is_away_is_waited_for_and_the_status_says_so() {
    let (broker, mut engine) = (Mosquitto::start(), Engine(Some(Postgres::start())));
    let (folder, database) = (engine.folder("0.5 s"), engine.0.as_mut().unwrap());
    database.crash();
    let daemon = Daemon::spawn(&mut Daemon::command(&folder, Some(broker.port)));
    daemon.wait_for("/readyz", "cannot be reached");
    database.resume();
    let status = Client::connect(broker.port, "status");
    status.receive("online");
    database.crash();
    // Even with no event to store.
    status.receive("degraded");
    let sent = Sender::during(broker.port, |_| {
        daemon.wait_for("/api/v1/forecast", "the store cannot be reached");
        database.resume();
        status.receive("online");
    });
    assert_stored_once(&folder, &daemon, &sent);
}

#[test]
#[ignore = "needs Mosquitto and Postgres"]
fn half_open_connections_to_the_broker_and_the_database_are_found_and_replaced() {
    let (broker, database) = (Mosquitto::start(), Postgres::start());
    let (links, folder) = ([broker.port, database.port].map(Link::to), known_stop_folder("0.5 s"));
    folder.append("plant.toml", &format!("[store]\nurl = 'postgres://twin@127.0.0.1:{}/postgres'", links[1].port));
    let daemon = Daemon::start(&folder, Some(links[0].port));
    let sent = Sender::during(broker.port, |_| {
        sleep(Duration::from_millis(500));
        links[0].cut();
        folder.wait_for_log("the broker has been silent");
        daemon.wait_for("/readyz", "ready");
        links[1].cut();
        folder.wait_for_log("it does not answer");
    });
    assert_stored_once(&folder, &daemon, &sent);
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_client_id_clash_is_named() {
    let (broker, folders) = (Mosquitto::start(), [(); 2].map(|()| known_stop_folder("5 s")));
    let daemons = folders.each_ref().map(|folder| Daemon::spawn(&mut Daemon::command(folder, Some(broker.port))));
    folders[0].wait_for_log("keeps throwing out `tailback-known-stop`");
    daemons[1].wait_for("/readyz", "the same client id");
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_huge_message_is_passed_over_and_never_comes_again() {
    let (broker, folder) = (Mosquitto::start(), known_stop_folder("5 s"));
    let (mut daemon, client) = (Daemon::start(&folder, Some(broker.port)), Client::connect(broker.port, "none"));
    client.send("x".repeat(200 << 20));
    client.send(add(1));
    daemon.wait_for_events("accepted", 1);
    assert!(daemon.memory_mb("VmHWM") < 100.0);
    assert!(daemon.process.terminate().success());
    let daemon = Daemon::start(&folder, Some(broker.port));
    client.send(add(1));
    daemon.wait_for_events("accepted", 1);
    assert_eq!(folder.text(&["export", "plant.toml", "--rejected"]).matches("has 209715200 bytes").count(), 1);
}

#[test]
#[ignore = "needs Mosquitto and libfaketime"]
fn a_clock_that_jumps_a_year_ahead_and_back_loses_neither_history_nor_state() {
    let (broker, folder) = (Mosquitto::start(), known_stop_folder("0.2 s"));
    set_clock(&folder, 0.0);
    let daemon = Daemon::spawn(with_fake_clock(&mut Daemon::command(&folder, Some(broker.port)), &folder));
    daemon.wait_for("/readyz", "ready");
    let client = Client::connect(broker.port, "forecast");
    client
        .send(json!({"time": jiff::Timestamp::now().as_second() - 280, "element": "c1", "type": "level", "parts": 1}));
    client.send(add(1));
    daemon.wait_for_events("accepted", 2);

    set_clock(&folder, 365.0 * 86_400.0);
    folder.wait_for_log("jumped ahead by 365 days");
    client.send(state("down"));
    client.receive(DOWN);
    set_clock(&folder, 0.0);
    folder.wait_for_log("the twin is set back too");
    let is_current = |forecast: Value| {
        forecast["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() <= jiff::Timestamp::now()
    };
    wait_until("the stop is forecast at the true time", || is_current(client.receive_json(DOWN)));
    client.send(state("idle"));
    assert!(is_current(client.receive_json(r#""state":"idle""#)));
    assert_eq!(folder.text(&["export", "plant.toml"]).lines().count(), 4);
}
