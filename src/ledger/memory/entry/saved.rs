//! Converts an entry to and from its saved form, and merges one that two processes have changed.

use super::Entry;
use crate::ledger::charge::Stored;
use crate::ledger::record::{SavedCounter, SavedRefill};
use crate::quota::{Amounts, Grant, Kind, MAX_AMOUNT, Meter, Micros, SECOND, Usage};

/// Windows that two processes open within this time count as one: neither could have seen the other's yet.
const SAME_START: Micros = 2 * SECOND;

impl Entry {
    pub(in crate::ledger::memory) fn save(&self) -> SavedCounter {
        let refill = self.refill();
        SavedCounter {
            used: self.used,
            since: refill.map_or(self.since, |refill| refill.written_at.get()),
            keep_until: self.keep_until,
            weight: self.weight,
            refill: refill.map(|refill| Box::new(SavedRefill { rates: refill.rates, anchors: self.anchors() })),
            grant: Some(self.grant()).filter(Grant::exists).map(Box::new),
        }
    }

    pub(in crate::ledger::memory) fn restore(saved: &SavedCounter, in_period: bool) -> Self {
        let SavedCounter { used, since, keep_until, weight, ref refill, ref grant } = *saved;
        let mut entry = Self { keep_until, weight, is_period: in_period && keep_until > 0, ..Self::default() };
        let meters =
            Amounts::from_fn(|kind| Meter::new(used[kind], refill.as_ref().map_or(since, |it| it.anchors[kind])));
        entry.set_meters(meters, refill.as_ref().map(|refill| refill.rates), since);
        entry.set_grant(grant.as_deref().copied().unwrap_or_default());
        entry
    }

    /// Adds another process's changes, from `base` to `theirs`, to this entry, which also started from `base`.
    pub(in crate::ledger::memory) fn merge(&mut self, base: &Entry, theirs: &Entry, now: Micros) {
        let weight = self.weight.saturating_add(theirs.weight.saturating_sub(base.weight)).max(theirs.weight);
        let [mine, base, other] = [&*self, base, theirs].map(|entry| entry.as_window(now));
        let sum = |of: &dyn Fn(&Usage) -> u64| of(&mine).saturating_add(of(&other)).saturating_sub(of(&base));
        let level = |kind: Kind| {
            let used = |usage: &Usage| usage.meters[kind].used;
            // Each process forgives a GCRA excess on its own, and that must count once.
            let capacity = self.refill().map(|refill| refill.rates.capacity[kind]).filter(|&all| used(&base) > all);
            sum(&used).clamp(capacity.map_or(0, |all| all.min(used(&mine)).min(used(&other))), MAX_AMOUNT)
        };
        let levels = Amounts::from_fn(level);
        let [requests, upload] =
            [Kind::Requests, Kind::Upload].map(|kind| sum(&|it| it.grant.of(kind)).min(MAX_AMOUNT));
        let until = if requests + upload > 0 { mine.grant.until.max(other.grant.until) } else { 0 };

        // This process's receipts refer to its own anchors, so those stay if both entries are in the same interval.
        if theirs.counts(now) && !(self.counts(now) && self.shares_interval(theirs)) {
            *self = Self { in_flight: self.in_flight, ..theirs.clone() };
        }
        self.keep_until = self.keep_until.max(theirs.keep_until).max(until);
        self.weight = weight;
        self.set_grant(Grant { requests, upload, until });
        self.set_levels(levels, now);
    }

    fn shares_interval(&self, other: &Entry) -> bool {
        match (self.refill(), other.refill()) {
            (None, None) if !self.is_period => {
                self.since.abs_diff(other.since) <= SAME_START.min(self.keep_until.saturating_sub(self.since) / 2)
            }
            (mine, theirs) => mine.is_some() == theirs.is_some(),
        }
    }

    /// What is spent and granted at `now`, with the refill deducted.
    fn as_window(&self, now: Micros) -> Usage {
        let Stored { mut usage, rates, .. } = self.read(now);
        if let Some(limits) = rates.map(|rates| rates.limits()) {
            let meters = Usage { grant: Grant::default(), ..usage };
            usage.meters = Amounts::from_fn(|kind| Meter::new(meters.level(&limits, kind, now), now));
        }
        if !self.is_period && now >= usage.grant.until {
            usage.grant = Grant::default();
        }
        usage
    }

    fn set_levels(&mut self, levels: Amounts, now: Micros) {
        let Stored { usage, rates, .. } = self.read(now);
        self.used = levels;
        // After a reset, a grant is kept without a window.
        self.since = if self.since == 0 { now } else { self.since };
        if let Some(limits) = rates.map(|rates| rates.limits()) {
            let mut usage = Usage { grant: Grant::default(), ..usage }.advance(&limits, now);
            for kind in Kind::ALL {
                usage.meters[kind].used = usage.meters[kind].used - usage.level(&limits, kind, now) + levels[kind];
            }
            self.set_meters(usage.meters, rates, now);
            self.keep_until = self.keep_until.max(usage.expires_at(&limits, now));
        }
        self.subtract(Amounts::default());
    }
}
