//! What a ledger is asked and what it answers, and the steps that are the same in every ledger.

use std::num::NonZeroU64;

use smallvec::SmallVec;

use crate::quota::{Amounts, Counter, Grant, Kind, Limits, Micros, Rates, Receipt, SECOND, Usage, Verdict};

/// How long a period's counter stays in memory after the period's end, and after a later write.
pub(super) const PERIOD_MARGIN: Micros = 60 * SECOND;

/// A cost for one counter. The counters of one call must differ from each other.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Charge<'a> {
    pub counter: &'a Counter,
    pub cost: Amounts,
    /// Take a `max_concurrent` slot, if the bucket has that limit.
    pub slot: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Decision {
    pub admitted: bool,
    /// One per charge, in the same order.
    pub statuses: SmallVec<[CounterStatus; 2]>,
}

/// Where one counter stands after a decision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CounterStatus {
    pub verdict: Verdict,
    /// Current at `now`, and after the charge if it was made.
    pub usage: Usage,
    /// By the clock of the backend that holds the counter.
    pub now: Micros,
    pub backend: Backend,
    /// Held until it is settled.
    pub slot: Option<Slot>,
}

/// Where a charge was written down, and so where its refund must go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backend {
    Memory,
    Redis,
    /// Memory in place of Redis, as part of this batch of charges that is to be written back.
    Fallback(BatchId),
    /// Admitted without being counted.
    Unrecorded,
}

/// Counts up within one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchId(pub(super) u64);

/// One request's place among `max_concurrent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot(pub(super) NonZeroU64);

/// What goes back to one counter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settlement<'a> {
    pub counter: &'a Counter,
    pub backend: Backend,
    pub refund: Amounts,
    pub receipts: Amounts<Receipt>,
    pub slot: Option<Slot>,
}

/// One per settlement, in the same order; `None` where its backend could not be reached.
pub(crate) type Settled = SmallVec<[Option<Refunded>; 2]>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Refunded {
    pub usage: Usage,
    pub now: Micros,
    pub returned: Amounts,
}

/// A counter as a backend holds it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stored {
    pub usage: Usage,
    /// The GCRA rates at the last write; `None` for a window, or if they are not known.
    pub rates: Option<Rates>,
    /// The time of that write, if `rates` are known.
    pub written_at: Micros,
}

impl Stored {
    /// The usage at `now` under the limits of `counter`, and whether it was stored under different rates.
    pub(super) fn under(mut self, counter: &Counter, now: Micros) -> (Usage, bool) {
        let limits = &counter.limits;
        self.usage.period = counter.period_at(now);
        if self.usage.period.is_none() && now >= self.usage.grant.until {
            self.usage.grant = Grant::default();
        }
        let changed = self.rates.is_some_and(|rates| self.usage.change_rates(rates, self.written_at, limits, now));
        (self.usage.advance(limits, now), changed)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Spend,
    DryRun,
}

impl CounterStatus {
    /// The receipts for the `cost` that has just been charged.
    pub(crate) fn receipts(&self, limits: &Limits, cost: Amounts) -> Amounts<Receipt> {
        Amounts::from_fn(|kind| self.usage.receipt(limits, kind, cost[kind], self.now))
    }
}

impl<'a> Charge<'a> {
    /// A charge of zero, which only reads `counter`.
    pub(crate) fn nothing(counter: &'a Counter) -> Self {
        Self { counter, cost: Amounts::default(), slot: false }
    }

    pub(super) fn takes_slot(&self) -> bool {
        self.slot && self.counter.limits.max_concurrent.is_some()
    }

    /// Checks this charge against what a backend has stored. Also returns whether the counter was
    /// adjusted to new limits, which must be stored even if nothing is spent.
    pub(super) fn evaluate(&self, stored: Stored, now: Micros, backend: Backend) -> (CounterStatus, bool) {
        let limits = &self.counter.limits;
        let (mut usage, rates_changed) = stored.under(self.counter, now);
        let forgiven = usage.forgive_excess(limits, now);
        let verdict = usage.check(limits, self.cost, self.slot, now);
        // Usage above the quota, left from a higher tier, keeps that tier's refill rate. Storing the lower rate would
        // make a refused request lengthen the client's wait.
        let adjusted = forgiven || (rates_changed && !usage.exceeds_quota(limits, now));
        (CounterStatus { verdict, usage, now, backend, slot: None }, adjusted)
    }

    /// Whether the request may go on as far as this counter is concerned.
    pub(super) fn passes(&self, status: &CounterStatus) -> bool {
        self.counter.limits.enforce(status.verdict).admits()
    }

    /// Applies an admitted decision. A shadow counter that would have refused stays as it is.
    pub(super) fn spend(&self, status: &mut CounterStatus, slot: Option<Slot>) {
        if status.verdict.admits() {
            status.usage.spend(&self.counter.limits, self.cost);
            if slot.is_some() {
                status.usage.in_flight += 1;
                status.slot = slot;
            }
        }
    }
}

/// Until when `usage` must be kept. Zero if nothing is spent or granted, so a charge that is refunded in full leaves no
/// window started.
pub(super) fn keep_until(usage: &Usage, limits: &Limits, now: Micros) -> Micros {
    let unspent = Kind::ALL.iter().all(|&kind| usage.meters[kind].used == 0);
    match usage.period {
        Some(_) if !unspent || usage.grant.exists() => usage.expires_at(limits, now).max(now) + PERIOD_MARGIN,
        _ if unspent => usage.grant.until,
        _ => usage.expires_at(limits, now).max(usage.grant.until),
    }
}
