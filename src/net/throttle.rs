//! Keeps a log line that the network can provoke from flooding the log.

use std::cell::Cell;
use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_BY_KEY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Throttle(Cell<Option<Instant>>);

impl Throttle {
    /// True at most once a second.
    pub(crate) fn allows(&self) -> bool {
        let now = Instant::now();
        let allowed = self.0.get().is_none_or(|last| now >= last + INTERVAL);
        if allowed {
            self.0.set(Some(now));
        }
        allowed
    }
}

/// A throttle shared by all threads, with a separate interval for each cause, so that a common one hides no rare one.
pub(crate) struct ThrottleByKey {
    interval: Duration,
    next_times: Mutex<HashMap<&'static str, Instant>>,
}

impl Default for ThrottleByKey {
    fn default() -> Self {
        Self::every(INTERVAL_BY_KEY)
    }
}

impl ThrottleByKey {
    pub(crate) fn every(interval: Duration) -> Self {
        Self { interval, next_times: Mutex::default() }
    }

    /// True at most once in its interval for each `key`.
    pub(crate) fn allows(&self, key: &'static str) -> bool {
        let now = Instant::now();
        let mut next_times = self.next_times.lock();
        let next = next_times.entry(key).or_insert(now);
        let allowed = now >= *next;
        if allowed {
            *next = now + self.interval;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_key_has_its_own_turns() {
        let throttle = ThrottleByKey::default();
        assert_eq!(["a", "a", "b"].map(|key| throttle.allows(key)), [true, false, true]);
        tokio::time::advance(INTERVAL_BY_KEY - INTERVAL).await;
        assert!(!throttle.allows("a"));
        tokio::time::advance(INTERVAL).await;
        assert_eq!(["a", "a"].map(|key| throttle.allows(key)), [true, false]);
    }
}
