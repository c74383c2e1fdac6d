//! Quota that an operator has given one counter on top of its limits.

use serde::{Deserialize, Serialize};

use super::{Amounts, Kind, MAX_AMOUNT, Micros};

/// The default grants nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub requests: u64,
    pub upload: u64,
    /// When the grant lapses. In a calendar period it lasts as long as the counter, for uploads that outlast the
    /// period.
    pub until: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GrantChange {
    /// Downloads are ignored.
    Add(Amounts),
    Revoke,
}

impl Grant {
    pub(crate) fn exists(&self) -> bool {
        self.until > 0
    }

    pub(crate) fn of(&self, kind: Kind) -> u64 {
        match kind {
            Kind::Requests => self.requests,
            Kind::Upload => self.upload,
            Kind::Download => 0,
        }
    }

    /// `quota` on `kind`, with this grant on top.
    pub(super) fn raise(&self, kind: Kind, quota: u64) -> u64 {
        (quota + self.of(kind)).min(MAX_AMOUNT)
    }
}
