//! Takes events in: read, store, acknowledge, and only then ask for a forecast. It owns the twin
//! and the clock, and never waits for a forecast.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use tracing::{debug, error, info, warn};

use super::forecaster::Job;
use super::metrics::Metrics;
use super::resume::Resumed;
use crate::backoff::Backoff;
use crate::clock;
use crate::event::{Event, Report, split_message};
use crate::mqtt::Message;
use crate::plant::ElementId;
use crate::store::{Arrival, Status, Store};
use crate::text::{quote, span};
use crate::time::Time;
use crate::twin::{LATE_WINDOW_S, Twin, Verdict};

/// Messages to one commit. A commit takes whatever is waiting, and never waits for more.
const BATCH: usize = 2000;
/// A sender's clock may be this far ahead before its times are replaced by those of receipt.
const TOLERATED_AHEAD_S: f64 = 10.0;
/// Further ahead than any time zone, a time is nonsense.
const MAX_AHEAD_S: f64 = 86_400.0;
const SNAPSHOT_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Intake {
    twin: Twin,
    store: Arc<Store>,
    metrics: Metrics,
    jobs: watch::Sender<Option<Job>>,
    storing: watch::Sender<bool>,
    subscribed: watch::Receiver<Option<bool>>,
    /// The last stored row that the twin includes.
    seq: i64,
    snapshot: (i64, Instant),
    /// No frame from before this is left in the store.
    frames_from: Time,
    /// The twin's revision and the time of the last forecast asked for.
    asked: (u64, Option<Time>),
    /// The element whose sender's clock was last found ahead, and when.
    fast_clock: Option<(ElementId, Time)>,
}

impl Intake {
    pub fn new(
        Resumed { twin, seq, snapshot_seq }: Resumed,
        store: Arc<Store>,
        metrics: Metrics,
        jobs: watch::Sender<Option<Job>>,
        storing: watch::Sender<bool>,
        subscribed: watch::Receiver<Option<bool>>,
    ) -> Self {
        Self {
            twin,
            store,
            metrics,
            jobs,
            storing,
            subscribed,
            seq,
            snapshot: (snapshot_seq, Instant::now()),
            frames_from: Time::from_unix_micros(0),
            asked: (0, None),
            fast_clock: None,
        }
    }

    pub async fn run(mut self, inbox: &mut mpsc::Receiver<Message>, stop: &CancellationToken) {
        let every_s = self.twin.plant().settings.every_s;
        let (mut tick, mut messages) = (clock::now(), Vec::new());
        // So that the first forecast does not say that there is no broker while it is still connecting.
        let mut subscribed = self.subscribed.clone();
        let first_attempt = tokio::time::timeout(Duration::from_secs(1), subscribed.wait_for(Option::is_some));
        drop(first_attempt.await);
        loop {
            let stopping = tokio::select! {
                biased;
                () = stop.cancelled() => true,
                // Never longer than one period, in case the clock is set back meanwhile.
                () = tokio::time::sleep(clock::until(tick).min(Duration::from_secs_f64(every_s))) => {
                    let now = clock::now();
                    if now.since(tick).abs() >= every_s {
                        tick = now.last_multiple(every_s);
                    }
                    self.ask_for_forecast(self.not_before_last(tick));
                    tick = tick.next_multiple(every_s);
                    if self.snapshot.1.elapsed() >= SNAPSHOT_EVERY {
                        self.save_snapshot().await;
                    }
                    continue;
                }
                count = inbox.recv_many(&mut messages, BATCH) => count == 0,
            };
            if stopping {
                // The broker would not send a QoS 0 message again.
                inbox.close();
                messages.extend(std::iter::from_fn(|| inbox.try_recv().ok()));
            }
            if !self.take(&messages, stop).await {
                return;
            }
            messages.clear();
            if stopping {
                return self.save_snapshot().await;
            }
        }
    }

    /// False if the daemon was stopped before the messages could be stored.
    async fn take(&mut self, messages: &[Message], stop: &CancellationToken) -> bool {
        let arrivals: Vec<Arrival> =
            block_in_place(|| messages.iter().flat_map(|message| self.read(message)).collect());
        if !arrivals.is_empty() && !self.append(&arrivals, stop).await {
            return false;
        }
        messages.iter().for_each(Message::ack);
        for Arrival { status, cause, payload, .. } in &arrivals {
            self.metrics.events(*status).inc();
            let shown = || quote(&String::from_utf8_lossy(payload));
            match cause {
                Some(cause) if *status == Status::Duplicate => debug!("duplicate event {}: {cause}", shown()),
                Some(cause) => warn!("{} event {}: {cause}", status.name(), shown()),
                None => {}
            }
        }
        if let Some(newest) = self.twin.newest().filter(|_| block_in_place(|| self.twin.revision()) != self.asked.0) {
            self.ask_for_forecast(self.not_before_last(newest));
        }
        true
    }

    /// Reads a message, and hands its events to the twin.
    fn read(&mut self, message: &Message) -> Vec<Arrival> {
        let arrival = |payload: Vec<u8>, status, cause, event| Arrival {
            received: message.received,
            topic: message.topic().to_owned(),
            payload,
            status,
            cause,
            event,
        };
        let items = match split_message(message.payload()) {
            Ok(items) => items,
            Err(cause) => return vec![arrival(message.payload().to_vec(), Status::Rejected, Some(cause), None)],
        };
        let arrivals = items.iter().map(|item| {
            let payload = if items.len() == 1 { message.payload().to_vec() } else { item.to_string().into_bytes() };
            let event = Event::from_json(item, self.twin.plant(), Some(message.received));
            match event.and_then(|event| self.vet(event, message)) {
                Err(cause) => arrival(payload, Status::Rejected, Some(cause), None),
                Ok(event) => {
                    let verdict = self.twin.accept(event.clone());
                    let status = match verdict {
                        Verdict::Accepted => Status::Accepted,
                        Verdict::Duplicate => Status::Duplicate,
                        Verdict::Late => Status::Late,
                    };
                    arrival(payload, status, verdict.cause(), Some(event))
                }
            }
        });
        arrivals.collect()
    }

    /// Deals with what only the way of its arrival makes wrong. The error is the cause.
    fn vet(&mut self, mut event: Event, message: &Message) -> Result<Event, String> {
        event.check_retained(message.is_retained())?;
        let ahead_s = event.time.since(message.received);
        if ahead_s > MAX_AHEAD_S {
            return Err(format!("its time is {} in the future; check the sender's clock", span(ahead_s)));
        }
        // Left as it is, it would take the forecast into the future and make honest events late.
        if ahead_s > TOLERATED_AHEAD_S {
            self.fast_clock = Some((event.element, message.received));
            if let Report::State { until: Some(until), .. } = &mut event.report {
                *until = until.plus(if *until > event.time { -ahead_s } else { 0.0 });
            }
            event.time = message.received;
        }
        Ok(event)
    }

    /// Tries until it works or the daemon is stopped. Meanwhile nothing is acknowledged.
    async fn append(&mut self, arrivals: &[Arrival], stop: &CancellationToken) -> bool {
        let mut backoff = Backoff::default();
        loop {
            match self.store.append(self.twin.plant(), arrivals).await {
                Ok(seq) => {
                    self.seq = seq;
                    if self.storing.send_if_modified(|storing| !std::mem::replace(storing, true)) {
                        info!("the store works again");
                    }
                    return true;
                }
                Err(failure) => {
                    let pause = backoff.after(Duration::ZERO);
                    error!("{failure}; trying again in {pause:?}");
                    self.storing.send_replace(false);
                    if stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                        return false;
                    }
                }
            }
        }
    }

    /// Keeps forecasts from going back in time because a sender's clock is a little off. One that
    /// is off by more than the late window is an old log being played, and keeps its own time.
    fn not_before_last(&self, time: Time) -> Time {
        self.asked.1.filter(|last| (0.0..LATE_WINDOW_S + 1.0).contains(&last.since(time))).unwrap_or(time)
    }

    fn ask_for_forecast(&mut self, time: Time) {
        let doubt = if *self.subscribed.borrow() != Some(true) {
            Some("there is no connection to the broker, so events may be missing".to_owned())
        } else if self.twin.newest().is_none() {
            Some(format!(
                "no event has arrived on {} yet; this is the plant file's initial state",
                self.twin.plant().topic("events")
            ))
        } else {
            None
        };
        let fast_clock = self.fast_clock.filter(|&(_, seen)| time.since(seen) < LATE_WINDOW_S).map(|(element, _)| {
            let id = self.twin.plant().id(element);
            format!("the clock of the sender for `{id}` is ahead, so its events get the time of receipt")
        });
        let (revision, present) = block_in_place(|| (self.twin.revision(), self.twin.present(time)));
        self.asked = (revision, Some(time));
        match present {
            Ok(present) => drop(self.jobs.send_replace(Some(Job {
                present,
                stale: doubt.is_some(),
                warnings: doubt.into_iter().chain(fast_clock).collect(),
            }))),
            Err(error) => warn!("no forecast: {error}; was this machine's clock set back?"),
        }
    }

    async fn save_snapshot(&mut self) {
        if self.seq != self.snapshot.0 {
            match self.store.save_snapshot(self.seq, &self.twin.snapshot()).await {
                Ok(()) => {
                    self.snapshot = (self.seq, Instant::now());
                    self.drop_frames().await;
                }
                Err(failure) => warn!("no snapshot: {failure}"),
            }
        }
    }

    /// Only after a snapshot, which holds all that the frames have done.
    async fn drop_frames(&mut self) {
        let Some(newest) = self.twin.newest() else { return };
        let keep_from = newest.plus(-self.twin.plant().settings.keep_frames_s);
        match self.store.drop_frames(self.frames_from..keep_from).await {
            Ok(()) => self.frames_from = keep_from.plus(-LATE_WINDOW_S),
            Err(failure) => warn!("old camera frames were not dropped: {failure}"),
        }
    }
}
