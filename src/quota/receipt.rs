//! The receipt that identifies a charge for a refund, and how much a refund returns.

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
    /// How much of these charges would be left at `last` if all the refill had gone to them.
    pub unrefilled: u64,
}

impl Receipt {
    pub(super) fn new(meter: Meter, rate: Option<Rate>, amount: u64, now: Micros) -> Self {
        let position = rate.map_or(0, |rate| rate.position(meter, now));
        Self { began: meter.began, first: position, last: position, unrefilled: amount.min(MAX_AMOUNT) }
    }

    /// One receipt for this charge and `next`. `None` if the meter has restarted in between.
    pub(crate) fn followed_by(self, next: Receipt) -> Option<Receipt> {
        let unrefilled = self.unrefilled.saturating_sub(next.last.saturating_sub(self.last)) + next.unrefilled;
        (self.began == next.began).then_some(Self { first: self.first, unrefilled: unrefilled.min(MAX_AMOUNT), ..next })
    }

    /// How much of `amount` goes back to `meter`, which refills at `rate` unless it is a window's. Without a `history`,
    /// all the refill since the charge is assumed to have gone to this charge.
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
