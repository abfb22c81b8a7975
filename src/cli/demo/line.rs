//! The demo's simulated line, which reports events as PLCs would and takes commands from the dashboard.

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::{mpsc, watch};

use super::subscribe;
use crate::clock;
use crate::error::{Error, Result};
use crate::event::Event;
use crate::forecast::document::InflowAdvice;
use crate::mqtt::{Broker, OutgoingMessage, Publisher};
use crate::plant::topic::PlantTopic;
use crate::plant::{Kind, Plant};
use crate::sim::engine::controller::SourceRelease;
use crate::sim::engine::emulator::LineEmulator;
use crate::sim::scenario;
use crate::sim::scenario::plan::ReleasePlan;
use crate::time::Time;
use crate::web::demo::{DemoCommand, DemoStatus};

/// How long the line has already run when the demo starts, so that its belts are loaded.
const WARM_UP_S: f64 = 60.0;
const REPORT_INTERVAL_S: f64 = 0.1;
/// The machine of the demo's scripted first break-down, whose end is announced.
const FIRST_STOP_MACHINE: &str = "filler";
/// When the scripted break-down begins and ends, counted from the end of the warm-up.
const FIRST_STOP_PERIOD_S: (f64, f64) = (4.0, 48.5);
/// A random seed with which no machine fails until well after the scripted break-down.
const SEED: u64 = 1;

struct DemoLine<'a> {
    line: LineEmulator<'a>,
    /// While the advice is followed: a copy of the line that runs on without advice, for comparison, and the queued
    /// part-seconds and output at the time of copying.
    baseline: Option<(LineEmulator<'a>, [f64; 2])>,
}

/// Returns the line's queued part-seconds and its output so far.
fn queueing_and_output(line: &LineEmulator) -> [f64; 2] {
    [
        line.runner.queued_part_s().get(),
        line.runner.plant.of_kind(Kind::Sink).map(|sink| line.totals[sink].produced).sum(),
    ]
}

impl DemoLine<'_> {
    fn apply_command(&mut self, command: DemoCommand) {
        let plant = self.line.runner.plant;
        match command {
            DemoCommand::Break(id) => {
                let Ok(id) = plant.find(&id) else { return };
                let repair_s = plant.elements[id].repair.map_or(60.0, |repair| repair.mean_s);
                for line in self.baseline.iter_mut().map(|copy| &mut copy.0).chain([&mut self.line]) {
                    line.runner.set_remaining_repair_s(id, line.runner.remaining_repairs_s()[id].max(repair_s));
                }
            }
            DemoCommand::FollowAdvice(true) => {
                self.baseline
                    .get_or_insert_with(|| (self.line.clone_without_cameras(), queueing_and_output(&self.line)));
            }
            DemoCommand::FollowAdvice(false) => {
                self.baseline = None;
                for id in plant.of_kind(Kind::Source) {
                    self.line
                        .runner
                        .controller
                        .set_release(id, SourceRelease::Plan(ReleasePlan::constant(plant.elements[id].rate)));
                }
            }
        }
    }

    fn step(&mut self, events: &mut Vec<Event>) {
        self.line.step(REPORT_INTERVAL_S, events);
        self.baseline.iter_mut().for_each(|(copy, _)| copy.step(REPORT_INTERVAL_S, &mut Vec::new()));
    }

    /// Updates the dashboard's figures: the queueing that the advice has saved, and the output that it has cost.
    fn update_status(&self, status: &mut DemoStatus) {
        status.follows_advice = self.baseline.is_some();
        if let Some((copy, [queued_then, output_then])) = &self.baseline {
            let ([queued, output], [own_queued, own_output]) =
                (queueing_and_output(copy), queueing_and_output(&self.line));
            (status.queued_part_s, status.saved_part_s) = (queued - queued_then, queued - own_queued);
            (status.output, status.lost_output) = (output - output_then, output - own_output);
        }
    }
}

/// Runs the simulated line in real time: publishes its events, and applies dashboard commands and inflow advice.
pub(super) async fn run_in_real_time(
    plant: &Plant,
    broker: &Broker,
    mut commands: mpsc::Receiver<DemoCommand>,
    status: &watch::Sender<DemoStatus>,
) -> Result<()> {
    // Wait until the twin is online: events published before it has subscribed would be lost.
    let mut subscriber = subscribe(plant, broker, PlantTopic::Status)?;
    while let Some(message) = subscriber.inbox.recv().await {
        message.ack();
        if message.payload() == b"online" {
            break;
        }
    }
    subscriber.close().await;

    let mut publisher = Publisher::start(broker, "tailback-demo-line", None);
    let (mut scenario, (from_s, to_s)) = (scenario::from_plant(plant), FIRST_STOP_PERIOD_S);
    scenario[plant.find(FIRST_STOP_MACHINE).map_err(Error::failure)?].add_stop(WARM_UP_S + from_s..WARM_UP_S + to_s);
    let began = clock::now().last_multiple(1.0);
    let mut demo = DemoLine { line: LineEmulator::new(plant, &scenario, SEED, began.plus(-WARM_UP_S)), baseline: None };
    let mut advice = subscribe(plant, broker, PlantTopic::Inflow)?;
    loop {
        while let Some(command) = (demo.line.now() >= began).then(|| commands.try_recv().ok()).flatten() {
            demo.apply_command(command);
        }
        while let Ok(message) = advice.inbox.try_recv() {
            message.ack();
            if demo.baseline.is_some() {
                apply_inflow_advice(&mut demo.line, message.payload());
            }
        }
        let mut events = Vec::new();
        while demo.line.now().plus(REPORT_INTERVAL_S) <= clock::now() && events.len() < 100 {
            // Send no camera frames during the warm-up: they would only delay the twin in catching up with the clock.
            demo.line.reports_frames = demo.line.now() >= began;
            demo.step(&mut events);
        }
        status.send_modify(|status| demo.update_status(status));
        if !events.is_empty() {
            let payload = events.iter().map(|event: &Event| event.to_json(plant)).collect::<Value>().to_string();
            publisher.send(vec![OutgoingMessage::on(plant, PlantTopic::Events, payload)]).await;
        }
        tokio::time::sleep(clock::until(demo.line.now().plus(REPORT_INTERVAL_S))).await;
    }
}

/// Sets the sources' rates from a message on the `inflow` topic, as a PLC would.
fn apply_inflow_advice(line: &mut LineEmulator, payload: &[u8]) {
    #[derive(Deserialize)]
    struct Message {
        time: Time,
        stale: bool,
        #[serde(flatten)]
        inflow: InflowAdvice,
    }
    let Ok(Message { time, stale, inflow }) = serde_json::from_slice(payload) else { return };
    let made_s = line.runner.now_s() + time.since(line.now());
    for (id, advice) in inflow.sources {
        let Ok(source) = line.runner.plant.find(&id) else { continue };
        let plan = if stale { ReleasePlan::constant(advice.offer) } else { ReleasePlan(advice.plan).delayed(made_s) };
        line.runner.controller.set_release(source, SourceRelease::Plan(plan));
    }
}
