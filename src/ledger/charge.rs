//! What a ledger is asked and what it answers, and the steps that are the same in every ledger.

use std::num::NonZeroU64;

use smallvec::SmallVec;

use crate::quota::{Amounts, Counter, Kind, Limits, MAX_AMOUNT, Micros, Receipt, Usage, Verdict};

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
    /// Admitted without being counted.
    Unrecorded,
}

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Spend,
    DryRun,
}

impl Charge<'_> {
    pub(super) fn takes_slot(&self) -> bool {
        self.slot && self.counter.limits.max_concurrent.is_some()
    }

    /// Checks this charge against what a backend has stored. Also returns whether use above a lowered
    /// limit was forgiven, which must be stored even if nothing is spent.
    pub(super) fn evaluate(&self, stored: Usage, now: Micros, backend: Backend) -> (CounterStatus, bool) {
        let limits = &self.counter.limits;
        let mut usage = stored.advance(limits, now);
        let forgiven = usage.forgive_excess(limits, now);
        let verdict = usage.check(limits, self.cost, self.slot, now);
        (CounterStatus { verdict, usage, now, backend, slot: None }, forgiven)
    }

    /// Whether the request may go on as far as this counter is concerned.
    pub(super) fn passes(&self, status: &CounterStatus) -> bool {
        self.counter.limits.enforce(status.verdict).admits()
    }

    /// Applies an admitted decision. A shadow counter that would have refused stays as it is.
    pub(super) fn spend(&self, status: &mut CounterStatus, slot: Slot) {
        if status.verdict.admits() {
            status.usage.spend(&self.counter.limits, self.cost);
            if self.takes_slot() {
                status.usage.in_flight += 1;
                status.slot = Some(slot);
            }
        }
    }
}

impl Settlement<'_> {
    /// Works out the refund on what a backend has stored. The backend only subtracts `returned`: these limits
    /// may be from before a reload, and must not end a window or move its expiry.
    pub(super) fn apply(&self, stored: Usage, now: Micros) -> Refunded {
        let limits = &self.counter.limits;
        let mut usage = stored.advance(limits, now);
        let mut returned = Amounts::default();
        for kind in Kind::ALL {
            returned[kind] = usage.refund(limits, kind, self.refund[kind].min(MAX_AMOUNT), self.receipts[kind], now);
        }
        Refunded { usage, now, returned }
    }
}

/// Until when a backend must keep `usage`. With nothing spent that is no time at all, so a charge that
/// is given back whole leaves no window started.
pub(super) fn keep_until(usage: &Usage, limits: &Limits, now: Micros) -> Micros {
    if Kind::ALL.iter().all(|&kind| usage.meters[kind].used == 0) { 0 } else { usage.expires_at(limits, now) }
}
