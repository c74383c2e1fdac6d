//! The time by which requests are signed. S3 refuses a signature that is 15 minutes off its own clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

/// `Date` has whole seconds, and a reply takes time to come.
const TOLERANCE: Duration = Duration::from_secs(60);
/// The year 3000. The signing library panics past the year 9999.
const LATEST: Duration = Duration::from_secs(32_503_680_000);

/// The system's clock, or storage's once the two have been seen to differ.
#[derive(Default)]
pub(super) struct Clock {
    /// One moment, by our clock and by storage's.
    reference: Mutex<Option<(SystemTime, SystemTime)>>,
}

impl Clock {
    /// Storage's time when ours is `now`.
    pub(super) fn at(&self, now: SystemTime) -> SystemTime {
        let Some((ours, theirs)) = *self.reference.lock() else { return now };
        match now.duration_since(ours) {
            Ok(since) => theirs + since,
            Err(before) => theirs.checked_sub(before.duration()).map_or(UNIX_EPOCH, |time| time.max(UNIX_EPOCH)),
        }
    }

    /// Called when storage has refused a request and reported its own time, `theirs`. `used` is what we took storage's
    /// time to be at `now`. If they differ too much, adopts storage's time and returns how far the system clock is off.
    pub(super) fn correct(&self, now: SystemTime, used: SystemTime, theirs: SystemTime) -> Option<Duration> {
        if distance(used, theirs) <= TOLERANCE || theirs > UNIX_EPOCH + LATEST {
            return None;
        }
        *self.reference.lock() = Some((now, theirs));
        Some(distance(now, theirs))
    }
}

fn distance(one: SystemTime, other: SystemTime) -> Duration {
    one.duration_since(other).unwrap_or_else(|error| error.duration())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    #[test]
    fn it_follows_storage_in_either_direction_and_back() {
        let clock = Clock::default();
        assert_eq!(clock.correct(time(9000), time(9000), time(9060)), None);
        assert_eq!(clock.at(time(9000)), time(9000));
        assert_eq!(clock.correct(time(9000), time(9000), time(5000)), Some(Duration::from_secs(4000)));
        assert_eq!([time(9010), time(8990), time(10)].map(|now| clock.at(now)), [time(5010), time(4990), time(0)]);
        // Our own clock has been set right.
        assert_eq!(clock.correct(time(5020), time(1020), time(5020)), Some(Duration::ZERO));
        assert_eq!(clock.at(time(5030)), time(5030));
    }

    #[test]
    fn an_absurd_date_is_ignored() {
        assert_eq!(Clock::default().correct(time(9000), time(9000), time(253_402_300_799)), None);
    }
}
