//! `on_failure = "local"`: a copy of each counter as Redis last showed it, charges to that copy while
//! Redis is away, and writing those back when it returns.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::Redis;
use super::backlog::{Backlog, CAPACITY};
use super::error::Failure;
use super::keys::Key;
use crate::ledger::charge::Mode;
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::memory::Memory;
use crate::ledger::warning::OccasionalWarning;
use crate::ledger::{Backend, BatchId, Charge, Decision, LedgerError, Refunded, Settlement};
use crate::quota::{Amounts, DAY, MAX_AMOUNT, Micros, Receipt, SECOND};

const WRITE_BACKS_AT_ONCE: usize = 128;
/// The pause between two attempts to write back, unless a server recovers sooner.
const BACKLOG_PAUSE: Duration = Duration::from_secs(1);
const RECENT_READINGS: usize = 1024;

/// When Redis read a counter: its time, and the position among the charges of one call, which share that time.
pub(super) type ReadAt = (Micros, usize);
type LastReading = (Fingerprint, ReadAt);

pub(super) struct Fallback {
    memory: Arc<Memory>,
    /// Locked before `memory`. While it holds a counter, only local charges and refunds change that counter's copy.
    backlog: RwLock<Backlog>,
    /// The time of the last reading of some counters, since workers can get their replies out of order.
    recent: Box<[Mutex<Option<LastReading>>]>,
    /// Tells this process's batches from those of others.
    instance: u64,
    backlog_full: OccasionalWarning,
}

impl Fallback {
    pub(super) fn new(memory: Arc<Memory>) -> Self {
        Self {
            memory,
            backlog: RwLock::default(),
            recent: (0..RECENT_READINGS).map(|_| Mutex::new(None)).collect(),
            instance: fastrand::u64(1..=MAX_AMOUNT),
            backlog_full: OccasionalWarning::default(),
        }
    }

    /// Lets `update` bring a copy up to `read_at`, unless the copy has a later reading or unwritten local charges.
    pub(super) fn mirror(&self, name: Fingerprint, read_at: ReadAt, update: impl FnOnce(&Memory)) {
        let backlog = self.backlog.read();
        let mut recent = self.recent[name.position(RECENT_READINGS)].lock();
        // A reading that is older by a second or more is not a late reply: Redis's clock has been set back.
        let overtaken = recent.is_some_and(|(last, at)| last == name && at > read_at && at.0 < read_at.0 + SECOND);
        if !overtaken && !backlog.holds(name) {
            *recent = Some((name, read_at));
            update(&self.memory);
        }
    }

    pub(super) fn has_unwritten(&self, name: Fingerprint) -> bool {
        self.backlog.read().holds(name)
    }

    pub(super) fn forget(&self, name: Fingerprint) {
        self.backlog.write().forget(name);
    }

    /// Decides on the copies. `places` has the name and the key of each charge's counter.
    pub(super) fn decide(
        &self,
        charges: &[Charge<'_>],
        places: &[(Fingerprint, &Key)],
        mode: Mode,
    ) -> Result<Decision, LedgerError> {
        let mut backlog = self.backlog.write();
        let before: SmallVec<[_; 2]> = places.iter().map(|&(name, _)| self.memory.copy(name)).collect();
        let mut decision = self.memory.decide(charges, mode)?;
        if mode == Mode::DryRun {
            return Ok(decision);
        }
        for (index, (status, before)) in decision.statuses.iter_mut().zip(before).enumerate() {
            let (counter, (name, key)) = (charges[index].counter, places[index]);
            // A report still wants what is charged in a period that ends before Redis is back.
            let in_history = status.usage.bounds(&counter.limits).map(|bounds| bounds.kept_until.max(status.now + DAY));
            let expires_at = in_history.unwrap_or_else(|| status.usage.expires_at(&counter.limits, status.now));
            if !decision.admitted || status.backend != Backend::Memory || !status.verdict.admits() {
                // A refusal writes the copy only to adjust it to new limits, which moves its expiry.
                if backlog.holds(name) && self.memory.copy(name).keep_until() != before.keep_until() {
                    backlog.follow(name, &counter.limits, expires_at);
                }
                continue;
            }
            match backlog.add(name, (counter, key), before, expires_at) {
                Some(batch) => {
                    status.backend = Backend::Fallback(batch);
                    in_history.into_iter().for_each(|until| self.memory.extend(name, until));
                }
                None if self.backlog_full.is_due() => tracing::warn!(
                    "{CAPACITY} counters are waiting for Redis; what others are charged now will not be written back"
                ),
                None => {}
            }
        }
        Ok(decision)
    }

    /// Releases the slot of `item`, and makes its refund if its batch is still open. Also returns whether it was open.
    fn settle_open(&self, name: Fingerprint, batch: BatchId, item: &Settlement<'_>) -> (Option<Refunded>, bool) {
        let backlog = self.backlog.read();
        let is_open = backlog.is_open(name, batch);
        let refund = if is_open { item.refund } else { Amounts::default() };
        (self.memory.settle(&Settlement { refund, ..*item }), is_open)
    }
}

impl Redis {
    /// Writes back all that one counter was charged locally. Several callers may do so at once.
    pub(super) async fn write_back(&self, fallback: &Fallback, name: Fingerprint, key: &Key) -> Result<(), Failure> {
        loop {
            // A batch stays open while its server is down, so that refunds can still reach it.
            if !self.is_up(key) {
                return Err(Failure::Down);
            }
            let batch = {
                let mut backlog = fallback.backlog.write();
                backlog.next_batch(name, fallback.memory.copy(name), self.shared.clock.now())
            };
            let Some(batch) = batch else { return Ok(()) };
            let reply = self.fetch(self.shared.scripts.write_back(&batch, fallback.instance), 1).await?;
            let limits = &batch.counter.limits;
            let (usage, _) = reply.counters[0].under(&batch.counter, reply.now);
            let receipts = Amounts::from_fn(|kind| {
                let receipt = usage.receipt(limits, kind, batch.amounts[kind], reply.now);
                // If an earlier call added the batch, the time is unknown, so the receipt gives no position.
                if reply.admitted { receipt } else { Receipt { first: 0, last: 0, ..receipt } }
            });
            fallback.backlog.write().confirm(name, batch.id, receipts);
            self.shared.refusals.forget(name);
            fallback.mirror(name, (reply.now, 0), |memory| memory.mirror(name, limits, usage, reply.now));
        }
    }

    /// Settles a charge that was made locally, whether or not it has been written back since.
    pub(super) async fn settle_local(&self, batch: BatchId, item: &Settlement<'_>) -> Option<Refunded> {
        let fallback = self.shared.fallback.as_ref()?;
        let name = fallback.memory.names.counter(&item.counter.key);
        let (settled, was_open) = fallback.settle_open(name, batch, item);
        if was_open || item.refund == Amounts::default() {
            return settled;
        }
        if self.write_back(fallback, name, &self.shared.namespace.counter(&item.counter.key)).await.is_err() {
            // Redis is still unavailable, so refund the copy. Redis sees the refund only if it offsets later local
            // charges.
            return fallback.memory.settle(&Settlement { slot: None, ..*item });
        }
        let (refund, receipts) = fallback.backlog.write().translate_refund(batch, item)?;
        self.settle_in_redis(&Settlement { refund, receipts, slot: None, ..*item }).await
    }

    /// Writes back for ever, if there is a fallback. Requests do not wait for it: each writes back its own counters.
    pub(in crate::ledger) async fn keep_writing_back(&self) {
        while self.shared.fallback.is_some() {
            let _ = tokio::time::timeout(BACKLOG_PAUSE, self.shared.recovered.notified()).await;
            self.write_back_all().await;
        }
    }

    pub(in crate::ledger) async fn write_back_all(&self) {
        let Some(fallback) = &self.shared.fallback else { return };
        fallback.backlog.write().drop_expired(self.shared.clock.now());
        let (down, all) = self.client.router.health();
        if down == all {
            return;
        }
        let due: Vec<_> = {
            let backlog = fallback.backlog.read();
            backlog.counters().filter(|(_, key)| self.is_up(key)).map(|(name, key)| (name, key.clone())).collect()
        };
        // What fails stays in the backlog for the next round.
        let write = |(name, key): (Fingerprint, Key)| async move { _ = self.write_back(fallback, name, &key).await };
        stream::iter(due).for_each_concurrent(WRITE_BACKS_AT_ONCE, write).await;
        self.write_back_uploads().await;
    }

    fn is_up(&self, key: &Key) -> bool {
        self.client.router.node(key).is_some_and(|node| !node.breaker.state().is_down())
    }
}
