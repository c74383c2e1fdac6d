//! A TOML value as a timeout or an interval.

use std::time::Duration;

use super::node::Node;
use super::{ConfigError, slips, units};
use crate::quota::MAX_PERIOD;

impl Node<'_> {
    /// A timeout, from 1 ms to ten years.
    pub(super) fn duration(&self) -> Result<Duration, ConfigError> {
        self.not_zero(self.duration_or_zero()?)
    }

    /// The length of a quota's interval, from 1 ms to ten years.
    pub(super) fn interval(&self) -> Result<Duration, ConfigError> {
        self.not_zero(self.interval_or_zero()?).inspect(|&duration| slips::warn_of_calendar_units(self, duration))
    }

    fn not_zero(&self, duration: Duration) -> Result<Duration, ConfigError> {
        if duration < Duration::from_millis(1) { Err(self.error("must be at least 1ms")) } else { Ok(duration) }
    }

    /// A duration for which a bare number above `usual_most` was probably meant as milliseconds.
    pub(super) fn short_timeout(&self, usual_most: u64) -> Result<Duration, ConfigError> {
        self.not_zero(self.time(|number| number > usual_most)?)
    }

    pub(super) fn duration_or_zero(&self) -> Result<Duration, ConfigError> {
        self.time(slips::is_unlikely_timeout)
    }

    pub(super) fn interval_or_zero(&self) -> Result<Duration, ConfigError> {
        self.time(slips::is_unlikely_interval)
    }

    /// Any duration up to ten years, with a warning for a bare number that `is_unlikely` as seconds.
    fn time(&self, is_unlikely: impl Fn(u64) -> bool) -> Result<Duration, ConfigError> {
        let expected = r#"a number of seconds or a duration such as "500ms", "2m" (minutes), "1h 30m" or "30d""#;
        let duration = self.scalar(expected, units::parse_duration)?;
        if duration > Duration::from_micros(MAX_PERIOD) {
            return Err(self.error("must be at most 10 years"));
        }
        slips::warn_of_milliseconds(self, duration, is_unlikely);
        Ok(duration)
    }
}
