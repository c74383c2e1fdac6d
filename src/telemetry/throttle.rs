//! Keeps a log line that the network can provoke from flooding the log.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

const INTERVAL: Duration = Duration::from_secs(1);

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
