//! What a charge must show to be refunded, and how much it gets back.

use super::gcra::Rate;
use super::{History, MAX_AMOUNT, Meter, Micros};

/// Places one charge, or the batches of one body, in a meter's [`History`]. In a window all positions are 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Receipt {
    /// The meter's `began`, so that a refund reaches only the interval that paid.
    pub began: Micros,
    /// The positions of the first charge and of the last.
    pub first: u64,
    pub last: u64,
    /// What would have been left of them at `last`, had all the refill gone to them.
    pub unrefilled: u64,
}

impl Receipt {
    pub(super) fn new(meter: Meter, rate: Option<Rate>, amount: u64, now: Micros) -> Self {
        let position = rate.map_or(0, |rate| rate.position(meter, now));
        Self { began: meter.began, first: position, last: position, unrefilled: amount.min(MAX_AMOUNT) }
    }

    /// One receipt for both, unless the charges of this one have left the meter by the time of `next`.
    pub(crate) fn followed_by(self, next: Receipt) -> Option<Receipt> {
        let unrefilled = self.unrefilled.saturating_sub(next.last.saturating_sub(self.last)) + next.unrefilled;
        (self.began == next.began).then_some(Self { first: self.first, unrefilled: unrefilled.min(MAX_AMOUNT), ..next })
    }

    /// How much of `amount` goes back to `meter`, which refills at `rate` unless it is a window's.
    /// Without a `history`, all the refill since the charge has to be taken for the charge's own.
    pub(crate) fn redeem(
        self,
        amount: u64,
        meter: Meter,
        rate: Option<Rate>,
        history: Option<&mut History>,
        now: Micros,
    ) -> u64 {
        let amount = amount.min(MAX_AMOUNT);
        let meter = rate.map_or(meter, |rate| rate.advance(meter, now));
        if meter.began != self.began {
            return 0;
        }
        let Some(rate) = rate else { return amount.min(meter.used) };
        let (level, position) = (rate.level(meter, now), rate.position(meter, now));
        let at_least = amount.min(self.unrefilled).saturating_sub(position.saturating_sub(self.last));
        let later_charges = history.map_or(level, |history| history.remove(self.first, amount, position));
        level.saturating_sub(later_charges).min(amount).max(at_least.min(level))
    }
}
