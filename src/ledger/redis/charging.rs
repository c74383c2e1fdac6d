//! A charge on Redis: one script where the counters live together, else one after another with a rollback.

use std::num::NonZeroU64;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::error::Failure;
use super::keys::{Key, Namespace};
use super::placement::{PLACEMENTS, Placed};
use super::refusal_cache::Reading;
use super::scripts::ChargePart;
use super::{HeldSlot, OwnedSettlement, Redis};
use crate::ledger::charge::{Mode, Stored};
use crate::ledger::{Backend, Charge, CounterStatus, Decision, LedgerError, OnFailure, Slot, TierNote, unix_now};
use crate::quota::{Amounts, Kind, Micros, Verdict};

/// An owned `Charge`, which can be held across a call to Redis, and its result.
pub(super) struct Item {
    placed: Placed,
    cost: Amounts,
    wants_slot: bool,
    slot: Slot,
    /// The counter's key in the period before, whose slots count towards `max_concurrent` too.
    previous: Option<Key>,
    status: Option<CounterStatus>,
    /// The counter just before it was charged; `None` if it was not.
    before: Option<CounterStatus>,
    /// The status must not go into the refusal cache: a dry run adjusted the counter to new limits and Redis has not,
    /// or a grant makes it refill faster than its limits say.
    provisional: bool,
    /// This charge's position among those of the call that gave `status`.
    position: usize,
}

impl Item {
    pub(super) fn new(charge: &Charge<'_>, placed: Placed, namespace: &Namespace) -> Self {
        let slot = Slot(NonZeroU64::new(fastrand::u64(..)).unwrap_or(NonZeroU64::MIN));
        let (cost, wants_slot, previous) = (charge.cost, charge.slot, placed.previous_key(namespace));
        Self { placed, cost, wants_slot, slot, previous, status: None, before: None, provisional: false, position: 0 }
    }

    fn charge(&self) -> Charge<'_> {
        Charge { counter: &self.placed.counter, cost: self.cost, slot: self.wants_slot }
    }

    fn parts(&self, mode: Mode) -> impl Iterator<Item = ChargePart> {
        let slot = self.charge().takes_slot().then_some(self.slot);
        let counter = ChargePart::counter(&self.placed, self.cost, slot, mode);
        self.previous.clone().map(ChargePart::previous_period).into_iter().chain([counter])
    }

    /// The settlement that undoes the charge, if it was made.
    fn reversal(&self) -> Option<OwnedSettlement> {
        let after = self.before.and(self.status)?;
        let receipts = after.receipts(&self.placed.counter.limits, self.cost);
        let counter = self.placed.counter.clone();
        Some(OwnedSettlement { counter, backend: after.backend, refund: self.cost, receipts, slot: after.slot })
    }
}

/// Indices of the items that go to one script.
type Group = SmallVec<[usize; 4]>;

impl Redis {
    /// `note` goes along with the first counter of its client.
    pub(super) async fn decide(
        self: &Arc<Self>,
        items: &mut [Item],
        mode: Mode,
        asked: Micros,
        mut note: Option<Box<TierNote>>,
    ) -> Result<Decision, LedgerError> {
        self.client.router.ready_to_place(items.len()).await;
        let mut groups = self.groups(items);
        let mut admitted = true;
        let mut placements = PLACEMENTS * items.len();
        while let Some(group) = groups.pop() {
            // After a refusal the rest are only read, for their statuses.
            let mode = if admitted { mode } else { Mode::DryRun };
            let is_its_client =
                |note: &&TierNote| group.iter().any(|&at| items[at].placed.counter.key.owner == note.client);
            let carried = note.as_deref().filter(is_its_client);
            let passed = match self.decide_in_redis(items, &group, mode, carried).await {
                Ok(passed) => {
                    note = if carried.is_some() { None } else { note };
                    Ok(passed)
                }
                Err(Failure::OtherPeriod(now)) if placements > 0 => {
                    placements -= 1;
                    for &index in &group {
                        self.place_again(&mut items[index].placed, now);
                        items[index].previous = items[index].placed.previous_key(&self.shared.namespace);
                    }
                    groups.push(group);
                    continue;
                }
                // Retry key by key: a single key is never split by a migration, and a foreign value then fails only the
                // counter that holds it.
                Err(Failure::Migrating | Failure::NotACounter(_)) if group.len() > 1 => {
                    groups.extend(group.iter().rev().map(|&index| smallvec![index]));
                    continue;
                }
                Err(Failure::Migrating) if carried.is_some() || items[group[0]].previous.is_some() => {
                    (note, items[group[0]].previous) = (None, None);
                    groups.push(group);
                    continue;
                }
                Err(_) => self.decide_without_redis(items, &group, mode),
            };
            match passed {
                Ok(passed) => admitted &= passed,
                Err(error) => {
                    Box::pin(self.roll_back(items)).await;
                    return Err(error);
                }
            }
        }
        if !admitted && items.iter().any(|item| item.before.is_some()) {
            Box::pin(self.roll_back(items)).await;
        }
        if mode == Mode::Spend || !admitted {
            self.note_outcome(items, admitted, asked);
        }
        let statuses: SmallVec<[CounterStatus; 2]> = items.iter().filter_map(|item| item.status).collect();
        Ok(Decision { admitted, statuses })
    }

    /// Groups the items that can share a script. The groups are in reverse order, to be popped.
    fn groups(&self, items: &[Item]) -> SmallVec<[Group; 2]> {
        let places: SmallVec<[_; 4]> = items.iter().map(|item| self.client.router.place(&item.placed.key)).collect();
        let firsts = (0..items.len()).rev().filter(|&index| !places[..index].contains(&places[index]));
        firsts.map(|first| (first..items.len()).filter(|&index| places[index] == places[first]).collect()).collect()
    }

    async fn decide_in_redis(
        self: &Arc<Self>,
        items: &mut [Item],
        group: &Group,
        mode: Mode,
        note: Option<&TierNote>,
    ) -> Result<bool, Failure> {
        if let Some(fallback) = &self.shared.fallback {
            for Placed { name, key, .. } in group.iter().map(|&index| &items[index].placed) {
                if fallback.has_unwritten(*name) {
                    Box::pin(self.write_back(fallback, *name, key)).await?;
                }
            }
        }
        let seen = |note: &TierNote| {
            ChargePart::last_seen(self.shared.namespace.last_seen(&note.client), note.tier.as_deref())
        };
        let parts = group.iter().flat_map(|&index| items[index].parts(mode)).chain(note.map(seen)).collect();
        let found = self.queue_charge(parts).await?;
        for (&index, stored) in group.iter().zip(found.counters) {
            let item = &mut items[index];
            let (mut status, adjusted) = item.charge().evaluate(stored, found.now, Backend::Redis);
            item.provisional =
                (adjusted && mode == Mode::DryRun) || (stored.rates.is_some() && stored.usage.grant.exists());
            if found.admitted && mode == Mode::Spend && status.verdict.admits() {
                item.before = Some(status);
                item.charge().spend(&mut status, item.charge().takes_slot().then_some(item.slot));
            }
            if let Some(slot) = status.slot {
                let mirrored = self.shared.fallback.is_some() && self.shared.memory.mirror_slot(item.placed.name);
                self.shared.slots.lock().insert(slot, HeldSlot { key: item.placed.key.clone(), mirrored });
            }
            (item.status, item.position) = (Some(status), found.position);
        }
        Ok(found.admitted)
    }

    fn decide_without_redis(&self, items: &mut [Item], group: &Group, mode: Mode) -> Result<bool, LedgerError> {
        let charges: SmallVec<[_; 2]> = group.iter().map(|&index| items[index].charge()).collect();
        let enforced = charges.iter().any(|charge| !charge.counter.limits.shadow);
        let decision = match &self.shared.fallback {
            Some(fallback) => {
                let places: SmallVec<[_; 2]> =
                    group.iter().map(|&index| (items[index].placed.name, &items[index].placed.key)).collect();
                fallback.decide(&charges, &places, mode)?
            }
            None if enforced && self.shared.on_failure == OnFailure::Deny => return Err(LedgerError::Unavailable),
            None => unrecorded(&charges),
        };
        drop(charges);
        for (&index, status) in group.iter().zip(decision.statuses) {
            let item = &mut items[index];
            item.status = Some(status);
            if decision.admitted
                && mode == Mode::Spend
                && status.backend != Backend::Unrecorded
                && status.verdict.admits()
            {
                let mut usage = status.usage;
                for kind in Kind::ALL {
                    usage.meters[kind].used = usage.meters[kind].used.saturating_sub(item.cost[kind]);
                }
                usage.in_flight -= u32::from(status.slot.is_some());
                item.before = Some(CounterStatus { usage, slot: None, ..status });
            }
        }
        Ok(decision.admitted)
    }

    async fn roll_back(&self, items: &mut [Item]) {
        self.settle_all(&items.iter().filter_map(Item::reversal).collect::<Vec<_>>()).await;
        for item in items {
            item.status = item.before.take().or(item.status);
        }
    }

    fn note_outcome(&self, items: &[Item], admitted: bool, asked: Micros) {
        let answered = (!admitted).then(|| self.shared.clock.now());
        for item in items {
            let Some(status @ CounterStatus { usage, now, backend: Backend::Redis, .. }) = item.status else {
                continue;
            };
            let (name, limits) = (item.placed.name, item.placed.counter.limits);
            self.mirror(&item.placed, &status, item.position);
            match answered.filter(|_| !item.provisional) {
                Some(answered) => self.shared.refusals.remember(Reading { name, limits, usage, now, asked, answered }),
                None => self.shared.refusals.forget(name),
            }
        }
    }
}

/// Decides as if nothing had been spent, so that only what could never fit is refused.
fn unrecorded(charges: &[Charge<'_>]) -> Decision {
    let now = unix_now();
    let evaluate = |charge: &Charge<'_>| {
        let (mut status, _) = charge.evaluate(Stored::default(), now, Backend::Unrecorded);
        if status.verdict.admits() {
            status.verdict = Verdict::Admit { pause: 0 };
        }
        status
    };
    let statuses: SmallVec<[CounterStatus; 2]> = charges.iter().map(evaluate).collect();
    let admitted = charges.iter().zip(&statuses).all(|(charge, status)| charge.passes(status));
    Decision { admitted, statuses }
}
