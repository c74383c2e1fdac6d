//! The clock for the counters in this process.

#[cfg(test)]
use std::sync::Arc;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use crate::quota::{Calendar, DAY, Micros, SECOND};

/// How far [`keep_the_date`] has moved the time.
static SKIPPED: AtomicU64 = AtomicU64::new(0);
/// The time that the latest jump moved to.
static LAST_JUMP: AtomicU64 = AtomicU64::new(0);

/// Wall time at start plus the monotonic time since, so that setting the system clock moves no window.
/// The exception is [`keep_the_date`].
pub(crate) fn unix_now() -> Micros {
    static START: LazyLock<(Micros, Instant)> = LazyLock::new(|| {
        // Zero stands for "never used" in a meter, so even a clock set before 1970 starts above it.
        (system_time().max(1), Instant::now())
    });
    let (wall, instant) = *START;
    wall + micros(instant.elapsed()) + SKIPPED.load(Ordering::Relaxed)
}

/// Runs for ever, and follows the system clock's forward jumps once any calendar is in use. A calendar needs the true
/// date, even after the machine has slept or its clock was first set. Time still never runs backwards.
pub(super) async fn keep_the_date() {
    let in_words = |time: Micros| humantime::format_duration(Duration::from_secs(time / SECOND));
    let mut was_ahead = false;
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        if Calendar::all().is_empty() {
            continue;
        }
        let (system, ours) = (system_time(), unix_now());
        if system > ours + SECOND {
            LAST_JUMP.store(system, Ordering::Relaxed);
            SKIPPED.fetch_add(system - ours, Ordering::Relaxed);
            tracing::warn!("the system clock has jumped forward by {}, and quotas follow it", in_words(system - ours));
        }
        let is_ahead = ours > system + 60 * SECOND;
        if is_ahead && !was_ahead {
            tracing::warn!(
                "the system clock was set back; periods are {} ahead of it until a restart",
                in_words(ours - system)
            );
        }
        was_ahead = is_ahead;
    }
}

fn system_time() -> Micros {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, micros)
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
    /// The time to use when deleting lapsed records. It ignores a jump of the system clock until the jump has lasted
    /// for a day, in case it was a mistake.
    pub(super) fn steady_now(&self) -> Micros {
        let (now, skipped) = (self.now(), SKIPPED.load(Ordering::Relaxed));
        let has_stood = now > LAST_JUMP.load(Ordering::Relaxed) + DAY && system_time() + DAY > now;
        if has_stood { now } else { now.saturating_sub(skipped) }
    }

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
