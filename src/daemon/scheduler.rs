//! Requests forecasts: at each multiple of the plant's `every`, and whenever an element's state has changed.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::block_in_place;
use tracing::{debug, warn};

use super::forecaster::ForecastRequest;
use super::health::Health;
use super::journal::Journal;
use super::scoreboard::Scoreboard;
use crate::mqtt::{OutgoingMessage, PublishQueue};
use crate::text::format_duration;
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;
use crate::{clock, feed};

/// The wall clock counts as having jumped if it moves this much more or less than the monotonic clock.
const MIN_CLOCK_JUMP_S: f64 = 10.0;

pub(super) struct ForecastScheduler {
    requests: watch::Sender<Option<ForecastRequest>>,
    health: Health,
    scoreboard: Scoreboard,
    publish_queue: PublishQueue,
    every_s: f64,
    /// When the next periodic forecast is due.
    tick: Time,
    /// The wall clock and the monotonic clock at the last tick.
    last_clock_reading: (Time, Instant),
    /// The twin's revision and the forecast time of the last request.
    last_request: (u64, Option<Time>),
}

impl ForecastScheduler {
    pub fn new(
        every_s: f64,
        jobs: watch::Sender<Option<ForecastRequest>>,
        health: Health,
        scoreboard: Scoreboard,
        publish_queue: PublishQueue,
    ) -> Self {
        let now = clock::now();
        Self {
            requests: jobs,
            health,
            scoreboard,
            publish_queue,
            every_s,
            tick: now,
            last_clock_reading: (now, Instant::now()),
            last_request: (0, None),
        }
    }

    /// Waits until [`Self::tick`] is due. It reads the wall clock every second, as that may be set meanwhile.
    pub async fn wait_for_tick(&self) {
        while (1e-9..=self.every_s + 1.0).contains(&self.tick.since(clock::now())) {
            tokio::time::sleep(clock::until(self.tick).min(Duration::from_secs(1))).await;
        }
    }

    /// Handles any jump of the wall clock, requests the periodic forecast, and schedules the next one.
    pub fn tick(&mut self, journal: &mut Journal) {
        let now = clock::now();
        let (last, at) = std::mem::replace(&mut self.last_clock_reading, (now, Instant::now()));
        let jump_s = now.since(last) - at.elapsed().as_secs_f64();
        if jump_s.abs() > MIN_CLOCK_JUMP_S {
            warn!(
                "this machine's clock has jumped {} by {}",
                if jump_s > 0.0 { "ahead" } else { "back" },
                format_duration(jump_s.abs())
            );
        }
        let (_, rollback_s) = block_in_place(|| journal.follow_clock(now));
        self.note_clock_rollback(rollback_s);
        if jump_s < -MIN_CLOCK_JUMP_S {
            self.last_request.1 = journal.twin.newest();
        }
        if now.since(self.tick).abs() >= self.every_s || jump_s < -MIN_CLOCK_JUMP_S {
            self.tick = now.last_multiple(self.every_s);
        }
        self.request_forecast(journal, self.tick, true);
        self.request_rebirths(journal);
        self.tick = self.tick.next_multiple(self.every_s);
    }

    /// If the twin was rolled back with the wall clock, rolls back the score too and lets forecast times go back.
    pub fn note_clock_rollback(&mut self, rollback_s: Option<f64>) {
        if let Some(by_s) = rollback_s {
            warn!(
                "the newest event was {} ahead of this machine's clock, so the twin is set back too",
                format_duration(by_s)
            );
            self.scoreboard.roll_back(by_s);
            self.last_request.1 = None;
        }
    }

    /// Requests a forecast if the events just stored have changed an element's state.
    pub fn request_if_changed(&mut self, journal: &mut Journal) {
        if let Some(newest) = journal.twin.newest().filter(|_| journal.twin.revision() != self.last_request.0) {
            self.request_forecast(journal, newest, false);
        }
    }

    /// Publishes the Sparkplug rebirth requests that are due.
    pub fn request_rebirths(&self, journal: &mut Journal) {
        let requests = journal.ingestor.translator.rebirth_requests(journal.twin.plant(), clock::now());
        requests.iter().for_each(|(topic, _)| debug!("asking for a rebirth on {topic}"));
        self.publish_queue.enqueue(requests.into_iter().map(OutgoingMessage::sparkplug_command));
    }

    /// Estimates the plant's state at `time`, and hands that to the forecaster.
    fn request_forecast(&mut self, Journal { twin, ingestor, .. }: &mut Journal, time: Time, is_periodic: bool) {
        // Forecasts do not go back in time because a sender's clock is a little off. One that is off by
        // more than the late window is an old log being played, and keeps its own time.
        let time =
            self.last_request.1.filter(|last| (0.0..LATE_WINDOW_S + 1.0).contains(&last.since(time))).unwrap_or(time);
        let trouble = self.health.worst_problem().filter(|trouble| trouble.makes_forecast_stale());
        let doubt = trouble.map(|trouble| trouble.text().to_owned()).or_else(|| {
            let filters = twin.newest().is_none().then(|| feed::topic_filters(twin.plant()).join(" or "))?;
            Some(format!("no event has arrived on {filters} yet; this is the plant file's initial state"))
        });
        let faults = ingestor.translator.warnings(twin.plant(), Some(clock::now()));
        let (revision, estimate) = block_in_place(|| (twin.revision(), twin.estimate_at(time)));
        self.last_request = (revision, Some(time));
        match estimate {
            Ok(estimate) => drop(self.requests.send_replace(Some(ForecastRequest {
                estimate: estimate.into(),
                stale: doubt.is_some() || ingestor.translator.has_unknown_aliases(),
                is_periodic,
                warnings: doubt.into_iter().chain(faults).collect(),
            }))),
            Err(error) => warn!("no forecast: {error}"),
        }
    }
}
