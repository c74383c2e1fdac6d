//! What is stored for one quota.

use super::Micros;

/// The two values kept per quota: how much was spent, and since when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meter {
    pub used: u64,
    pub since: Micros,
}

impl Meter {
    pub(super) fn empty(now: Micros) -> Self {
        Self { used: 0, since: now }
    }
}
