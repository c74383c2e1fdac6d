//! When the charges of a GCRA meter were made, so that a refund can tell how much of one has refilled.
//!
//! Had a charge never been made, the refill would have gone to the others. So a refund lowers the level by its whole
//! amount, but not below what the later charges would have left on their own.
//!
//! Time is measured as a *position*: the refill since the meter began, which stays valid when the rate changes.

use super::MAX_AMOUNT;

/// The most entries. Beyond it, neighbours are merged until at most `THINNED` are left.
const LONGEST: usize = 32;
const THINNED: usize = 20;

/// Charges made no later than `position`, and after the entry before.
#[derive(Clone, Copy, Debug)]
struct Entry {
    position: u64,
    amount: u64,
}

/// Empty as long as every charge was made at position 0, so a client's first request stores nothing.
/// Where it is inexact, charges count as later than they were, which can only make a refund smaller.
#[derive(Clone, Debug, Default)]
pub(crate) struct History(Vec<Entry>);

impl History {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn record(&mut self, position: u64, amount: u64) {
        let amount = amount.min(MAX_AMOUNT);
        if let Some(last) = self.0.last_mut().filter(|last| last.position >= position) {
            last.amount = (last.amount + amount).min(MAX_AMOUNT);
            return;
        }
        if self.0.len() >= LONGEST {
            self.thin_out(position);
        }
        self.0.push(Entry { position, amount });
    }

    /// Merges neighbours that are close for their age: recent charges are the likeliest to be refunded.
    fn thin_out(&mut self, now: u64) {
        for doublings in 0..60 {
            let mut kept = 0;
            let mut start = 0;
            for index in 1..self.0.len() {
                let Entry { position, amount } = self.0[index];
                if u128::from(position - start) * 16 <= u128::from(now - position) << doublings {
                    self.0[kept] = Entry { position, amount: (self.0[kept].amount + amount).min(MAX_AMOUNT) };
                } else {
                    start = self.0[kept].position;
                    kept += 1;
                    self.0[kept] = self.0[index];
                }
            }
            self.0.truncate(kept + 1);
            if self.0.len() <= THINNED {
                return;
            }
        }
    }

    /// Removes `amount` that was charged at `first` or later. Returns the level that the remaining
    /// charges from `first` on would have left at `now`.
    pub(super) fn remove(&mut self, first: u64, mut amount: u64, now: u64) -> u64 {
        let (mut level, mut position) = (0u64, 0);
        for entry in self.0.iter_mut().filter(|entry| entry.position >= first) {
            let taken = amount.min(entry.amount);
            amount -= taken;
            entry.amount -= taken;
            level = (level.saturating_sub(entry.position - position) + entry.amount).min(MAX_AMOUNT);
            position = entry.position;
        }
        level.saturating_sub(now.saturating_sub(position))
    }
}
