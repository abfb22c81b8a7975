//! The journal and a real store, against a simulated broker and clock: events come late and twice, acks
//! and answers are lost, and the daemon crashes at every point. An independent list says what must be stored.

use std::collections::VecDeque;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::journal::Journal;
use super::retention::Mark;
use crate::event::Event;
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::sim::outlook;
use crate::sim::playback::Playback;
use crate::store::{Address, Period, Rows, Status, Store};
use crate::testing::{BOTTLING, KNOWN_STOP, Random, assert_near};
use crate::time::Time;
use crate::twin::Twin;

/// A payload that reception panics on.
pub const POISON: &[u8] = b"poison";

fn at(seconds: f64) -> Time {
    "2026-03-02T08:00:00Z".parse::<Time>().unwrap().plus(seconds)
}

struct Rig {
    plant: Arc<Plant>,
    store: Store,
    journal: Journal,
    packet_id: u16,
}

impl Rig {
    async fn new(plant: &str) -> Self {
        let plant = Arc::new(Plant::from_toml(plant).unwrap());
        let store = Store::open(&plant, Address::Memory).await.unwrap();
        assert_eq!(store.take_over().await.unwrap(), None);
        Self { journal: Journal::open(&plant, &store).await.unwrap(), plant, store, packet_id: 0 }
    }

    async fn crash(&mut self) {
        self.journal = Journal::open(&self.plant, &self.store).await.unwrap();
    }

    async fn snapshot(&mut self, now: Time) {
        let seq = self.store.save_snapshot(&self.journal.twin.snapshot()).await.unwrap();
        Mark::new(&self.journal, seq, now).prune(&self.store).await.unwrap();
    }

    async fn change(&mut self, plant: &str) {
        self.plant = Arc::new(Plant::from_toml(plant).unwrap());
        self.crash().await;
    }

    async fn send_on(&mut self, topic: &str, now: Time, payload: Value) -> Vec<Status> {
        self.packet_id = self.packet_id % u16::MAX + 1;
        let message = Message::new(topic, payload.to_string().as_bytes(), self.packet_id, false, now, Session::Resumed);
        let Some(commit) = self.journal.read(&[message], None).unwrap().commit else { return Vec::new() };
        self.store.append(&self.plant, &commit).await.unwrap();
        commit.arrivals.iter().map(|arrival| arrival.status).collect()
    }

    async fn send(&mut self, now: Time, payload: Value) -> Vec<Status> {
        self.send_on(&self.plant.topic("events"), now, payload).await
    }

    async fn stored(&self, rows: Rows) -> Vec<String> {
        let mut lines = Vec::new();
        let take = |line: &str| {
            lines.push(line.to_owned());
            Ok(())
        };
        self.store.export(rows, Period { from: None, to: None }, i64::MAX, take).await.unwrap();
        lines
    }

    fn forecast(&mut self, time: Time) -> Value {
        json!(self.journal.twin.forecast(time).unwrap())
    }
}

fn quick_bottling() -> String {
    BOTTLING.replace("horizon = 900", "horizon = 60\nruns = 8\n[advice]\nenabled = false")
}

fn played(plant: &Plant, seed: u64, span_s: f64) -> Vec<Event> {
    let (mut playback, mut events) = (Playback::new(plant, &outlook::from_plant(plant), seed, at(0.0)), Vec::new());
    while playback.now() < at(span_s) {
        playback.step(1.0, &mut events);
    }
    events
}

/// What a network makes of some events: each arrival's time and JSON. Also gives those that are to count.
fn shaken(plant: &Plant, random: &mut Random, events: Vec<Event>) -> (Vec<(Time, String)>, Vec<String>) {
    let (mut arrivals, mut counted) = (Vec::new(), Vec::new());
    for (i, mut event) in events.into_iter().enumerate() {
        if random.random_bool(0.03) {
            continue;
        }
        event.id = random.random_bool(0.3).then(|| i.to_string());
        let line = event.to_json(plant).to_string();
        let mut delay_s = || if random.random_bool(0.1) { random.random_range(0.0..200.0) } else { 0.05 };
        let (first, second) = (event.time.plus(delay_s()), event.time.plus(delay_s() + 0.1));
        arrivals.push((first, line.clone()));
        counted.push(line.clone());
        if random.random_bool(0.1) {
            arrivals.push((second, line));
        }
        // Two parts at one instant, which only their packet ids tell apart.
        if i % 50 == 0 {
            let add = json!({"time": event.time, "element": "store", "type": "count", "add": 1}).to_string();
            arrivals.extend([(event.time, add.clone()), (event.time, add.clone())]);
            counted.extend([add.clone(), add]);
        }
    }
    arrivals.sort_by_key(|(time, _)| *time);
    (arrivals, counted)
}

#[tokio::test]
async fn late_doubled_and_lost_events_and_crashes_leave_each_event_stored_once_and_the_state_of_a_replay() {
    let seeds = std::env::var("PROPTEST_CASES").map_or(8, |cases| cases.parse().unwrap());
    for seed in 0..seeds {
        let (mut rig, mut random) = (Rig::new(&quick_bottling()).await, Random::seed_from_u64(seed));
        let (plant, topic) = (rig.plant.clone(), rig.plant.topic("events"));
        let (arrivals, mut counted) = shaken(&plant, &mut random, played(&plant, seed, 900.0));
        // The broker's queue. Packet ids wrap on the way.
        let numbered = arrivals.into_iter().zip((65_000..).map(|i: u32| (i % 65_535) as u16 + 1));
        let mut queue: VecDeque<_> = numbered.map(|((time, line), id)| (time, line, id, false)).collect();
        let (mut now, mut resent, mut crashes) = (at(0.0), 0, 0);
        while !queue.is_empty() {
            let count = random.random_range(1..16).min(queue.len());
            let deliver = |(time, line, id, was_sent): &mut (Time, String, u16, bool)| {
                now = now.max(*time);
                Message::new(&topic, line.as_bytes(), *id, std::mem::replace(was_sent, true), now, Session::Resumed)
            };
            let messages: Vec<Message> = queue.iter_mut().take(count).map(deliver).collect();
            let (batch, fate) = (rig.journal.read(&messages, None).unwrap(), random.random_range(0..20));
            resent += batch.resent;
            // 0: a crash before the commit. 1: its answer is lost. 2: a crash after it. 3: the connection breaks.
            for _ in 0..[0, 2].get(fate).copied().unwrap_or(1) {
                if let Some(commit) = &batch.commit {
                    rig.store.append(&plant, commit).await.unwrap();
                }
            }
            let acknowledged = [0, count, 0, random.random_range(0..count)].get(fate).copied().unwrap_or(count);
            queue.drain(..acknowledged);
            if fate != 0 && random.random_bool(0.1) {
                rig.snapshot(now).await;
            }
            if [0, 2].contains(&fate) {
                rig.crash().await;
                crashes += 1;
            }
        }
        assert!(resent > 20 && crashes > 5, "seed {seed}: {resent} resent, {crashes} crashes");

        let mut replay = Twin::new(plant.clone());
        counted.iter().for_each(|line| replay.feed(line).unwrap());
        let (expected, forecast) = (json!(replay.forecast(now).unwrap()), rig.forecast(now));
        assert_eq!(forecast, expected, "seed {seed}");
        let mut stored = rig.stored(Rows::Events).await;
        stored.sort();
        counted.sort();
        assert!(stored == counted, "seed {seed}: {} stored of {}", stored.len(), counted.len());
    }
}

#[tokio::test]
async fn only_what_is_sure_to_be_a_duplicate_is_dropped() {
    use Status::{Accepted, Duplicate, Late};
    let mut rig = Rig::new(KNOWN_STOP).await;
    let event = |time_s: f64, key: &str, value: Value| {
        let kind = if key == "state" { key } else { "count" };
        json!({"time": at(time_s), "element": "filler", "type": kind, key: value})
    };
    let states = ["down", "down", "running", "down"].map(|state| event(400.0, "state", json!(state)));
    assert_eq!(rig.send(at(400.0), json!(states)).await, [Accepted, Duplicate, Accepted, Accepted]);
    let counts =
        json!([event(401.0, "total", json!(5)), event(401.0, "total", json!(6)), event(402.0, "add", json!(1))]);
    assert_eq!(rig.send(at(402.0), counts.clone()).await, [Accepted; 3]);
    rig.crash().await;
    assert_eq!(rig.send(at(403.0), counts).await, [Duplicate, Duplicate, Accepted]);
    let old = json!([event(101.0, "add", json!(1)), event(103.0, "add", json!(1))]);
    assert_eq!(rig.send(at(403.0), old).await, [Late, Accepted]);
}

#[tokio::test]
async fn an_edge_that_comes_right_after_a_crash_counts() {
    let feed = "[[feed]]\ntopic = 'busy'\nelement = 'filler'\nbecomes = { '$' = 0 }\nadd = 1";
    let mut rig = Rig::new(&format!("{KNOWN_STOP}\n{feed}")).await;
    for (i, busy) in [1, 0, 0, 1, 0].into_iter().enumerate() {
        rig.send_on("busy", at(i as f64), json!(busy)).await;
        rig.crash().await;
    }
    assert_eq!(rig.stored(Rows::Events).await.len(), 2);
}

#[tokio::test]
async fn a_message_that_causes_a_panic_can_be_stored_as_rejected() {
    let mut rig = Rig::new(KNOWN_STOP).await;
    let poison = [Message::new(&rig.plant.topic("events"), POISON, 1, false, at(0.0), Session::Resumed)];
    assert!(rig.journal.read(&poison, None).is_none());
    rig.crash().await;
    let commit = rig.journal.read(&poison, Some("why")).unwrap().commit.unwrap();
    rig.store.append(&rig.plant, &commit).await.unwrap();
    assert!(rig.stored(Rows::Refused).await[0].ends_with(r#""rejected","cause":"why","payload":"poison"}"#));
}

#[tokio::test]
async fn the_twin_follows_a_clock_that_is_set_back_and_a_restart_agrees() {
    let state = |state: &str| json!({"element": "filler", "type": "state", "state": state});
    for back_s in [30.0, 200.0, 3600.0, 3e7] {
        let mut rig = Rig::new(KNOWN_STOP).await;
        rig.send(at(0.0), state("running")).await;
        rig.send(at(400.0), state("down")).await;
        assert_eq!(rig.send(at(401.0 - back_s), state("running")).await, [Status::Accepted]);
        let time = rig.journal.twin.newest().unwrap();
        assert_eq!(time, at(if back_s < 60.0 { 400.0 } else { 401.0 - back_s }));
        let live = rig.forecast(time);
        assert_eq!(
            (&live["elements"]["filler"]["state"], &live["elements"]["c2"]["parts"]),
            (&json!("running"), &json!(100.0))
        );
        rig.crash().await;
        assert_eq!(rig.forecast(time), live);
    }
}

#[tokio::test]
async fn a_changed_plant_keeps_what_still_applies_of_a_history_that_is_long_gone() {
    let text = quick_bottling() + "\n[store]\nkeep_events = '10 min'";
    let mut rig = Rig::new(&text).await;
    let plant = rig.plant.clone();
    for minute in played(&plant, 3, 7200.0).chunk_by(|a, b| a.time.last_multiple(60.0) == b.time.last_multiple(60.0)) {
        let now = minute[minute.len() - 1].time;
        rig.send(now, minute.iter().map(|event| event.to_json(&plant)).collect()).await;
        rig.snapshot(now).await;
    }
    let (now, later) = (at(7201.0), at(9e4));
    let window = json!({"time": now, "element": "rinser", "type": "maintenance", "start": later, "end": later.plus(60.0), "id": "w"});
    rig.send(now, json!([window, {"time": now, "element": "packer", "type": "state", "state": "idle"}])).await;
    rig.snapshot(now).await;
    let oldest: Value = serde_json::from_str(&rig.stored(Rows::Events).await[0]).unwrap();
    assert_near(now.since(oldest["time"].as_str().unwrap().parse().unwrap()), 630.0, 31.0);
    let before = rig.forecast(now);

    // A new element comes first, so that every other has a new place.
    let spare = "[[sink]]\nid = 'spare'\n[[source]]\nid = 'extra'\nrate = 1\nto = 'spare'\n[[source]]";
    rig.change(&text.replace("[[source]]", spare).replace("capacity = 1125", "capacity = 1400")).await;
    let after = rig.forecast(now);
    for id in ["c1", "c2", "c3", "c4"] {
        assert_near(
            after["elements"][id]["parts"].as_f64().unwrap(),
            before["elements"][id]["parts"].as_f64().unwrap(),
            3.0,
        );
    }
    for id in ["depalletiser", "rinser", "filler", "labeller", "packer"] {
        assert!(before["learned"][id]["stops"].as_u64() > Some(0));
        assert_eq!(after["learned"][id]["repair_s"], before["learned"][id]["repair_s"]);
        assert_eq!(after["elements"][id]["state"], before["elements"][id]["state"]);
    }
    assert_eq!(rig.send(now, window).await, [Status::Duplicate]);
    assert_eq!(rig.forecast(later.plus(1.0))["elements"]["rinser"]["state"], "idle");
}
