//! Where a client stands in one bucket, for the headers of every dialect.

use crate::quota::{Kind, Limits, Micros, Usage};

/// One bucket's state, as a client may see it.
#[derive(Clone, Copy)]
pub(crate) struct QuotaStatus<'a> {
    pub bucket: &'a str,
    pub limits: &'a Limits,
    pub usage: &'a Usage,
    pub now: Micros,
}

impl QuotaStatus<'_> {
    /// The quota on `kind`, including any grant.
    pub(crate) fn quota(&self, kind: Kind) -> Option<u64> {
        self.usage.quota(self.limits, kind)
    }

    pub(crate) fn remaining(&self, kind: Kind) -> Option<u64> {
        self.usage.remaining(self.limits, kind, self.now)
    }

    /// Never above the quota, so that a client's subtraction cannot go negative.
    pub(super) fn spent(&self, kind: Kind) -> u64 {
        self.usage.level(self.limits, kind, self.now).min(self.quota(kind).unwrap_or(u64::MAX))
    }

    pub(super) fn full_at(&self) -> Micros {
        self.usage.expires_at(self.limits, self.now)
    }
}
