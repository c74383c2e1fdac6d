//! What one request has been charged on one counter, kept so that it can be given back.

use smallvec::SmallVec;

use crate::ledger::{Backend, CounterStatus};
use crate::quota::{Amounts, Kind, Limits, Receipt};

/// The charges of one kind in one backend. A request meets several backends if Redis fails while it runs.
struct RefundableCharge {
    kind: Kind,
    backend: Backend,
    /// What the interval named by `receipt` still holds.
    refundable: u64,
    receipt: Receipt,
    /// What is to be given back at the next settlement.
    owed: u64,
}

/// Grows with each charge. `mark_for_refund` turns part of it into a debt of the ledger's, which
/// `owed_by` reads and `mark_settled` clears once it has been asked for.
#[derive(Default)]
pub(super) struct RefundableCharges {
    charged: Amounts,
    /// The one charged last comes last.
    charges: SmallVec<[RefundableCharge; 2]>,
}

impl RefundableCharges {
    pub(super) fn charge(&mut self, kind: Kind, amount: u64, limits: &Limits, status: &CounterStatus) {
        let CounterStatus { usage, now, backend, .. } = status;
        let earlier = self.charges.iter().position(|charge| charge.kind == kind && charge.backend == *backend);
        let earlier = earlier.map(|position| self.charges.remove(position));
        let kept = earlier.map_or(0, |charge| usage.refundable(limits, kind, charge.refundable, charge.receipt, *now));
        let receipt = usage.receipt(kind, *now);
        self.charges.push(RefundableCharge { kind, backend: *backend, refundable: kept + amount, receipt, owed: 0 });
        self.charged[kind] += amount;
    }

    /// Marks everything of `kind` beyond the first `kept` for a refund.
    pub(super) fn mark_for_refund(&mut self, kind: Kind, kept: u64) {
        let mut excess = self.charged[kind].saturating_sub(kept);
        self.charged[kind] -= excess;
        for charge in self.charges.iter_mut().rev().filter(|charge| charge.kind == kind) {
            let refund = excess.min(charge.refundable);
            charge.refundable -= refund;
            charge.owed += refund;
            excess -= refund;
        }
    }

    pub(super) fn owes_nothing(&self) -> bool {
        self.charges.iter().all(|charge| charge.owed == 0)
    }

    pub(super) fn owed_by(&self, backend: Backend) -> (Amounts, Amounts<Receipt>) {
        let (mut refund, mut receipts) = (Amounts::default(), Amounts::<Receipt>::default());
        for charge in self.charges.iter().filter(|charge| charge.backend == backend) {
            (refund[charge.kind], receipts[charge.kind]) = (charge.owed, charge.receipt);
        }
        (refund, receipts)
    }

    pub(super) fn mark_settled(&mut self) {
        self.charges.iter_mut().for_each(|charge| charge.owed = 0);
    }
}
