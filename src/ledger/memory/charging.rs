//! Charges and grants on the counters in memory.

use std::num::NonZeroU64;

use parking_lot::MutexGuard;
use smallvec::{SmallVec, smallvec};

use super::shard::Shard;
use super::{Aligned, Memory};
use crate::ledger::charge::{Mode, keep_until};
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::{Backend, Charge, CounterStatus, Decision, LedgerError, Slot};
use crate::quota::{Amounts, Counter, GrantChange, Micros, Usage};

/// Slots in memory are only counted, so they need no identity.
const COUNTED_SLOT: Slot = Slot(NonZeroU64::MIN);

impl Memory {
    pub(in crate::ledger) fn decide(&self, charges: &[Charge<'_>], mode: Mode) -> Result<Decision, LedgerError> {
        match charges {
            [charge] => self.decide_one(charge, mode),
            _ => self.decide_several(charges, mode),
        }
    }

    fn decide_one(&self, charge: &Charge<'_>, mode: Mode) -> Result<Decision, LedgerError> {
        let mut name = self.names.counter_in_any_period(&charge.counter.key);
        let mut shard = self.lock(name);
        let now = self.clock.now();
        let (mut status, adjusted) = evaluate(&shard, charge, &mut name, now);
        let admitted = charge.passes(&status);
        if mode == Mode::Spend && (status.verdict.admits() || adjusted) {
            spend(charge, &mut status);
            let spent = if status.verdict.admits() { charge.cost } else { Amounts::default() };
            if !self.store(&mut shard, name, &[], charge.counter, &status, spent) {
                if !charge.counter.limits.shadow {
                    return Err(self.full());
                }
                mark_unrecorded(&mut status);
            }
        }
        Ok(Decision { admitted, statuses: smallvec![status] })
    }

    fn decide_several(&self, charges: &[Charge<'_>], mode: Mode) -> Result<Decision, LedgerError> {
        let mut names: SmallVec<[_; 4]> =
            charges.iter().map(|charge| self.names.counter_in_any_period(&charge.counter.key)).collect();
        let mut locked = Locked::new(&self.shards, &names);
        let now = self.clock.now();
        let mut statuses = SmallVec::new();
        let mut writes: SmallVec<[(usize, Amounts); 4]> = SmallVec::new();
        let mut adjusted: SmallVec<[bool; 4]> = SmallVec::new();
        for (charge, name) in charges.iter().zip(&mut names) {
            let (status, changed) = evaluate(locked.shard(*name), charge, name, now);
            statuses.push(status);
            adjusted.push(changed);
        }
        let admitted = charges.iter().zip(&statuses).all(|(charge, status)| charge.passes(status));
        if mode == Mode::DryRun {
            return Ok(Decision { admitted, statuses });
        }

        for (index, (charge, status)) in charges.iter().zip(&mut statuses).enumerate() {
            if admitted {
                spend(charge, status);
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
            return Err(self.full());
        }
        for (index, spent) in writes {
            let shard = locked.shard(names[index]);
            if !self.store(shard, names[index], &names, charges[index].counter, &statuses[index], spent) {
                mark_unrecorded(&mut statuses[index]);
            }
        }
        Ok(Decision { admitted, statuses })
    }

    /// Writes `status`, which includes `spent`, and evicts none of `keep` for it. Returns false if there is no room.
    fn store(
        &self,
        shard: &mut Shard,
        name: Fingerprint,
        keep: &[Fingerprint],
        counter: &Counter,
        status: &CounterStatus,
        spent: Amounts,
    ) -> bool {
        shard.write(name, self.saving(counter, status.usage.period), keep, status.now, |entry| {
            entry.store(&status.usage, &counter.limits, spent, status.now);
            entry.in_flight += u32::from(status.slot.is_some());
        })
    }

    /// The twin of `grant.lua`.
    pub(in crate::ledger) fn grant(
        &self,
        counter: &Counter,
        change: GrantChange,
    ) -> Result<CounterStatus, LedgerError> {
        let (limits, look) = (&counter.limits, Charge::nothing(counter));
        let unplaced = self.names.counter_in_any_period(&counter.key);
        let mut shard = self.lock(unplaced);
        let now = self.clock.now();
        let period = counter.period_at(now);
        let name = unplaced.in_period(period);
        let (usage, _) = shard.read(name, now).under(counter, now);
        let grant = usage.changed_grant(limits, change, now);
        let written = shard.write(name, self.saving(counter, period), &[], now, |entry| {
            entry.store(&usage, limits, Amounts::default(), now);
            entry.regrant(&usage, limits, grant, now);
        });
        written.then(|| evaluate(&shard, &look, &mut { unplaced }, now).0).ok_or_else(|| self.full())
    }
}

/// Checks a charge, and changes `name` to the counter's fingerprint in the period that the charge applies to.
fn evaluate(shard: &Shard, charge: &Charge<'_>, name: &mut Fingerprint, now: Micros) -> (CounterStatus, bool) {
    let earlier = charge.counter.previous_period(now).and_then(|period| shard.get(name.in_period(Some(period))));
    *name = name.in_period(charge.counter.period_at(now));
    let mut stored = shard.read(*name, now);
    stored.usage.in_flight += earlier.map_or(0, |entry| entry.in_flight);
    charge.evaluate(stored, now, Backend::Memory)
}

/// A request on a calendar counter always takes a slot, which keeps the counter in memory if the request outlasts the
/// period.
fn spend(charge: &Charge<'_>, status: &mut CounterStatus) {
    let takes_slot = charge.takes_slot() || (charge.slot && status.usage.period.is_some());
    charge.spend(status, takes_slot.then_some(COUNTED_SLOT));
}

/// Marks a shadow counter that could not be stored. A shadow never refuses a request, even if the table is full.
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
