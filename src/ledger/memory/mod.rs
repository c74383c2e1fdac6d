//! Counters in this process: a sharded table of bounded size.
//!
//! The clock is read under a shard's lock, so a counter never sees time run backwards.

mod entry;
mod shard;
mod table;

use std::hash::{BuildHasher, Hasher, RandomState};
use std::num::NonZeroU64;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use siphasher::sip128::{Hasher128, SipHasher13};
use smallvec::{SmallVec, smallvec};

pub(super) use self::entry::Entry;
use self::shard::Shard;
pub(super) use self::table::Fingerprint;
use super::charge::{Mode, keep_until};
use super::clock::Clock;
use super::{Backend, Charge, CounterStatus, Decision, LedgerError, Refunded, Settlement, Slot};
use crate::quota::{Amounts, CounterKey, Kind, Limits, Meter, Micros, Usage};

const MAX_SHARDS: usize = 1024;
/// Shards fill unevenly; at this size the first is full when the table is at about nine tenths.
const MIN_SHARD_SIZE: usize = 1024;
const SWEEP_PAUSE: Duration = Duration::from_millis(250);
const PAUSES_PER_SWEEP: usize = 16;
/// Counters examined before the sweep gives up its core, which a worker may be waiting for.
const SWEEP_BURST: usize = 512;
/// Slots in memory are only counted, so they need no identity.
const COUNTED_SLOT: Slot = Slot(NonZeroU64::MIN);

/// Keeps neighbouring locks off each other's cache line.
#[repr(align(64))]
struct Aligned(Mutex<Shard>);

pub(super) struct Memory {
    shards: Box<[Aligned]>,
    hasher: SipHasher13,
    clock: Clock,
}

impl Memory {
    pub(super) fn new(max_counters: usize, clock: Clock) -> Self {
        let count = (max_counters / MIN_SHARD_SIZE).clamp(1, MAX_SHARDS);
        let shards = (0..count).map(|_| Aligned(Mutex::new(Shard::new(max_counters / count)))).collect();
        let random = RandomState::new();
        Self { shards, hasher: SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1)), clock }
    }

    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().len()).sum()
    }

    pub(super) fn fingerprint(&self, key: &CounterKey) -> Fingerprint {
        let mut hasher = self.hasher;
        hasher.write_u64((key.bucket.len() as u64) << 32 | key.owner.len() as u64);
        for part in [&key.bucket, &key.owner, &key.scope] {
            hasher.write(part.as_bytes());
        }
        let hash = hasher.finish128();
        Fingerprint(hash.h1, hash.h2)
    }

    fn lock(&self, name: Fingerprint) -> MutexGuard<'_, Shard> {
        self.shards[name.position(self.shards.len())].0.lock()
    }

    pub(super) fn decide(&self, charges: &[Charge<'_>], mode: Mode) -> Result<Decision, LedgerError> {
        match charges {
            [charge] => self.decide_one(charge, mode),
            _ => self.decide_several(charges, mode),
        }
    }

    fn decide_one(&self, charge: &Charge<'_>, mode: Mode) -> Result<Decision, LedgerError> {
        let limits = &charge.counter.limits;
        let name = self.fingerprint(&charge.counter.key);
        let mut shard = self.lock(name);
        let now = self.clock.now();
        let (mut status, adjusted) = charge.evaluate(shard.read(name, now), now, Backend::Memory);
        let admitted = charge.passes(&status);
        if mode == Mode::Spend && (status.verdict.admits() || adjusted) {
            charge.spend(&mut status, COUNTED_SLOT);
            let spent = if status.verdict.admits() { charge.cost } else { Amounts::default() };
            if !shard.write(name, &[], now, |entry| entry.store(&status.usage, limits, spent, now)) {
                if !limits.shadow {
                    return Err(LedgerError::Full);
                }
                mark_unrecorded(&mut status);
            }
        }
        Ok(Decision { admitted, statuses: smallvec![status] })
    }

    fn decide_several(&self, charges: &[Charge<'_>], mode: Mode) -> Result<Decision, LedgerError> {
        let names: SmallVec<[_; 4]> = charges.iter().map(|charge| self.fingerprint(&charge.counter.key)).collect();
        let mut locked = Locked::new(&self.shards, &names);
        let now = self.clock.now();
        let mut statuses = SmallVec::new();
        let mut writes: SmallVec<[(usize, Amounts); 4]> = SmallVec::new();
        let mut adjusted: SmallVec<[bool; 4]> = SmallVec::new();
        for (charge, &name) in charges.iter().zip(&names) {
            let (status, changed) = charge.evaluate(locked.shard(name).read(name, now), now, Backend::Memory);
            statuses.push(status);
            adjusted.push(changed);
        }
        let admitted = charges.iter().zip(&statuses).all(|(charge, status)| charge.passes(status));
        if mode == Mode::DryRun {
            return Ok(Decision { admitted, statuses });
        }

        for (index, (charge, status)) in charges.iter().zip(&mut statuses).enumerate() {
            if admitted {
                charge.spend(status, COUNTED_SLOT);
            }
            if admitted && status.verdict.admits() {
                writes.push((index, charge.cost));
            } else if adjusted[index] {
                writes.push((index, Amounts::default()));
            }
        }
        // All or none: find room for every enforced counter before writing any. Shadows get what is left.
        let limits = |index: usize| &charges[index].counter.limits;
        let is_kept = |index: usize, usage: &Usage| usage.in_flight > 0 || keep_until(usage, limits(index), now) > now;
        writes.sort_by_key(|&(index, _)| limits(index).shadow);
        let needed =
            writes.iter().filter(|&&(index, _)| !limits(index).shadow && is_kept(index, &statuses[index].usage));
        if !locked.make_room(needed.map(|(index, _)| names[*index]), &names, now) {
            return Err(LedgerError::Full);
        }
        for (index, spent) in writes {
            let store = |entry: &mut Entry| entry.store(&statuses[index].usage, limits(index), spent, now);
            if !locked.shard(names[index]).write(names[index], &names, now, store) {
                mark_unrecorded(&mut statuses[index]);
            }
        }
        Ok(Decision { admitted, statuses })
    }

    /// `None` if the charge was not written down here.
    pub(super) fn settle(&self, item: &Settlement<'_>) -> Option<Refunded> {
        if matches!(item.backend, Backend::Redis | Backend::Unrecorded) {
            return None;
        }
        let name = self.fingerprint(&item.counter.key);
        let mut shard = self.lock(name);
        let now = self.clock.now();
        let settle = |entry: &mut Entry| {
            entry.in_flight = entry.in_flight.saturating_sub(item.slot.is_some().into());
            entry.refund(item, now)
        };
        Some(shard.update(name, now, settle).unwrap_or_else(|| settle(&mut Entry::default())))
    }

    /// Clears what was spent and leaves the slots in flight.
    pub(super) fn reset(&self, key: &CounterKey) {
        let name = self.fingerprint(key);
        self.lock(name).update(name, self.clock.now(), Entry::clear);
    }

    pub(super) fn copy(&self, name: Fingerprint) -> Entry {
        self.lock(name).get(name).cloned().unwrap_or_default()
    }

    /// Takes over what another backend has spent as of its own `their_now`, if there is room.
    pub(super) fn mirror(&self, name: Fingerprint, limits: &Limits, mut usage: Usage, their_now: Micros) {
        let mut shard = self.lock(name);
        let now = self.clock.now();
        for kind in Kind::ALL {
            let Meter { used, since, .. } = usage.meters[kind];
            usage.meters[kind] = Meter::new(used, now.saturating_sub(their_now.saturating_sub(since)).max(1));
        }
        shard.write(name, &[], now, |entry| entry.replace(&usage, limits, now));
    }

    /// Repeats a refund that another backend has made.
    pub(super) fn mirror_refund(&self, name: Fingerprint, limits: &Limits, refunded: &Refunded) {
        self.lock(name).update(name, self.clock.now(), |entry| {
            entry.subtract(refunded.returned);
            entry.weigh(&refunded.usage, limits, refunded.now);
        });
    }

    /// Counts a slot that this process holds in another backend. Returns false if there is no room.
    pub(super) fn mirror_slot(&self, name: Fingerprint) -> bool {
        self.lock(name).write(name, &[], self.clock.now(), |entry| entry.in_flight += 1)
    }

    pub(super) fn release_mirrored_slot(&self, name: Fingerprint) {
        self.lock(name).update(name, self.clock.now(), |entry| entry.in_flight = entry.in_flight.saturating_sub(1));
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

/// A shadow counter refuses nothing, not even for lack of room.
fn mark_unrecorded(status: &mut CounterStatus) {
    status.backend = Backend::Unrecorded;
    status.slot = None;
}

/// The shards of several counters, locked in ascending order so that charges cannot deadlock.
struct Locked<'a> {
    shard_count: usize,
    positions: SmallVec<[usize; 4]>,
    guards: SmallVec<[MutexGuard<'a, Shard>; 4]>,
}

impl<'a> Locked<'a> {
    fn new(shards: &'a [Aligned], names: &[Fingerprint]) -> Self {
        let mut positions: SmallVec<[_; 4]> = names.iter().map(|name| name.position(shards.len())).collect();
        positions.sort_unstable();
        positions.dedup();
        let guards = positions.iter().map(|&position| shards[position].0.lock()).collect();
        Self { shard_count: shards.len(), positions, guards }
    }

    fn index(&self, name: Fingerprint) -> usize {
        self.positions.partition_point(|&position| position < name.position(self.shard_count))
    }

    fn shard(&mut self, name: Fingerprint) -> &mut Shard {
        let index = self.index(name);
        &mut self.guards[index]
    }

    fn make_room(&mut self, names: impl Iterator<Item = Fingerprint>, keep: &[Fingerprint], now: Micros) -> bool {
        let mut missing: SmallVec<[usize; 4]> = smallvec![0; self.guards.len()];
        for name in names {
            missing[self.index(name)] += usize::from(!self.shard(name).contains(name));
        }
        self.guards.iter_mut().zip(missing).all(|(shard, count)| shard.make_room(count, keep, now))
    }
}
