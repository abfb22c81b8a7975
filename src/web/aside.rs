//! Keeps the work that viewers ask for from delaying live forecasts: it is limited, and has a thread of its own.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::refusal::{Answer, Refusal};
use crate::error::{Error, Result};

/// A pool of one thread. What runs on it keeps its parallel loops there too.
pub(super) struct Aside(rayon::ThreadPool);

impl Aside {
    pub fn new() -> Result<Self> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(1).panic_handler(drop).start_handler(|_| {
            // Only on Linux does this leave the other threads as they are.
            #[cfg(target_os = "linux")]
            let _ = rustix::process::nice(10);
        });
        builder.build().map(Self).map_err(Error::failure)
    }

    /// The work is dropped if nobody waits for it any more when its turn comes.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Answer<T> {
        let (sender, outcome) = oneshot::channel();
        self.0.spawn_fifo(move || {
            if !sender.is_closed() {
                drop(sender.send(work()));
            }
        });
        outcome.await.map_err(|_| Refusal::failure("Tailback failed on this request; please report it"))
    }
}

/// Lets in a number of requests at once, and no more than one in each `period` after a first `burst`.
pub(super) struct Gate {
    places: Arc<Semaphore>,
    period: Duration,
    burst: u32,
    /// When the whole burst is there again.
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

    /// The place is taken for as long as the permit lives.
    pub fn enter(&self, now: Instant) -> Answer<OwnedSemaphorePermit> {
        let mut rested = self.rested.lock().unwrap_or_else(PoisonError::into_inner);
        let next = now.max(*rested) + self.period;
        let permit = self.places.clone().try_acquire_owned().ok().filter(|_| next - now <= self.period * self.burst);
        permit.inspect(|_| *rested = next).ok_or_else(|| Refusal::new(StatusCode::TOO_MANY_REQUESTS, &self.refusal))
    }
}

#[cfg(test)]
mod tests {
    use rayon::prelude::*;

    use super::*;

    #[test]
    fn a_gate_limits_requests_at_once_and_over_time() {
        let (gate, now) = (Gate::new("tries", 2, 4, 5), Instant::now());
        let held = [(); 3].map(|()| gate.enter(now));
        assert_eq!(held.map(|entry| entry.is_ok()), [true, true, false]);
        let passing = |at: Instant| (0..100).filter(|_| gate.enter(at).is_ok()).count();
        assert_eq!([0, 1, 60].map(|later_s| passing(now + Duration::from_secs(later_s))), [3, 4, 5]);
    }

    #[tokio::test]
    async fn work_aside_takes_no_thread_from_forecasts_and_may_fail() {
        let aside = Aside::new().unwrap();
        let threads = aside.run(|| (0..1000).into_par_iter().map(|_| rayon::current_num_threads()).max());
        assert_eq!(threads.await.unwrap(), Some(1));
        assert_eq!(aside.run(|| panic!("on purpose")).await.unwrap_err().status, 500);
        assert_eq!(aside.run(|| 7).await.unwrap(), 7);
    }
}
