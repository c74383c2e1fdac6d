//! What this process admitted while Redis was unavailable, until it is written back. Nothing here does I/O.
//!
//! The local charges to one counter form a batch. An *open* batch is just the counter's copy from before them: what the
//! copy has gained since, after refunds and refill, is what Redis lacks. *Sealing* fixes that amount, so that the batch
//! can be resent under one id. A *written* batch is remembered for a while, since the requests in it may still ask for
//! a refund.

use std::collections::{BTreeMap, HashMap};

use super::keys::Key;
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::memory::Entry;
use crate::ledger::{BatchId, Settlement};
use crate::quota::{Amounts, Counter, Kind, Limits, Micros, Receipt, SECOND};

/// The most counters with unwritten charges, and the most written batches. Each takes about 600 bytes.
pub(super) const CAPACITY: usize = 100_000;
const REFUND_TIME: Micros = 3600 * SECOND;

#[derive(Default)]
pub(super) struct Backlog {
    unwritten: HashMap<Fingerprint, Unwritten>,
    written: BTreeMap<BatchId, Written>,
    last_batch: u64,
}

struct Unwritten {
    counter: Counter,
    key: Key,
    /// When the local charges will have expired or refilled.
    expires_at: Micros,
    open: Option<(BatchId, Entry)>,
    /// Older than `open`, and perhaps in Redis already.
    sealed: Option<Sealed>,
}

struct Sealed {
    id: BatchId,
    amounts: Amounts,
    /// The local copy of the counter, and when it was taken.
    copy: Entry,
    at: Micros,
}

struct Written {
    sealed: Sealed,
    /// Redis's receipts for the batch as a whole.
    receipts: Amounts<Receipt>,
}

/// A sealed batch on its way to Redis.
pub(super) struct Batch {
    pub id: BatchId,
    pub counter: Counter,
    pub key: Key,
    pub amounts: Amounts,
    /// How long ago the window began, in case Redis has none.
    pub window_age: Micros,
}

impl Backlog {
    pub(super) fn holds(&self, name: Fingerprint) -> bool {
        self.unwritten.contains_key(&name)
    }

    pub(super) fn is_open(&self, name: Fingerprint, id: BatchId) -> bool {
        self.unwritten.get(&name).and_then(|unwritten| unwritten.open.as_ref()).is_some_and(|open| open.0 == id)
    }

    /// Notes a local charge to a counter whose copy was `before`. `None` if there is no room.
    pub(super) fn add(
        &mut self,
        name: Fingerprint,
        (counter, key): (&Counter, &Key),
        before: Entry,
        expires_at: Micros,
    ) -> Option<BatchId> {
        if self.unwritten.len() >= CAPACITY && !self.holds(name) {
            return None;
        }
        self.follow(name, &counter.limits, expires_at);
        let new = || Unwritten { counter: counter.clone(), key: key.clone(), expires_at, open: None, sealed: None };
        let unwritten = self.unwritten.entry(name).or_insert_with(new);
        let (id, _) = unwritten.open.get_or_insert_with(|| {
            self.last_batch += 1;
            (BatchId(self.last_batch), before)
        });
        Some(*id)
    }

    /// Notes the limits that a counter's copy has just been written under.
    pub(super) fn follow(&mut self, name: Fingerprint, limits: &Limits, expires_at: Micros) {
        if let Some(unwritten) = self.unwritten.get_mut(&name) {
            (unwritten.counter.limits, unwritten.expires_at) = (*limits, expires_at);
        }
    }

    /// The counter's oldest unwritten batch. An open batch is first sealed against `current`, the counter's copy now.
    /// `None` once there is nothing left to write.
    pub(super) fn next_batch(&mut self, name: Fingerprint, current: Entry, now: Micros) -> Option<Batch> {
        let Unwritten { counter, key, open, sealed, .. } = self.unwritten.get_mut(&name)?;
        // A batch that waited for long must not be charged to a later interval.
        let still_due = |sealed: &Sealed| {
            let levels = levels(&sealed.copy, counter, now);
            Amounts::from_fn(|kind| sealed.amounts[kind].min(levels[kind]))
        };
        sealed.take_if(|sealed| still_due(sealed) == Amounts::default());
        if let Some((id, before)) = open.take_if(|_| sealed.is_none()) {
            let (before, after) = (levels(&before, counter, now), levels(&current, counter, now));
            let amounts = Amounts::from_fn(|kind| after[kind].saturating_sub(before[kind]));
            *sealed = (amounts != Amounts::default()).then_some(Sealed { id, amounts, copy: current, at: now });
        }
        let Some(sealed) = sealed else {
            self.unwritten.remove(&name);
            return None;
        };
        let window_age = now.saturating_sub(sealed.copy.read(now).usage.meters[Kind::Requests].since);
        Some(Batch {
            id: sealed.id,
            counter: counter.clone(),
            key: key.clone(),
            amounts: still_due(sealed),
            window_age,
        })
    }

    /// Records that Redis has applied the batch `id`.
    pub(super) fn confirm(&mut self, name: Fingerprint, id: BatchId, receipts: Amounts<Receipt>) {
        let Some(unwritten) = self.unwritten.get_mut(&name) else { return };
        let Some(sealed) = unwritten.sealed.take_if(|sealed| sealed.id == id) else { return };
        if unwritten.open.is_none() {
            self.unwritten.remove(&name);
        }
        self.written.insert(id, Written { sealed, receipts });
        if self.written.len() > CAPACITY {
            self.written.pop_first();
        }
    }

    /// Turns the refund of a charge in the written batch `id` into one that Redis can make.
    pub(super) fn translate_refund(
        &mut self,
        id: BatchId,
        item: &Settlement<'_>,
    ) -> Option<(Amounts, Amounts<Receipt>)> {
        let Written { sealed, receipts } = self.written.get_mut(&id)?;
        let returned = sealed.copy.refund(item, sealed.at).returned;
        let refund = Amounts::from_fn(|kind| returned[kind].min(sealed.amounts[kind]));
        Kind::ALL.into_iter().for_each(|kind| sealed.amounts[kind] -= refund[kind]);
        Some((refund, *receipts))
    }

    pub(super) fn forget(&mut self, name: Fingerprint) {
        self.unwritten.remove(&name);
    }

    pub(super) fn drop_expired(&mut self, now: Micros) {
        self.unwritten.retain(|_, unwritten| unwritten.expires_at > now);
        self.unwritten.shrink_to(2 * self.unwritten.len());
        while let Some(oldest) = self.written.first_entry()
            && (oldest.get().sealed.at + REFUND_TIME).min(oldest.get().sealed.copy.keep_until()) <= now
        {
            oldest.remove();
        }
    }

    /// The counters with something to write.
    pub(super) fn counters(&self) -> impl Iterator<Item = (Fingerprint, &Key)> {
        self.unwritten.iter().map(|(name, unwritten)| (*name, &unwritten.key))
    }
}

fn levels(entry: &Entry, counter: &Counter, now: Micros) -> Amounts {
    let (usage, _) = entry.read(now).under(counter, now);
    Amounts::from_fn(|kind| usage.level(&counter.limits, kind, now))
}
