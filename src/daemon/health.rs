//! Tracks the problems that keep a plant's events from being taken in, for the status topic, `/readyz` and the
//! forecast's warnings.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;
use tracing::error;

use crate::backoff::Backoff;
use crate::error::Result;
use crate::mqtt::{Publisher, ServiceStatus, SubscriptionState};

/// A reason why a plant is not fully served. The variants are in order of severity, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum HealthProblem {
    Standby,
    StoreUnreachable,
    StoreUnwritable,
    Starting,
    NoBroker,
    ClientIdClash,
    IntakeBehind,
    /// Forecasts cannot be stored, though events may still be.
    ForecastsNotStored,
}

impl HealthProblem {
    pub fn text(self) -> &'static str {
        match self {
            Self::Standby => "standby: another daemon runs this plant",
            Self::StoreUnreachable => "the store cannot be reached, so no event is taken in",
            Self::StoreUnwritable => "the store cannot be written, so no event is taken in",
            Self::Starting => "the plant is starting",
            Self::NoBroker => "there is no subscription to the broker, so events may be missing",
            Self::ClientIdClash => "another client has the same client id, so events may be missing",
            Self::IntakeBehind => "events come faster than they can be stored, so they wait in the broker",
            Self::ForecastsNotStored => "the store does not take forecasts",
        }
    }

    /// Whether this problem can leave the twin's state behind the real plant's.
    pub fn makes_forecast_stale(self) -> bool {
        self != Self::ForecastsNotStored
    }
}

/// The set of a plant's current problems. Clones share the set.
#[derive(Clone)]
pub(super) struct Health(watch::Sender<BTreeSet<HealthProblem>>);

impl Health {
    pub fn new() -> Self {
        Self(watch::Sender::new([HealthProblem::Starting].into()))
    }

    pub fn reset(&self) {
        self.0.send_replace([HealthProblem::Starting].into());
    }

    /// Marks a problem as present or absent. Returns whether that changed anything.
    pub fn set(&self, problem: HealthProblem, holds: bool) -> bool {
        self.0.send_if_modified(|problems| if holds { problems.insert(problem) } else { problems.remove(&problem) })
    }

    pub fn worst_problem(&self) -> Option<HealthProblem> {
        self.0.borrow().first().copied()
    }

    /// Repeats a store operation until it succeeds, and reports the store as unreachable meanwhile.
    pub async fn retry_store<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn() -> F) -> T {
        let mut backoff = Backoff::default();
        loop {
            let outcome = attempt().await;
            self.set(HealthProblem::StoreUnreachable, outcome.is_err());
            let pause = backoff.next_delay(Duration::ZERO);
            match outcome {
                Ok(done) => return done,
                Err(failure) => error!("{failure}; trying again in {pause:?}"),
            }
            sleep(pause).await;
        }
    }

    /// Tracks the subscription's state, and publishes `online` or `degraded` as problems come and go.
    pub async fn publish_status(
        &self,
        mut subscription: watch::Receiver<SubscriptionState>,
        publisher: &Publisher,
    ) -> Infallible {
        let mut problems = self.0.subscribe();
        loop {
            self.note_subscription(*subscription.borrow_and_update());
            match problems.borrow_and_update().first() {
                Some(HealthProblem::Starting) => {}
                Some(_) => publisher.set_status(ServiceStatus::Degraded),
                None => publisher.set_status(ServiceStatus::Online),
            }
            tokio::select! {
                Ok(()) = subscription.changed() => {}
                _ = problems.changed() => {}
            }
        }
    }

    /// Sets or clears the problems that follow from the subscription's state.
    pub fn note_subscription(&self, standing: SubscriptionState) {
        self.set(
            HealthProblem::NoBroker,
            matches!(standing, SubscriptionState::Disconnected | SubscriptionState::Connecting),
        );
        self.set(HealthProblem::ClientIdClash, standing == SubscriptionState::ClientIdClash);
    }
}
