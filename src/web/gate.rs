//! Limits how many HTTP requests of one kind are served, at once and in a second.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::refusal::{Answer, Refusal};

/// Admits a number of requests at once, and no more than one in each `period` after a first `burst`.
pub(super) struct Gate {
    places: Arc<Semaphore>,
    period: Duration,
    burst: u32,
    /// When the whole burst will be available again.
    rested: Mutex<Instant>,
    refusal: String,
}

impl Gate {
    pub fn new(what: &str, at_once: usize, per_s: u32, burst: u32) -> Self {
        Self {
            places: Arc::new(Semaphore::new(at_once)),
            period: Duration::from_secs(1) / per_s,
            burst,
            rested: Mutex::new(Instant::now()),
            refusal: format!("too many {what}: the limit is {at_once} at once and {per_s} a second; try again shortly"),
        }
    }

    /// Admits a request, or refuses it with status 429. The request counts as running for as long as the permit lives.
    pub fn enter(&self, now: Instant) -> Answer<OwnedSemaphorePermit> {
        let mut rested = self.rested.lock().unwrap_or_else(PoisonError::into_inner);
        let next = now.max(*rested) + self.period;
        let permit = self.places.clone().try_acquire_owned().ok().filter(|_| next - now <= self.period * self.burst);
        permit.inspect(|_| *rested = next).ok_or_else(|| Refusal::new(StatusCode::TOO_MANY_REQUESTS, &self.refusal))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gate_limits_requests_at_once_and_over_time() {
        let (gate, now) = (Gate::new("tries", 2, 4, 5), Instant::now());
        let held = [(); 3].map(|()| gate.enter(now));
        assert_eq!(held.map(|entry| entry.is_ok()), [true, true, false]);
        let passing = |at: Instant| (0..100).filter(|_| gate.enter(at).is_ok()).count();
        assert_eq!([0, 1, 60].map(|later_s| passing(now + Duration::from_secs(later_s))), [3, 4, 5]);
    }
}
