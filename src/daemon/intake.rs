//! The intake loop: applies messages to the twin, stores them, acknowledges them, and only then requests a forecast. It
//! never waits for a forecast.

use std::pin::pin;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use super::health::HealthProblem;
use super::journal::Journal;
use super::retention::PrunePoint;
use super::scheduler::ForecastScheduler;
use super::scoreboard::Scoreboard;
use super::telemetry::Telemetry;
use crate::backoff::Backoff;
use crate::clock;
use crate::mqtt::{Message, Subscriber, SubscriptionState};
use crate::store::{ArrivalStatus, Commit, Store};
use crate::time::Time;

/// The most messages in one commit. A commit takes whatever is waiting, and never waits for more.
const MAX_BATCH_MESSAGES: usize = 2000;
/// The longest time between two snapshots, which bounds the work of a restart.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(60);
/// A snapshot is taken early once this many rows have been stored since the last one.
const SNAPSHOT_AFTER_ROWS: usize = 200_000;
/// A write that takes longer than this is reported as a store that cannot be written.
const SLOW_WRITE_LIMIT: Duration = Duration::from_secs(3);
/// The intake is behind if it has not once emptied its inbox for this long.
const MAX_INBOX_BUSY_TIME: Duration = Duration::from_secs(10);
/// The stored cause of rejection for a message that made the twin panic.
const POISON_MESSAGE_CAUSE: &str = "Tailback failed on this message; please report it";

pub(super) struct Intake<'a> {
    pub store: &'a Store,
    pub telemetry: &'a Telemetry,
    pub journal: &'a mut Journal,
    pub scheduler: ForecastScheduler,
    pub scoreboard: &'a Scoreboard,
    /// Tells the retention task what each new snapshot allows it to prune.
    pub prune_points: watch::Sender<Option<PrunePoint>>,
    pub stop: &'a CancellationToken,
}

impl Intake<'_> {
    /// Takes in messages until the daemon is stopped or `reload` completes, then saves a snapshot.
    pub async fn run(mut self, subscriber: &mut Subscriber, pause: impl Future<Output = ()>) {
        let (mut pause, mut messages, mut emptied) = (pin!(pause), Vec::new(), Instant::now());
        // Wait briefly for the subscriber, so that the first forecast does not warn of a broker that is still
        // connecting.
        let mut standing = subscriber.state.clone();
        drop(
            timeout(Duration::from_secs(1), standing.wait_for(|&standing| standing != SubscriptionState::Connecting))
                .await,
        );
        self.telemetry.health.note_subscription(*standing.borrow());
        self.telemetry.health.set(HealthProblem::Starting, false);
        standing.mark_changed();
        self.scheduler.tick(self.journal);
        let mut saved = self.save_snapshot().await;
        loop {
            if self.journal.rows_since_snapshot >= SNAPSHOT_AFTER_ROWS && saved.1.elapsed() >= Duration::from_secs(5)
                || saved.1.elapsed() >= SNAPSHOT_INTERVAL
                || clock::now().since(saved.0).abs() >= SNAPSHOT_INTERVAL.as_secs_f64()
            {
                saved = self.save_snapshot().await;
            }
            if subscriber.inbox.is_empty() {
                self.telemetry.health.set(HealthProblem::IntakeBehind, false);
            }
            let was_empty = subscriber.inbox.is_empty();
            let stopping = tokio::select! {
                biased;
                () = self.stop.cancelled() => true,
                () = &mut pause => break,
                Ok(()) = standing.changed() => {
                    if *standing.borrow() == SubscriptionState::Subscribed {
                        self.journal.ingestor.translator.note_connection(self.journal.twin.plant());
                        self.scheduler.request_rebirths(self.journal);
                    }
                    continue;
                }
                () = self.scheduler.wait_for_tick() => {
                    self.scheduler.tick(self.journal);
                    // If ticks take as long as their period, messages still get their turn.
                    messages.extend(std::iter::from_fn(|| subscriber.inbox.try_recv().ok()).take(MAX_BATCH_MESSAGES));
                    false
                }
                count = subscriber.inbox.recv_many(&mut messages, MAX_BATCH_MESSAGES) => count == 0,
                () = sleep(SNAPSHOT_INTERVAL.saturating_sub(saved.1.elapsed())) => continue,
            };
            if was_empty || subscriber.inbox.is_empty() {
                emptied = Instant::now();
            }
            if emptied.elapsed() >= MAX_INBOX_BUSY_TIME && self.telemetry.health.set(HealthProblem::IntakeBehind, true)
            {
                warn!("{}", HealthProblem::IntakeBehind.text());
            }
            if stopping {
                // Drain the inbox before stopping: the broker would not send a QoS 0 message again.
                subscriber.inbox.close();
                messages.extend(std::iter::from_fn(|| subscriber.inbox.try_recv().ok()));
            }
            if self.ingest(&messages).await.is_none() {
                return;
            }
            messages.clear();
            if stopping {
                break;
            }
        }
        let _ = timeout(SLOW_WRITE_LIMIT, self.save_snapshot()).await;
    }

    /// Applies, stores and acknowledges `messages`. None if the daemon was stopped before they could be stored.
    async fn ingest(&mut self, mut messages: &[Message]) -> Option<()> {
        // After a panic the batch is halved, again and again, until the message that causes it is found.
        let (mut count, mut refusal) = (messages.len(), None);
        while !messages.is_empty() {
            let Some(batch) =
                block_in_place(|| self.journal.apply_batch(&messages[..count.min(messages.len())], refusal))
            else {
                assert!(refusal.is_none(), "the twin fails without any new event");
                (count, refusal) = if count > 1 { (count / 2, None) } else { (1, Some(POISON_MESSAGE_CAUSE)) };
                let plant = self.journal.twin.plant().clone();
                let reopen = self.telemetry.health.retry_store(|| Journal::open(&plant, self.store));
                *self.journal = self.stop.run_until_cancelled(reopen).await?;
                continue;
            };
            self.scheduler.note_clock_rollback(batch.clock_rollback_s);
            self.scheduler.request_rebirths(self.journal);
            if let Some(commit) = &batch.commit {
                self.commit_with_retry(commit).await?;
            }
            messages[..batch.handled].iter().for_each(Message::ack);
            messages = &messages[batch.handled..];
            if refusal.take().is_some() {
                count = messages.len();
            }
            self.telemetry.metrics.ignored.inc_by(batch.ignored);
            self.telemetry.metrics.resent.inc_by(batch.resent);
            for arrival in batch.commit.iter().flat_map(|commit| &commit.arrivals) {
                self.telemetry.metrics.events(arrival.status).inc();
                self.journal.ingestor.log_refusal(arrival);
                if let Some(cause) = arrival.cause.as_ref().filter(|_| arrival.status != ArrivalStatus::Duplicate) {
                    self.telemetry.dashboard.record_rejection(
                        arrival.received,
                        &arrival.topic,
                        cause,
                        &arrival.payload,
                    );
                }
                if let Some(event) = arrival.event.as_ref().filter(|_| arrival.status == ArrivalStatus::Accepted) {
                    self.scoreboard.scorer().record_event(self.journal.twin.plant(), event);
                }
            }
            self.scheduler.request_if_changed(self.journal);
        }
        Some(())
    }

    /// Retries a commit until it is stored, or returns None if the daemon is stopped first. Meanwhile nothing is
    /// acknowledged, and forecasts are marked stale.
    async fn commit_with_retry(&mut self, commit: &Commit) -> Option<()> {
        let (store, health, stop) = (self.store, &self.telemetry.health, self.stop);
        let plant = self.journal.twin.plant().clone();
        let attempts = async {
            let mut backoff = Backoff::default();
            while let Err(failure) = store.append(&plant, commit).await {
                let pause = backoff.next_delay(Duration::ZERO);
                error!("{failure}; trying again in {pause:?}");
                health.set(HealthProblem::StoreUnwritable, true);
                stop.run_until_cancelled(sleep(pause)).await?;
            }
            Some(())
        };
        self.await_while_forecasting(attempts).await??;
        if health.set(HealthProblem::StoreUnwritable, false) {
            info!("the store takes events again");
        }
        Some(())
    }

    /// Awaits the store's `work`, and keeps periodic forecasts going if it is slow. None if it hangs and the daemon is
    /// stopped.
    async fn await_while_forecasting<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, began) = (pin!(work), Instant::now());
        // Quick work is not interrupted, so that no forecast rests on events that are not yet stored.
        if let Ok(outcome) = timeout(SLOW_WRITE_LIMIT, &mut work).await {
            return Some(outcome);
        }
        if self.telemetry.health.set(HealthProblem::StoreUnwritable, true) {
            warn!("the store has not answered for {:.0?}", began.elapsed());
        }
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return Some(outcome),
                () = self.stop.cancelled() => return None,
                () = self.scheduler.wait_for_tick() => self.scheduler.tick(self.journal),
            }
        }
    }

    /// Saves a snapshot if the twin has changed, and lets retention prune the rows that the snapshot includes. Returns
    /// the time by the wall clock and by the monotonic clock.
    async fn save_snapshot(&mut self) -> (Time, Instant) {
        let (store, now) = (self.store, clock::now());
        let state = (self.journal.rows_since_snapshot > 0).then(|| block_in_place(|| self.journal.twin.snapshot()));
        let save = async {
            match &state {
                Some(state) => store.save_snapshot(state).await,
                None => store.snapshot_seq().await,
            }
        };
        match self.await_while_forecasting(save).await {
            Some(Ok(seq)) => {
                self.journal.rows_since_snapshot = 0;
                self.prune_points.send_replace(Some(PrunePoint::new(self.journal, seq, now)));
            }
            Some(Err(failure)) => warn!("no snapshot: {failure}"),
            None => {}
        }
        self.telemetry.health.set(HealthProblem::StoreUnwritable, false);
        (now, Instant::now())
    }
}
