//! Counters in this process: a sharded table of bounded size.
//!
//! The clock is read under a shard's lock, so a counter never sees time run backwards.

mod charging;
mod entry;
mod shard;

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

pub(super) use self::entry::Entry;
pub(super) use self::shard::Unsaved;
use self::shard::{Saving, Shard};
use super::clock::Clock;
use super::fingerprint::{Fingerprint, Fingerprinter};
use super::record::SavedCounter;
use super::warning::OccasionalWarning;
use super::{Backend, LedgerError, Refunded, Settlement};
use crate::quota::{Amounts, Counter, Kind, Limits, Meter, Micros, Period, Usage};

const MAX_SHARDS: usize = 1024;
/// Shards fill unevenly; at this size the first is full when the table is at about nine tenths.
const MIN_SHARD_SIZE: usize = 1024;
const SWEEP_PAUSE: Duration = Duration::from_millis(250);
const PAUSES_PER_SWEEP: usize = 16;
/// Counters examined before the sweep gives up its core, which a worker may be waiting for.
const SWEEP_BURST: usize = 512;

/// Which counters' changes are noted, for the `state` module to take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Saved {
    Nothing,
    /// Only the counters of calendar periods, which reports need.
    Periods,
    Everything,
}

/// Keeps neighbouring locks off each other's cache line.
#[repr(align(64))]
struct Aligned(Mutex<Shard>);

pub(super) struct Memory {
    shards: Box<[Aligned]>,
    pub(super) names: Fingerprinter,
    saved: Saved,
    clock: Clock,
    no_room: OccasionalWarning,
}

impl Memory {
    pub(super) fn new(max_counters: usize, names: Fingerprinter, saved: Saved, clock: Clock) -> Self {
        let count = (max_counters / MIN_SHARD_SIZE).clamp(1, MAX_SHARDS);
        let shards = (0..count).map(|_| Aligned(Mutex::new(Shard::new(max_counters / count)))).collect();
        Self { shards, names, saved, clock, no_room: OccasionalWarning::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().len()).sum()
    }

    fn lock(&self, name: Fingerprint) -> MutexGuard<'_, Shard> {
        self.shards[name.position(self.shards.len())].0.lock()
    }

    fn full(&self) -> LedgerError {
        if self.no_room.is_due() {
            tracing::warn!("new clients are refused, because no counter can be evicted; raise limits.ledger_entries");
        }
        LedgerError::Full
    }

    fn saving<'a>(&self, counter: &'a Counter, period: Option<Period>) -> Option<Saving<'a>> {
        let is_saved = self.saved == Saved::Everything || (self.saved == Saved::Periods && period.is_some());
        is_saved.then_some(Saving { key: &counter.key, period, calendar: counter.limits.calendar })
    }

    /// `None` if the charge was not written down here.
    pub(super) fn settle(&self, item: &Settlement<'_>) -> Option<Refunded> {
        if matches!(item.backend, Backend::Redis | Backend::Unrecorded) {
            return None;
        }
        let name = self.names.counter(&item.counter.key);
        let saving = self.saving(item.counter, item.counter.key.period).filter(|_| item.refund != Amounts::default());
        let mut shard = self.lock(name);
        let now = self.clock.now();
        let settle = |entry: &mut Entry| {
            entry.in_flight = entry.in_flight.saturating_sub(item.slot.is_some().into());
            entry.refund(item, now)
        };
        Some(shard.update(name, saving, now, settle).unwrap_or_else(|| settle(&mut Entry::default())))
    }

    /// Clears what was spent, and leaves the grant and the slots in flight.
    pub(super) fn reset(&self, counter: &Counter) {
        let name = self.names.counter_in_any_period(&counter.key);
        let mut shard = self.lock(name);
        let now = self.clock.now();
        let period = counter.period_at(now);
        shard.update(name.in_period(period), self.saving(counter, period), now, Entry::clear);
    }

    pub(super) fn copy(&self, name: Fingerprint) -> Entry {
        self.lock(name).get(name).cloned().unwrap_or_default()
    }

    /// Keeps a counter at least until `until`.
    pub(super) fn extend(&self, name: Fingerprint, until: Micros) {
        self.lock(name).update(name, None, self.clock.now(), |entry| entry.extend(until));
    }

    /// Copies another backend's `usage`, if there is room, and shifts its times from `their_now` to our clock.
    pub(super) fn mirror(&self, name: Fingerprint, limits: &Limits, mut usage: Usage, their_now: Micros) {
        let mut shard = self.lock(name);
        let now = self.clock.now();
        for kind in Kind::ALL {
            let Meter { used, since, .. } = usage.meters[kind];
            usage.meters[kind] = Meter::new(used, now.saturating_sub(their_now.saturating_sub(since)).max(1));
        }
        if usage.grant.exists() {
            usage.grant.until = now + usage.grant.until.saturating_sub(their_now);
        }
        shard.write(name, None, &[], now, |entry| entry.replace(&usage, limits, now));
    }

    /// Repeats a refund that another backend has made.
    pub(super) fn mirror_refund(&self, name: Fingerprint, limits: &Limits, refunded: &Refunded) {
        self.lock(name).update(name, None, self.clock.now(), |entry| {
            entry.subtract(refunded.returned);
            entry.weigh(&refunded.usage, limits, refunded.now);
        });
    }

    /// Counts a slot that this process holds in another backend. Returns false if there is no room.
    pub(super) fn mirror_slot(&self, name: Fingerprint) -> bool {
        self.lock(name).write(name, None, &[], self.clock.now(), |entry| entry.in_flight += 1)
    }

    pub(super) fn release_mirrored_slot(&self, name: Fingerprint) {
        let release = |entry: &mut Entry| entry.in_flight = entry.in_flight.saturating_sub(1);
        self.lock(name).update(name, None, self.clock.now(), release);
    }

    /// How many counters differ from their saved form.
    pub(super) fn unsaved(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().change_count()).sum()
    }

    /// Takes the changes of one shard after another, from `next` on, until it has about `most`.
    /// Also returns whether it has got to the last shard.
    pub(super) fn take_changes(&self, next: &mut usize, most: usize) -> (Vec<Unsaved>, bool) {
        let (mut taken, now) = (Vec::new(), self.clock.now());
        while let Some(shard) = self.shards.get(*next).filter(|_| taken.len() < most) {
            shard.0.lock().take_changes(now, &mut taken);
            *next += 1;
        }
        (taken, *next == self.shards.len())
    }

    /// Keeps each counter of a period that is not saved yet until that period's `end`, at least.
    pub(super) fn extend_unsaved_periods(&self, mut end: impl FnMut(Period) -> Micros) {
        self.shards.iter().for_each(|shard| shard.0.lock().extend_unsaved_periods(&mut end));
    }

    pub(super) fn put_back(&self, unsaved: Unsaved) {
        self.lock(unsaved.record.id).put_back(unsaved, self.clock.now());
    }

    /// See [`Shard::absorb`].
    pub(super) fn absorb(&self, name: Fingerprint, saved: SavedCounter, period_end: Option<Micros>) {
        self.lock(name).absorb(name, saved, period_end, self.clock.now());
    }

    #[cfg(test)]
    pub(super) fn sweep_all(&self) {
        for mut shard in self.shards.iter().map(|shard| shard.0.lock()) {
            let mut end = shard.len();
            while end > 0 {
                end = shard.sweep(end, self.clock.now());
            }
        }
    }

    /// Removes expired counters for ever, passing over the whole table every few seconds.
    pub(super) async fn keep_sweeping(&self) {
        let mut examined = 0;
        for shards in self.shards.chunks(self.shards.len().div_ceil(PAUSES_PER_SWEEP)).cycle() {
            tokio::time::sleep(SWEEP_PAUSE).await;
            for shard in shards {
                let mut end = shard.0.lock().len();
                while end > 0 {
                    let from = end;
                    end = shard.0.lock().sweep(end, self.clock.now());
                    examined += from - end;
                    if examined >= SWEEP_BURST {
                        examined = 0;
                        tokio::time::sleep(Duration::from_millis(1)).await;
                    }
                }
            }
        }
    }
}
