//! Limits how many HTTP requests of one kind are served, at once and in a second.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::api_error::{ApiError, ApiResult};

/// Admits a number of requests at once, and no more than one in each `period` after a first `burst`.
pub(super) struct RateLimiter {
    permits: Arc<Semaphore>,
    period: Duration,
    burst: u32,
    /// When the whole burst will be available again.
    burst_refilled_at: Mutex<Instant>,
    error_message: String,
}

impl RateLimiter {
    pub fn new(what: &str, at_once: usize, per_s: u32, burst: u32) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(at_once)),
            period: Duration::from_secs(1) / per_s,
            burst,
            burst_refilled_at: Mutex::new(Instant::now()),
            error_message: format!(
                "too many {what}: the limit is {at_once} at once and {per_s} a second; try again shortly"
            ),
        }
    }

    /// Admits a request, or refuses it with status 429. The request counts as running for as long as the permit lives.
    pub fn try_acquire(&self, now: Instant) -> ApiResult<OwnedSemaphorePermit> {
        let mut refilled_at = self.burst_refilled_at.lock().unwrap_or_else(PoisonError::into_inner);
        let next = now.max(*refilled_at) + self.period;
        let permit = self.permits.clone().try_acquire_owned().ok().filter(|_| next - now <= self.period * self.burst);
        permit
            .inspect(|_| *refilled_at = next)
            .ok_or_else(|| ApiError::new(StatusCode::TOO_MANY_REQUESTS, &self.error_message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gate_limits_requests_at_once_and_over_time() {
        let (limiter, now) = (RateLimiter::new("tries", 2, 4, 5), Instant::now());
        let held = [(); 3].map(|()| limiter.try_acquire(now));
        assert_eq!(held.map(|entry| entry.is_ok()), [true, true, false]);
        let passing = |at: Instant| (0..100).filter(|_| limiter.try_acquire(at).is_ok()).count();
        assert_eq!([0, 1, 60].map(|later_s| passing(now + Duration::from_secs(later_s))), [3, 4, 5]);
    }
}
