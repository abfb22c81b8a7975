//! The demo's simulated line, which reports events as PLCs would and takes commands from the dashboard.

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::{mpsc, watch};

use super::subscribe;
use crate::clock;
use crate::error::{Error, Result};
use crate::event::Event;
use crate::forecast::document::Inflow;
use crate::mqtt::{Broker, Outgoing, Publisher};
use crate::plant::topic::PlantTopic;
use crate::plant::{Kind, Plant};
use crate::sim::engine::controller::Feeding;
use crate::sim::engine::playback::Playback;
use crate::sim::scenario;
use crate::sim::scenario::plan::Plan;
use crate::time::Time;
use crate::web::demo::{Order, Standing};

/// How long the line has already run when the demo starts, so that its belts are loaded.
const WARM_UP_S: f64 = 60.0;
const REPORT_EVERY_S: f64 = 0.1;
/// The machine of the demo's scripted first break-down, whose end is announced.
const FIRST_STOP_MACHINE: &str = "filler";
/// When the scripted break-down begins and ends, counted from the end of the warm-up.
const FIRST_STOP_PERIOD_S: (f64, f64) = (4.0, 48.5);
/// A random seed with which no machine fails until well after the scripted break-down.
const SEED: u64 = 1;

struct Floor<'a> {
    line: Playback<'a>,
    /// While the advice is followed: a copy of the line that runs on without advice, for comparison, and the queued
    /// part-seconds and output at the time of copying.
    unadvised: Option<(Playback<'a>, [f64; 2])>,
}

/// Returns the line's queued part-seconds and its output so far.
fn totals(line: &Playback) -> [f64; 2] {
    [line.runner.queued_part_s.get(), line.runner.plant.of_kind(Kind::Sink).map(|sink| line.tallies[sink].made).sum()]
}

impl Floor<'_> {
    fn obey(&mut self, order: Order) {
        let plant = self.line.runner.plant;
        match order {
            Order::Break(id) => {
                let Ok(id) = plant.find(&id) else { return };
                let repair_s = plant.elements[id].repair.map_or(60.0, |repair| repair.mean_s);
                for line in self.unadvised.iter_mut().map(|copy| &mut copy.0).chain([&mut self.line]) {
                    line.runner.controller.set_repair_s(id, line.runner.controller.repairs_s()[id].max(repair_s));
                }
            }
            Order::FollowAdvice(true) => {
                self.unadvised.get_or_insert_with(|| (self.line.unfilmed(), totals(&self.line)));
            }
            Order::FollowAdvice(false) => {
                self.unadvised = None;
                for id in plant.of_kind(Kind::Source) {
                    self.line.runner.controller.feed(id, Feeding::Plan(Plan::steady(plant.elements[id].rate)));
                }
            }
        }
    }

    fn step(&mut self, events: &mut Vec<Event>) {
        self.line.step(REPORT_EVERY_S, events);
        self.unadvised.iter_mut().for_each(|(copy, _)| copy.step(REPORT_EVERY_S, &mut Vec::new()));
    }

    /// Updates the dashboard's figures: the queueing that the advice has saved, and the output that it has cost.
    fn tell(&self, standing: &mut Standing) {
        standing.follows_advice = self.unadvised.is_some();
        if let Some((copy, [queued_then, output_then])) = &self.unadvised {
            let ([queued, output], [own_queued, own_output]) = (totals(copy), totals(&self.line));
            (standing.queued_part_s, standing.saved_part_s) = (queued - queued_then, queued - own_queued);
            (standing.output, standing.lost_output) = (output - output_then, output - own_output);
        }
    }
}

/// Runs the simulated line in real time: publishes its events, and applies dashboard commands and inflow advice.
pub(super) async fn play(
    plant: &Plant,
    broker: &Broker,
    mut orders: mpsc::Receiver<Order>,
    standing: &watch::Sender<Standing>,
) -> Result<()> {
    // Wait until the twin is online: events published before it has subscribed would be lost.
    let mut status = subscribe(plant, broker, PlantTopic::Status)?;
    while let Some(message) = status.inbox.recv().await {
        message.ack();
        if message.payload() == b"online" {
            break;
        }
    }
    status.close().await;

    let mut publisher = Publisher::start(broker, "tailback-demo-line", None);
    let (mut scenario, (from_s, to_s)) = (scenario::from_plant(plant), FIRST_STOP_PERIOD_S);
    scenario[plant.find(FIRST_STOP_MACHINE).map_err(Error::failure)?].add_stop(WARM_UP_S + from_s..WARM_UP_S + to_s);
    let began = clock::now().last_multiple(1.0);
    let mut floor = Floor { line: Playback::new(plant, &scenario, SEED, began.plus(-WARM_UP_S)), unadvised: None };
    let mut advice = subscribe(plant, broker, PlantTopic::Inflow)?;
    loop {
        while let Some(order) = (floor.line.now() >= began).then(|| orders.try_recv().ok()).flatten() {
            floor.obey(order);
        }
        while let Ok(message) = advice.inbox.try_recv() {
            message.ack();
            if floor.unadvised.is_some() {
                follow(&mut floor.line, message.payload());
            }
        }
        let mut events = Vec::new();
        while floor.line.now().plus(REPORT_EVERY_S) <= clock::now() && events.len() < 100 {
            // Send no camera frames during the warm-up: they would only delay the twin in catching up with the clock.
            floor.line.films = floor.line.now() >= began;
            floor.step(&mut events);
        }
        standing.send_modify(|standing| floor.tell(standing));
        if !events.is_empty() {
            let payload = events.iter().map(|event: &Event| event.to_json(plant)).collect::<Value>().to_string();
            publisher.send(vec![Outgoing::on(plant, PlantTopic::Events, payload)]).await;
        }
        tokio::time::sleep(clock::until(floor.line.now().plus(REPORT_EVERY_S))).await;
    }
}

/// Sets the sources' rates from a message on the `inflow` topic, as a PLC would.
fn follow(playback: &mut Playback, payload: &[u8]) {
    #[derive(Deserialize)]
    struct Message {
        time: Time,
        stale: bool,
        #[serde(flatten)]
        inflow: Inflow,
    }
    let Ok(Message { time, stale, inflow }) = serde_json::from_slice(payload) else { return };
    let made_s = playback.runner.now_s() + time.since(playback.now());
    for (id, advice) in inflow.sources {
        let Ok(source) = playback.runner.plant.find(&id) else { continue };
        let plan = if stale { Plan::steady(advice.offer) } else { Plan(advice.plan).delayed(made_s) };
        playback.runner.controller.feed(source, Feeding::Plan(plan));
    }
}
