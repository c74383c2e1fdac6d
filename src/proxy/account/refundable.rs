//! What one request has been charged on one counter, kept so that it can be given back.

use smallvec::SmallVec;

use crate::ledger::{Backend, CounterStatus};
use crate::quota::{Amounts, Kind, Limits, Receipt};

/// The charges of one kind in one backend. A request meets several backends if Redis fails while it runs.
struct RefundableCharge {
    kind: Kind,
    backend: Backend,
    /// How much can still be refunded to the interval that `receipt` names.
    refundable: u64,
    receipt: Receipt,
    /// The part of `refundable` that the latest charge added.
    last_batch: u64,
    /// What is to be given back at the next settlement.
    owed: u64,
}

/// The charges of one request on one counter. `mark_for_refund` marks an amount as owed to the client, `owed_by` reads
/// it, and `mark_settled` clears it once the refund has been sent to the ledger.
#[derive(Default)]
pub(super) struct RefundableCharges {
    charged: Amounts,
    /// Ordered by their latest charge, oldest first.
    charges: SmallVec<[RefundableCharge; 1]>,
}

impl RefundableCharges {
    pub(super) fn charge(&mut self, kind: Kind, amount: u64, limits: &Limits, status: &CounterStatus) {
        let CounterStatus { usage, now, backend, .. } = *status;
        let mut receipt = usage.receipt(limits, kind, amount, now);
        let mut refundable = amount;
        if let Some(position) = self.charges.iter().position(|charge| (charge.kind, charge.backend) == (kind, backend))
        {
            let earlier = self.charges.remove(position);
            if let Some(both) = earlier.receipt.followed_by(receipt) {
                (receipt, refundable) = (both, earlier.refundable + amount);
            }
        }
        self.charges.push(RefundableCharge { kind, backend, refundable, receipt, last_batch: amount, owed: 0 });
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

    /// The backends that owe a refund, without duplicates.
    pub(super) fn debtors(&self) -> impl Iterator<Item = Backend> {
        let owing = || self.charges.iter().filter(|charge| charge.owed > 0).map(|charge| charge.backend);
        owing()
            .enumerate()
            .filter(move |&(index, backend)| !owing().take(index).any(|seen| seen == backend))
            .map(|it| it.1)
    }

    pub(super) fn owed_by(&self, backend: Backend) -> (Amounts, Amounts<Receipt>) {
        let (mut refund, mut receipts) = (Amounts::default(), Amounts::<Receipt>::default());
        for charge in self.charges.iter().filter(|charge| charge.backend == backend) {
            let first = if charge.owed <= charge.last_batch { charge.receipt.last } else { charge.receipt.first };
            (refund[charge.kind], receipts[charge.kind]) = (charge.owed, Receipt { first, ..charge.receipt });
        }
        (refund, receipts)
    }

    pub(super) fn mark_settled(&mut self) {
        for charge in &mut self.charges {
            let owed = std::mem::take(&mut charge.owed);
            charge.last_batch = charge.last_batch.saturating_sub(owed);
            charge.receipt.unrefilled = charge.receipt.unrefilled.saturating_sub(owed);
        }
    }
}
