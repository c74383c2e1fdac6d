//! The name of a counter and the limits it is held to.

use compact_str::CompactString;

use super::{Limits, Micros, Period};

/// Names one counter. The same key means the same counter on every instance and after a reload.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CounterKey {
    /// The bucket's name. Empty for keys of the rate-limit API, since no bucket can have an empty name.
    pub bucket: CompactString,
    /// Whom it counts, such as `ip:192.0.2.1` or `jwt:42`; empty when it is shared by all clients.
    /// Counters of one named owner are charged atomically. Never holds a secret.
    pub owner: CompactString,
    /// What else tells it apart: route parameters, encoded without ambiguity.
    pub scope: CompactString,
    /// A bucket with a calendar has a counter for each period. There `None` means the current one, by the clock
    /// of the backend that holds it.
    pub period: Option<Period>,
}

impl CounterKey {
    pub(crate) fn new(bucket: impl Into<CompactString>, owner: impl Into<CompactString>) -> Self {
        Self { bucket: bucket.into(), owner: owner.into(), scope: CompactString::default(), period: None }
    }
}

/// A counter together with the limits that apply to the request at hand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Counter {
    pub key: CounterKey,
    pub limits: Limits,
}

impl Counter {
    /// The period that is meant at `now`; `None` without a calendar.
    pub(crate) fn period_at(&self, now: Micros) -> Option<Period> {
        let calendar = self.limits.calendar?;
        Some(self.key.period.unwrap_or_else(|| calendar.at(now).period))
    }

    /// The period before the one at `now`, if its requests in flight count towards a `max_concurrent`.
    pub(crate) fn previous_period(&self, now: Micros) -> Option<Period> {
        self.limits.max_concurrent.and_then(|_| self.period_at(now)).map(|period| period.plus(-1))
    }
}
