//! What is stored for one quota.

use super::Micros;

/// How much of a quota was spent, and since when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meter {
    /// Under GCRA, before the refill after `since` is subtracted.
    pub used: u64,
    /// The anchor: the start of the window, or the time from which the GCRA refill is worked out.
    pub since: Micros,
    /// When the window started, or when a GCRA quota was last full. Charges from before are not in the meter.
    pub began: Micros,
    /// The GCRA refill from `began` to `since`.
    pub drained: u64,
}

impl Meter {
    /// A meter whose anchor has never moved.
    pub(crate) fn new(used: u64, since: Micros) -> Self {
        Self { used, since, began: since, drained: 0 }
    }

    pub(super) fn empty(now: Micros) -> Self {
        Self::new(0, now)
    }
}
