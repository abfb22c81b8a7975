//! Requests forecasts: at each multiple of the plant's `every`, and whenever an element's state has changed.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::block_in_place;
use tracing::{debug, warn};

use super::forecaster::Job;
use super::health::Health;
use super::journal::Journal;
use super::scoreboard::Scoreboard;
use crate::mqtt::{Courier, Outgoing};
use crate::text::span;
use crate::time::Time;
use crate::twin::LATE_WINDOW_S;
use crate::{clock, feed};

/// The wall clock counts as having jumped if it moves this much more or less than the monotonic clock.
const JUMP_S: f64 = 10.0;

pub(super) struct Pacer {
    jobs: watch::Sender<Option<Job>>,
    health: Health,
    scoreboard: Scoreboard,
    courier: Courier,
    every_s: f64,
    /// When the next periodic forecast is due.
    tick: Time,
    /// The wall clock and the monotonic clock at the last tick.
    looked: (Time, Instant),
    /// The twin's revision and the forecast time of the last request.
    asked: (u64, Option<Time>),
}

impl Pacer {
    pub fn new(
        every_s: f64,
        jobs: watch::Sender<Option<Job>>,
        health: Health,
        scoreboard: Scoreboard,
        courier: Courier,
    ) -> Self {
        let now = clock::now();
        Self { jobs, health, scoreboard, courier, every_s, tick: now, looked: (now, Instant::now()), asked: (0, None) }
    }

    /// Waits until [`Self::tick`] is due. It reads the wall clock every second, as that may be set meanwhile.
    pub async fn due(&self) {
        while (1e-9..=self.every_s + 1.0).contains(&self.tick.since(clock::now())) {
            tokio::time::sleep(clock::until(self.tick).min(Duration::from_secs(1))).await;
        }
    }

    /// Handles any jump of the wall clock, requests the periodic forecast, and schedules the next one.
    pub fn tick(&mut self, journal: &mut Journal) {
        let now = clock::now();
        let (last, at) = std::mem::replace(&mut self.looked, (now, Instant::now()));
        let jump_s = now.since(last) - at.elapsed().as_secs_f64();
        if jump_s.abs() > JUMP_S {
            warn!(
                "this machine's clock has jumped {} by {}",
                if jump_s > 0.0 { "ahead" } else { "back" },
                span(jump_s.abs())
            );
        }
        let (_, set_back_s) = block_in_place(|| journal.follow_clock(now));
        self.follow(set_back_s);
        if jump_s < -JUMP_S {
            self.asked.1 = journal.twin.newest();
        }
        if now.since(self.tick).abs() >= self.every_s || jump_s < -JUMP_S {
            self.tick = now.last_multiple(self.every_s);
        }
        self.ask(journal, self.tick, true);
        self.ask_for_rebirths(journal);
        self.tick = self.tick.next_multiple(self.every_s);
    }

    /// If the twin was rolled back with the wall clock, rolls back the score too and lets forecast times go back.
    pub fn follow(&mut self, set_back_s: Option<f64>) {
        if let Some(by_s) = set_back_s {
            warn!("the newest event was {} ahead of this machine's clock, so the twin is set back too", span(by_s));
            self.scoreboard.set_back(by_s);
            self.asked.1 = None;
        }
    }

    /// Requests a forecast if the events just stored have changed an element's state.
    pub fn note_change(&mut self, journal: &mut Journal) {
        if let Some(newest) = journal.twin.newest().filter(|_| journal.twin.revision() != self.asked.0) {
            self.ask(journal, newest, false);
        }
    }

    /// Publishes the Sparkplug rebirth requests that are due.
    pub fn ask_for_rebirths(&self, journal: &mut Journal) {
        let requests = journal.reception.translator.requests(journal.twin.plant(), clock::now());
        requests.iter().for_each(|(topic, _)| debug!("asking for a rebirth on {topic}"));
        self.courier.post(requests.into_iter().map(Outgoing::command));
    }

    /// Estimates the plant's state at `time`, and hands that to the forecaster.
    fn ask(&mut self, Journal { twin, reception, .. }: &mut Journal, time: Time, is_periodic: bool) {
        // Forecasts do not go back in time because a sender's clock is a little off. One that is off by
        // more than the late window is an old log being played, and keeps its own time.
        let time = self.asked.1.filter(|last| (0.0..LATE_WINDOW_S + 1.0).contains(&last.since(time))).unwrap_or(time);
        let trouble = self.health.gravest().filter(|trouble| trouble.makes_stale());
        let doubt = trouble.map(|trouble| trouble.text().to_owned()).or_else(|| {
            let filters = twin.newest().is_none().then(|| feed::filters(twin.plant()).join(" or "))?;
            Some(format!("no event has arrived on {filters} yet; this is the plant file's initial state"))
        });
        let faults = reception.translator.warnings(twin.plant(), Some(clock::now()));
        let (revision, estimate) = block_in_place(|| (twin.revision(), twin.estimate(time)));
        self.asked = (revision, Some(time));
        match estimate {
            Ok(estimate) => drop(self.jobs.send_replace(Some(Job {
                estimate: estimate.into(),
                stale: doubt.is_some() || reception.translator.is_blind(),
                is_periodic,
                warnings: doubt.into_iter().chain(faults).collect(),
            }))),
            Err(error) => warn!("no forecast: {error}"),
        }
    }
}
