//! Tests the journal and a real store against a simulated broker and clock: events come late and twice, acks and
//! answers are lost, and the daemon crashes at every point. An independent list says what must be stored.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::journal::Journal;
use super::retention::PrunePoint;
use crate::event::Event;
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::sim::engine::emulator::LineEmulator;
use crate::sim::scenario;
use crate::store::{ArrivalStatus, Period, RowKind, Store, StoreAddress};
use crate::testing::forecast_at;
use crate::testing::{BOTTLING_TOML, KNOWN_STOP_TOML, PALLET_LOOP_TOML, Random, assert_near};
use crate::time::Time;
use crate::twin::Twin;

fn at(seconds: f64) -> Time {
    "2026-03-02T08:00:00Z".parse::<Time>().unwrap().plus(seconds)
}

/// A journal on an in-memory store, to which a test sends messages as a broker would.
struct JournalRig {
    plant: Arc<Plant>,
    store: Store,
    journal: Journal,
    packet_id: u16,
}

impl JournalRig {
    async fn new(plant: &str) -> Self {
        let plant = Arc::new(Plant::from_toml(plant).unwrap());
        let store = Store::open(&plant, StoreAddress::Memory).await.unwrap();
        assert_eq!(store.acquire_lease().await.unwrap(), None);
        Self { journal: Journal::open(&plant, &store).await.unwrap(), plant, store, packet_id: 0 }
    }

    async fn crash_and_restart(&mut self) {
        self.journal = Journal::open(&self.plant, &self.store).await.unwrap();
    }

    async fn snapshot(&mut self, now: Time) {
        let seq = self.store.save_snapshot(&self.journal.twin.snapshot()).await.unwrap();
        PrunePoint::new(&self.journal, seq, now).prune(&self.store).await.unwrap();
    }

    async fn change_plant(&mut self, plant: &str) {
        self.plant = Arc::new(Plant::from_toml(plant).unwrap());
        self.crash_and_restart().await;
    }

    async fn send_on(&mut self, topic: &str, now: Time, payload: Value) -> Vec<ArrivalStatus> {
        self.packet_id = self.packet_id % u16::MAX + 1;
        let message = Message::new(topic, payload.to_string().as_bytes(), self.packet_id, false, now, Session::Resumed);
        let Some(commit) = self.journal.apply_batch(&[message], None).unwrap().commit else { return Vec::new() };
        self.store.append(&self.plant, &commit).await.unwrap();
        commit.arrivals.iter().map(|arrival| arrival.status).collect()
    }

    async fn send(&mut self, now: Time, payload: Value) -> Vec<ArrivalStatus> {
        self.send_on(&self.plant.topic(PlantTopic::Events), now, payload).await
    }

    async fn stored(&self, rows: RowKind) -> Vec<String> {
        self.store.collect_rows(rows, Period { from: None, to: None }, i64::MAX).await.unwrap()
    }

    fn forecast(&mut self, time: Time) -> Value {
        json!(forecast_at(&mut self.journal.twin, time))
    }
}

fn quick_bottling() -> String {
    BOTTLING_TOML.replace("horizon = 900", "horizon = 60\nruns = 8\n[advice]\nenabled = false")
}

fn simulated_events(plant: &Plant, seed: u64, span_s: f64) -> Vec<Event> {
    let (mut playback, mut events) =
        (LineEmulator::new(plant, &scenario::from_plant(plant), seed, at(0.0)), Vec::new());
    while playback.now() < at(span_s) {
        playback.step(1.0, &mut events);
    }
    events
}

/// Loses, delays and doubles events as a network might. Returns each arrival's time and JSON, and the events that must
/// count.
fn through_faulty_network(
    plant: &Plant,
    random: &mut Random,
    events: Vec<Event>,
) -> (Vec<(Time, String)>, Vec<String>) {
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

#[tokio::test(flavor = "multi_thread")]
async fn late_doubled_and_lost_events_and_crashes_leave_each_event_stored_once_and_the_state_of_a_replay() {
    let seeds = std::env::var("PROPTEST_CASES").map_or(8, |cases| cases.parse().unwrap());
    for seed in 0..seeds {
        let (mut rig, mut random) = (JournalRig::new(&quick_bottling()).await, Random::seed_from_u64(seed));
        let (plant, topic) = (rig.plant.clone(), rig.plant.topic(PlantTopic::Events));
        let (arrivals, mut counted) =
            through_faulty_network(&plant, &mut random, simulated_events(&plant, seed, 900.0));
        // The broker's queue. Packet ids start near their maximum, so that they wrap during the test.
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
            let (batch, result) = (rig.journal.apply_batch(&messages, None).unwrap(), random.random_range(0..20));
            resent += batch.resent;
            // Faults: 0 crashes before the commit, 1 loses its answer, 2 crashes after it, 3 breaks the connection.
            for _ in 0..[0, 2].get(result).copied().unwrap_or(1) {
                if let Some(commit) = &batch.commit {
                    rig.store.append(&plant, commit).await.unwrap();
                }
            }
            let acknowledged = [0, count, 0, random.random_range(0..count)].get(result).copied().unwrap_or(count);
            queue.drain(..acknowledged);
            if result != 0 && random.random_bool(0.1) {
                rig.snapshot(now).await;
            }
            if [0, 2].contains(&result) {
                rig.crash_and_restart().await;
                crashes += 1;
            }
        }
        assert!(resent > 20 && crashes > 5, "seed {seed}: {resent} resent, {crashes} crashes");

        let mut replay = Twin::new(plant.clone());
        counted.iter().for_each(|line| replay.apply_json(line).unwrap());
        let (expected, forecast) = (json!(forecast_at(&mut replay, now)), rig.forecast(now));
        assert_eq!(forecast, expected, "seed {seed}");
        let mut stored = rig.stored(RowKind::Events).await;
        stored.sort();
        counted.sort();
        assert!(stored == counted, "seed {seed}: {} stored of {}", stored.len(), counted.len());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_what_is_sure_to_be_a_duplicate_is_dropped() {
    use ArrivalStatus::{Accepted, Duplicate, Late};
    let mut rig = JournalRig::new(KNOWN_STOP_TOML).await;
    let event = |time_s: f64, key: &str, value: Value| {
        let kind = if key == "state" { key } else { "count" };
        json!({"time": at(time_s), "element": "filler", "type": kind, key: value})
    };
    let states = ["down", "down", "running", "down"].map(|state| event(400.0, "state", json!(state)));
    assert_eq!(rig.send(at(400.0), json!(states)).await, [Accepted, Duplicate, Accepted, Accepted]);
    let counts =
        json!([event(401.0, "total", json!(5)), event(401.0, "total", json!(6)), event(402.0, "add", json!(1))]);
    assert_eq!(rig.send(at(402.0), counts.clone()).await, [Accepted; 3]);
    rig.crash_and_restart().await;
    assert_eq!(rig.send(at(403.0), counts).await, [Duplicate, Duplicate, Accepted]);
    let old = json!([event(101.0, "add", json!(1)), event(103.0, "add", json!(1))]);
    assert_eq!(rig.send(at(403.0), old).await, [Late, Accepted]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edge_that_comes_right_after_a_restart_counts_wherever_its_feed_has_moved() {
    let feed = "[[feed]]\ntopic = 'busy'\nelement = 'filler'\nbecomes = { '$' = 0 }\nadd = 1";
    let mut rig = JournalRig::new(&format!("{KNOWN_STOP_TOML}\n{feed}")).await;
    for (i, busy) in [1, 0, 0, 1, 0].into_iter().enumerate() {
        rig.send_on("busy", at(i as f64), json!(busy)).await;
        rig.change_plant(&format!("{KNOWN_STOP_TOML}{}{feed}", "\n".repeat(i + 2))).await;
    }
    assert_eq!(rig.stored(RowKind::Events).await.len(), 2);
}

#[cfg(feature = "embedded-broker")]
#[tokio::test(flavor = "multi_thread")]
async fn a_message_that_causes_a_panic_is_rejected_and_those_around_it_count_once() {
    use super::ingestor::POISON_PAYLOAD;
    use crate::mqtt::{OutgoingMessage, Publisher};
    let (plant, port) = (Arc::new(Plant::from_toml(KNOWN_STOP_TOML).unwrap()), || Some("0".to_owned()));
    let options = super::DaemonOptions {
        broker: None,
        mqtt_listen: port(),
        ws_listen: None,
        store: Some(":memory:".into()),
        listen: port(),
    };
    let daemon = super::Daemon::open(std::slice::from_ref(&plant), &options).await.unwrap();
    let (service, stop) = (daemon.services[0].clone(), tokio_util::sync::CancellationToken::new());
    let until = async |is_done: &dyn Fn() -> bool| {
        while !is_done() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let trial = async {
        until(&|| service.telemetry.health.worst_problem().is_none()).await;
        let mut messages = vec![
            OutgoingMessage::new(
                plant.topic(PlantTopic::Events),
                r#"{"element":"filler","type":"count","add":1}"#.into(),
                false
            );
            50
        ];
        messages[20].payload = POISON_PAYLOAD.to_vec();
        Publisher::start(&service.broker, "plc", None).send(messages).await;
        until(&|| service.telemetry.metrics.events(ArrivalStatus::Accepted).get() >= 49).await;
        let stored =
            async |rows| service.store.collect_rows(rows, Period { from: None, to: None }, i64::MAX).await.unwrap();
        let (events, refused) = (stored(RowKind::Events).await, stored(RowKind::Refused).await);
        assert!(events.len() == 49 && refused.len() == 1 && refused[0].ends_with(r#"report it","payload":"poison"}"#));
        stop.cancel();
    };
    let both = async { tokio::join!(daemon.run(stop.clone()), trial).0 };
    tokio::time::timeout(Duration::from_secs(60), both).await.unwrap().unwrap();
}

#[test]
fn events_of_one_instant_are_refused_past_their_limit() {
    let mut twin = Twin::new(Plant::from_toml(KNOWN_STOP_TOML).unwrap());
    let add = |time_s: f64| json!({"time": at(time_s), "element": "store", "type": "count", "add": 0});
    let event = Event::from_json(&add(0.0), twin.plant(), None).unwrap();
    assert_eq!((0..200_001).filter(|_| twin.accept(event.clone()).rejection_cause().is_none()).count(), 200_000);
    twin.apply_json(&add(0.001).to_string()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_twin_follows_a_clock_that_is_set_back_and_a_restart_agrees() {
    let state = |state: &str| json!({"element": "filler", "type": "state", "state": state});
    for back_s in [30.0, 200.0, 3600.0, 3e7] {
        let mut rig = JournalRig::new(KNOWN_STOP_TOML).await;
        rig.send(at(0.0), state("running")).await;
        rig.send(at(400.0), state("down")).await;
        assert_eq!(rig.send(at(401.0 - back_s), state("running")).await, [ArrivalStatus::Accepted]);
        let time = rig.journal.twin.newest().unwrap();
        assert_eq!(time, at(if back_s < 60.0 { 400.0 } else { 401.0 - back_s }));
        let live = rig.forecast(time);
        assert_eq!(
            (&live["elements"]["filler"]["state"], &live["elements"]["c2"]["parts"]),
            (&json!("running"), &json!(100.0))
        );
        rig.crash_and_restart().await;
        assert_eq!(rig.forecast(time), live);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_plant_keeps_what_still_applies_of_a_history_that_is_long_gone() {
    let text = quick_bottling() + "\n[store]\nkeep_events = '10 min'";
    let mut rig = JournalRig::new(&text).await;
    let plant = rig.plant.clone();
    for minute in
        simulated_events(&plant, 3, 7200.0).chunk_by(|a, b| a.time.last_multiple(60.0) == b.time.last_multiple(60.0))
    {
        let now = minute[minute.len() - 1].time;
        rig.send(now, minute.iter().map(|event| event.to_json(&plant)).collect()).await;
        rig.snapshot(now).await;
    }
    let (now, later) = (at(7201.0), at(9e4));
    let window = json!({"time": now, "element": "rinser", "type": "maintenance", "start": later, "end": later.plus(60.0), "id": "w"});
    rig.send(now, json!([window, {"time": now, "element": "packer", "type": "state", "state": "idle"}])).await;
    rig.snapshot(now).await;
    let oldest: Value = serde_json::from_str(&rig.stored(RowKind::Events).await[0]).unwrap();
    assert_near(now.since(oldest["time"].as_str().unwrap().parse().unwrap()), 630.0, 31.0);
    let before = rig.forecast(now);

    // A new element comes first in the file, so that every other element gets a new index.
    let spare = "[[sink]]\nid = 'spare'\n[[source]]\nid = 'extra'\nrate = 1\nto = 'spare'\n[[source]]";
    rig.change_plant(&text.replace("[[source]]", spare).replace("capacity = 1125", "capacity = 1400")).await;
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
    assert_eq!(rig.send(now, window).await, [ArrivalStatus::Duplicate]);
    assert_eq!(rig.forecast(later.plus(1.0))["elements"]["rinser"]["state"], "idle");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loop_keeps_its_pallets_and_its_stop_through_a_clock_set_back_and_a_changed_plant() {
    let text = format!("{PALLET_LOOP_TOML}\n[store]\nkeep_events = 0");
    let mut rig = JournalRig::new(&text).await;
    let id = |kind| {
        rig.plant
            .id(rig.plant.of_kind(kind).max_by_key(|&id| rig.plant.elements[id].initial as u64).unwrap())
            .to_owned()
    };
    let (belt, station) = (id(crate::plant::Kind::Conveyor), id(crate::plant::Kind::Machine));
    rig.send(at(0.0), json!({"element": belt, "type": "level", "parts": 1})).await;
    for (time_s, state) in [(20.0, "running"), (400.0, "running"), (800.0, "down"), (-3000.0, "down")] {
        rig.send(at(time_s), json!({"element": station, "type": "state", "state": state})).await;
        rig.snapshot(at(time_s)).await;
    }
    let pallets = |forecast: &Value| -> f64 {
        forecast["elements"].as_object().unwrap().values().filter_map(|element| element["parts"].as_f64()).sum()
    };
    let before = pallets(&rig.forecast(at(-3000.0)));
    rig.change_plant(&format!("learn = false\n{text}")).await;
    let after = rig.forecast(at(-3000.0));
    // A level says where the pallets are, and `initial` how many there are.
    assert_eq!(before, rig.plant.elements.iter().map(|element| element.initial).sum::<f64>());
    assert_eq!((pallets(&after), &after["elements"][&station]["state"]), (before, &json!("down")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_of_another_version_hands_its_state_over() {
    let mut rig = JournalRig::new(&format!("{KNOWN_STOP_TOML}\n[store]\nkeep_events = 0")).await;
    for (time_s, element) in [(0.0, "filler"), (20.0, "c1"), (400.0, "washer")] {
        rig.send(at(time_s), json!({"element": element, "type": "state", "state": "down"})).await;
    }
    rig.snapshot(at(401.0)).await;
    let before = rig.forecast(at(401.0));
    let mut snapshot: Value = serde_json::from_str(&rig.journal.twin.snapshot()).unwrap();
    (snapshot["version"], snapshot["timeline"]) = (json!(0), json!("of another layout"));
    rig.store.save_snapshot(&snapshot.to_string()).await.unwrap();
    rig.crash_and_restart().await;
    // The first two stops are in the handover alone. Moving parts are spread anew, which widens a level's bounds.
    let mut after = rig.forecast(at(401.0));
    let least = std::mem::replace(&mut after["elements"]["c2"]["parts_min"], json!(50.0));
    assert_near(least.as_f64().unwrap(), 49.0, 1.0);
    assert_eq!((rig.stored(RowKind::Events).await.len(), &after["elements"]), (1, &before["elements"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_without_a_time_does_not_make_the_backlog_behind_it_late() {
    let mut rig = JournalRig::new(KNOWN_STOP_TOML).await;
    let add = |time_s: f64| json!({"time": at(time_s), "element": "washer", "type": "count", "add": 1});
    let timeless = |state: &str| json!({"element": "filler", "type": "state", "state": state});
    rig.send(at(0.1), add(0.0)).await;
    rig.crash_and_restart().await;
    let mut first = Message::new(
        &rig.plant.topic(PlantTopic::Events),
        timeless("down").to_string().as_bytes(),
        9,
        false,
        at(1800.0),
        Session::Resumed,
    );
    first.was_queued = true;
    rig.store.append(&rig.plant, &rig.journal.apply_batch(&[first], None).unwrap().commit.unwrap()).await.unwrap();
    assert_eq!(
        rig.send(at(1800.0), json!([add(10.0), timeless("running"), add(20.0)])).await,
        [ArrivalStatus::Accepted; 3]
    );
    rig.send(at(1810.0), timeless("idle")).await;
    assert_eq!(rig.journal.twin.newest(), Some(at(1810.0)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_receipts_of_a_session_that_the_broker_has_lost_match_no_later_message() {
    let mut rig = JournalRig::new(KNOWN_STOP_TOML).await;
    let add = json!({"element": "washer", "type": "count", "add": 1});
    rig.send(at(0.0), add.clone()).await;
    let again = [Message::new(
        &rig.plant.topic(PlantTopic::Events),
        add.to_string().as_bytes(),
        1,
        true,
        at(9.0),
        Session::Resumed,
    )];
    assert_eq!(rig.journal.apply_batch(&again, None).unwrap().resent, 1);
    let begins =
        rig.journal.apply_batch(&[Message::new("", b"", 0, false, at(5.0), Session::StartMarker)], None).unwrap();
    rig.store.append(&rig.plant, &begins.commit.unwrap()).await.unwrap();
    rig.crash_and_restart().await;
    assert_eq!(rig.journal.apply_batch(&again, None).unwrap().resent, 0);
}
