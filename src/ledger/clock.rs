//! The time that counters in this process are held to.

use std::sync::LazyLock;
#[cfg(test)]
use std::sync::{Arc, atomic::AtomicU64, atomic::Ordering};
use std::time::{Duration, Instant, SystemTime};

use crate::quota::{Micros, SECOND};

/// Wall time at start plus the monotonic time since, so that setting the system clock moves no window.
pub(crate) fn unix_now() -> Micros {
    static START: LazyLock<(Micros, Instant)> = LazyLock::new(|| {
        // Zero stands for "never used" in a meter, so even a clock set before 1970 starts above it.
        (SystemTime::UNIX_EPOCH.elapsed().map_or(0, micros).max(1), Instant::now())
    });
    let (wall, instant) = *START;
    wall + micros(instant.elapsed())
}

fn micros(duration: Duration) -> Micros {
    duration.as_secs() * SECOND + Micros::from(duration.subsec_micros())
}

#[derive(Clone)]
pub(super) enum Clock {
    System,
    #[cfg(test)]
    Manual(Arc<AtomicU64>),
    /// Follows tokio's clock from this instant, so that it can be paused.
    #[cfg(test)]
    Tokio(tokio::time::Instant),
}

impl Clock {
    pub(super) fn now(&self) -> Micros {
        match self {
            Self::System => unix_now(),
            #[cfg(test)]
            Self::Manual(time) => time.load(Ordering::Relaxed),
            #[cfg(test)]
            Self::Tokio(start) => SECOND + micros(start.elapsed()),
        }
    }
}
