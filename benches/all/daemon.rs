//! The daemon on both stores: 10,000 events a second, and thirty simulated days.

use std::io::{BufRead, BufReader};
use std::thread::sleep;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rumqttc::{MqttOptions, QoS};
use serde_json::{Value, json};

use crate::support::engine::Engine;
use crate::support::live::{Client, Daemon, set_clock, wait_until, with_fake_clock};
use crate::support::servers::{Mosquitto, Postgres};
use crate::support::{Folder, number};

const TOPIC: &str = "tailback/bottling/events";
const MACHINES: [&str; 5] = ["depalletiser", "rinser", "filler", "labeller", "packer"];

fn bottling(engine: &Engine, keep: &str) -> Folder {
    let (folder, url) = (Folder::new(), engine.0.as_ref().map_or("twin.db".to_owned(), Postgres::url));
    folder
        .write("plant.toml", format!("{}\n[store]\nurl = '{url}'\n{keep}", include_str!("../../config/bottling.toml")));
    folder
}

fn metric(daemon: &Daemon, name: &str) -> u64 {
    let page = daemon.get("/metrics").1;
    page.lines().find(|line| line.contains(name)).unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

fn stored(daemon: &Daemon) -> u64 {
    metric(daemon, "status=\"accepted\"")
}

fn store_mb(engine: &Engine, folder: &Folder) -> f64 {
    let size = match engine.0 {
        Some(_) => "SELECT pg_database_size(current_database())",
        None => "SELECT CAST(page_count * page_size AS TEXT) FROM pragma_page_count, pragma_page_size",
    };
    engine.sql(folder, size).parse::<f64>().unwrap() / 1e6
}

/// From the start of the process to its first forecast, with its subscription standing.
fn restart_s(start: impl FnOnce() -> Daemon) -> f64 {
    let began = Instant::now();
    let daemon = start();
    wait_until("it is back", || daemon.get("/api/v1/forecast").0 == 200);
    began.elapsed().as_secs_f64()
}

/// One event to a message, at QoS 1, for long enough to include a snapshot.
/// The filler goes down every other second, and its counts end that.
fn rate(name: &str, engine: Engine, broker: Option<Mosquitto>) {
    const PER_S: u64 = 10_000;
    const SPAN_S: u64 = 70;
    let (folder, port) = (bottling(&engine, ""), broker.as_ref().map(|broker| broker.port));
    let daemon = Daemon::start(&folder, port);
    let mut options = MqttOptions::new("sender", "127.0.0.1", daemon.broker_port);
    options.set_inflight(1000);
    let (client, mut connection) = rumqttc::Client::new(options, 1000);
    std::thread::spawn(move || connection.iter().map_while(Result::ok).count());
    let (began, start_us) = (Instant::now(), Timestamp::now().as_microsecond() as u64);
    let (mut waits, mut forecasts, mut longest_gap_s) = (Vec::new(), (0, began), 0.0_f64);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for i in 0..PER_S * SPAN_S {
                if i % 50 == 0 {
                    sleep(Duration::from_micros(i * 1_000_000 / PER_S).saturating_sub(began.elapsed()));
                }
                let (time, id) = (start_us + i * 1_000_000 / PER_S, MACHINES[i as usize % 5]);
                let event = match i % PER_S {
                    0 => json!({"time": time, "element": "filler", "type": "state", "state": (["down", "running"][(i / PER_S % 2) as usize])}),
                    _ => json!({"time": time, "element": id, "type": "count", "add": 0.0025, "id": i}),
                };
                client.publish(TOPIC, QoS::AtLeastOnce, false, event.to_string()).unwrap();
            }
        });
        while let Some(count) = Some(stored(&daemon)).filter(|&count| count < PER_S * SPAN_S) {
            let made = metric(&daemon, "forecast_seconds_count");
            assert!(began.elapsed().as_secs() < 3 * SPAN_S, "only {count} events were stored");
            waits.push(began.elapsed().as_secs_f64() - count as f64 / PER_S as f64);
            longest_gap_s = longest_gap_s.max(forecasts.1.elapsed().as_secs_f64());
            forecasts = if made > forecasts.0 { (made, Instant::now()) } else { forecasts };
            sleep(Duration::from_millis(50));
        }
    });
    let (per_s, peak_mb) = (stored(&daemon) as f64 / began.elapsed().as_secs_f64(), daemon.memory_mb("VmHWM"));
    waits.sort_by(f64::total_cmp);
    drop(daemon);
    println!(
        "{name}: {per_s:.0} events a second; due to stored {:.2} s (median), {:.2} s (worst); {} forecasts, \
         at most {longest_gap_s:.1} s apart; {peak_mb:.0} MB; back {:.1} s after a kill",
        waits[waits.len() / 2],
        waits[waits.len() - 1],
        forecasts.0,
        restart_s(|| Daemon::spawn(&mut Daemon::command(&folder, port))),
    );
}

/// The daemon's clock is moved on four minutes at a time, and each time it gets those minutes' events.
fn month(name: &str, engine: Engine) {
    const STEP_S: i64 = 240;
    let folder = bottling(&engine, "keep_events = '7 d'");
    if engine.0.is_some() {
        // Its default of a minute would be days here.
        engine.sql(&folder, "ALTER SYSTEM SET autovacuum_naptime = 1");
        engine.sql(&folder, "SELECT pg_reload_conf()");
    }
    folder.text(&["simulate", "plant.toml", "--for", "30 d", "--record", "log"]);
    let lines = BufReader::new(std::fs::File::open(folder.path("log")).unwrap()).lines();
    let time_of = |json: &Value| json["time"].as_str().unwrap().parse::<Timestamp>().unwrap();
    let mut events = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap()).peekable();
    let start_s = time_of(events.peek().unwrap()).as_second();
    let go_to = |time_s: f64| set_clock(&folder, time_s - Timestamp::now().as_millisecond() as f64 / 1e3);
    go_to(start_s as f64);
    let start = || Daemon::spawn(with_fake_clock(&mut Daemon::command(&folder, None), &folder));
    let daemon = start();
    daemon.wait_for("/readyz", "ready");
    let (client, mut sent, mut totals) = (Client::listen(daemon.broker_port, "none"), 0, json!({}));
    println!(
        "{name}\n{:>4}{:>10}{:>12}{:>11}{:>32}",
        "day", "events", "memory, MB", "store, MB", "parts in the line: twin, true"
    );
    for step in 1..=30 * 86_400 / STEP_S {
        let end = Timestamp::from_second(start_s + step * STEP_S).unwrap();
        let is_shown = step * STEP_S % (3 * 86_400) == 0;
        // A little early, so that the forecast for `end` comes after the events.
        go_to(end.as_second() as f64 - 2.0);
        let batch: Vec<Value> = std::iter::from_fn(|| events.next_if(|event| time_of(event) <= end)).collect();
        for event in batch.iter().filter(|event| event["type"] == "count") {
            totals[event["element"].as_str().unwrap()] = event["total"].clone();
        }
        sent += batch.len() as u64;
        client.publish(TOPIC, false, json!(batch).to_string());
        wait_until("they are stored", || stored(&daemon) == sent);
        if is_shown {
            let mut forecast = Value::Null;
            wait_until("the forecast is made", || {
                forecast = serde_json::from_str(&daemon.get("/api/v1/forecast").1).unwrap();
                time_of(&forecast) == end && forecast["stale"] == false
            });
            let twin: f64 = ["c1", "c2", "c3", "c4"].map(|id| number(&forecast["elements"][id]["parts"])).iter().sum();
            let truth = number(&totals["depalletiser"]) - number(&totals["packer"]);
            let (day, memory_mb, store_mb) =
                (step * STEP_S / 86_400, daemon.memory_mb("VmRSS"), store_mb(&engine, &folder));
            println!("{day:>4}{sent:>10}{memory_mb:>12.0}{store_mb:>11.0}{twin:>24.1}{truth:>8}");
        }
    }
    drop(daemon);
    println!("back {:.2} s after a kill", restart_s(start));
}

fn engine(store: &str) -> Engine {
    Engine((store == "Postgres").then(Postgres::start))
}

pub fn rates() {
    for store in ["SQLite", "Postgres"] {
        rate(&format!("{store}, Mosquitto"), engine(store), Some(Mosquitto::start()));
        rate(&format!("{store}, embedded broker"), engine(store), None);
    }
}

pub fn months() {
    ["SQLite", "Postgres"].into_iter().for_each(|store| month(store, engine(store)));
}
