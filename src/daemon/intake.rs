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
use super::reception::Reception;
use super::resume::Resumed;
use super::scoreboard::Scoreboard;
use crate::backoff::Backoff;
use crate::mqtt::{Courier, Message, Outgoing};
use crate::store::{Arrival, Status, Store};
use crate::time::Time;
use crate::twin::{LATE_WINDOW_S, Twin};
use crate::{clock, feed};

/// Messages to one commit. A commit takes whatever is waiting, and never waits for more.
const BATCH: usize = 2000;
const SNAPSHOT_EVERY: Duration = Duration::from_secs(60);

/// What the intake shares with the daemon's other tasks.
pub(super) struct Links {
    pub store: Arc<Store>,
    pub metrics: Metrics,
    pub scoreboard: Scoreboard,
    pub courier: Courier,
    pub jobs: watch::Sender<Option<Job>>,
    pub storing: watch::Sender<bool>,
    pub subscribed: watch::Receiver<Option<bool>>,
}

pub(super) struct Intake {
    twin: Twin,
    reception: Reception,
    links: Links,
    /// The last stored row that the twin includes.
    seq: i64,
    snapshot: (i64, Instant),
    /// No frame from before this is left in the store.
    frames_from: Time,
    /// The twin's revision and the time of the last forecast asked for.
    asked: (u64, Option<Time>),
}

impl Intake {
    pub fn new(Resumed { mut twin, seq, snapshot_seq }: Resumed, links: Links) -> Self {
        Self {
            reception: Reception::new(&mut twin),
            twin,
            links,
            seq,
            snapshot: (snapshot_seq, Instant::now()),
            frames_from: Time::from_unix_micros(0),
            asked: (0, None),
        }
    }

    pub async fn run(mut self, inbox: &mut mpsc::Receiver<Message>, stop: &CancellationToken) {
        let every_s = self.twin.plant().settings.every_s;
        let (mut tick, mut messages) = (clock::now(), Vec::new());
        // So that the first forecast does not say that there is no broker while it is still connecting.
        let mut subscribed = self.links.subscribed.clone();
        let first_attempt = tokio::time::timeout(Duration::from_secs(1), subscribed.wait_for(Option::is_some));
        drop(first_attempt.await);
        subscribed.mark_changed();
        loop {
            let stopping = tokio::select! {
                biased;
                () = stop.cancelled() => true,
                Ok(()) = subscribed.changed() => {
                    if *subscribed.borrow() == Some(true) {
                        self.reception.translator.note_connection(self.twin.plant());
                        self.ask_for_rebirths();
                    }
                    continue;
                }
                // Never longer than one period, in case the clock is set back meanwhile.
                () = tokio::time::sleep(clock::until(tick).min(Duration::from_secs_f64(every_s))) => {
                    let now = clock::now();
                    if now.since(tick).abs() >= every_s {
                        tick = now.last_multiple(every_s);
                    }
                    self.ask_for_forecast(self.not_before_last(tick), true);
                    self.ask_for_rebirths();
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
        let read = |message: &Message| {
            let arrivals = self.reception.read(&mut self.twin, message);
            self.links.metrics.ignored.inc_by(arrivals.is_empty().into());
            arrivals
        };
        let arrivals: Vec<Arrival> = block_in_place(|| messages.iter().flat_map(read).collect());
        self.ask_for_rebirths();
        if !arrivals.is_empty() && !self.append(&arrivals, stop).await {
            return false;
        }
        messages.iter().for_each(Message::ack);
        for arrival in &arrivals {
            self.links.metrics.events(arrival.status).inc();
            self.reception.log(arrival);
            if let Some(event) = arrival.event.as_ref().filter(|_| arrival.status == Status::Accepted) {
                self.links.scoreboard.scorer().note_event(self.twin.plant(), event);
            }
        }
        if let Some(newest) = self.twin.newest().filter(|_| block_in_place(|| self.twin.revision()) != self.asked.0) {
            self.ask_for_forecast(self.not_before_last(newest), false);
        }
        true
    }

    fn ask_for_rebirths(&mut self) {
        let requests = self.reception.translator.requests(self.twin.plant(), clock::now());
        requests.iter().for_each(|(topic, _)| debug!("asking for a rebirth on {topic}"));
        self.links.courier.post(requests.into_iter().map(Outgoing::command));
    }

    /// Tries until it works or the daemon is stopped. Meanwhile nothing is acknowledged.
    async fn append(&mut self, arrivals: &[Arrival], stop: &CancellationToken) -> bool {
        let mut backoff = Backoff::default();
        loop {
            match self.links.store.append(self.twin.plant(), arrivals).await {
                Ok(seq) => {
                    self.seq = seq;
                    if self.links.storing.send_if_modified(|storing| !std::mem::replace(storing, true)) {
                        info!("the store works again");
                    }
                    return true;
                }
                Err(failure) => {
                    let pause = backoff.after(Duration::ZERO);
                    error!("{failure}; trying again in {pause:?}");
                    self.links.storing.send_replace(false);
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

    fn ask_for_forecast(&mut self, time: Time, is_periodic: bool) {
        let doubt = if *self.links.subscribed.borrow() != Some(true) {
            Some("there is no connection to the broker, so events may be missing".to_owned())
        } else if self.twin.newest().is_none() {
            Some(format!(
                "no event has arrived on {} yet; this is the plant file's initial state",
                feed::filters(self.twin.plant()).join(" or ")
            ))
        } else {
            None
        };
        let faults = self.reception.translator.warnings(self.twin.plant(), Some(clock::now()));
        let (revision, present) = block_in_place(|| (self.twin.revision(), self.twin.present(time)));
        self.asked = (revision, Some(time));
        match present {
            Ok(present) => drop(self.links.jobs.send_replace(Some(Job {
                present,
                stale: doubt.is_some() || self.reception.translator.is_blind(),
                is_periodic,
                warnings: doubt.into_iter().chain(faults).collect(),
            }))),
            Err(error) => warn!("no forecast: {error}; was this machine's clock set back?"),
        }
    }

    async fn save_snapshot(&mut self) {
        if self.seq != self.snapshot.0 {
            match self.links.store.save_snapshot(self.seq, &self.twin.snapshot()).await {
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
        match self.links.store.drop_frames(self.frames_from..keep_from).await {
            Ok(()) => self.frames_from = keep_from.plus(-LATE_WINDOW_S),
            Err(failure) => warn!("old camera frames were not dropped: {failure}"),
        }
    }
}
