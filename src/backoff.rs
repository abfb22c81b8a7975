//! Exponential backoff: growing delays between retries.

use std::time::Duration;

const INITIAL_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Backoff {
    last_delay: Duration,
}

impl Backoff {
    /// Returns the delay before the next retry. `uptime` is how long things worked before this failure: only a lasting
    /// success resets the delay, or two clients that disconnect each other would spin.
    pub fn next_delay(&mut self, uptime: Duration) -> Duration {
        self.last_delay =
            if uptime > 2 * MAX_DELAY { INITIAL_DELAY } else { (2 * self.last_delay).clamp(INITIAL_DELAY, MAX_DELAY) };
        self.last_delay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_start_afresh_after_a_lasting_success() {
        let mut backoff = Backoff::default();
        let pauses: Vec<u128> = (0..8).map(|_| backoff.next_delay(Duration::ZERO).as_millis()).collect();
        assert_eq!(pauses, [100, 200, 400, 800, 1600, 3200, 5000, 5000]);
        assert_eq!(backoff.next_delay(Duration::from_secs(60)), INITIAL_DELAY);
    }
}
