//! The tiers that the API has put clients in. Every process holds all of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, Ordering};

use compact_str::CompactString;
use parking_lot::{Mutex, RwLock};

use crate::ledger::fingerprint::Fingerprinter;
use crate::ledger::record::{REMOVAL_KEPT, Record, Value};
use crate::quota::{MAX_AMOUNT, Micros};

/// As in assignments.lua.
const MOST_CLIENTS: usize = 2_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Assignment {
    pub tier: CompactString,
    /// [`MAX_AMOUNT`] if it does not lapse.
    pub(in crate::ledger) until: Micros,
}

impl Assignment {
    pub(in crate::ledger) fn new(tier: &str, lasts: Option<Micros>, now: Micros) -> Self {
        Self { tier: tier.into(), until: lasts.map_or(MAX_AMOUNT, |time| now + time) }
    }

    pub(crate) fn time_left(&self, now: Micros) -> Option<Micros> {
        (self.until < MAX_AMOUNT).then(|| self.until.saturating_sub(now))
    }
}

#[derive(Default)]
pub(in crate::ledger) struct Assignments {
    by_client: RwLock<BTreeMap<CompactString, Assignment>>,
    /// Spares requests the lock while there are none.
    has_any: AtomicBool,
    /// Locked before `by_client`.
    unsaved: Mutex<BTreeSet<CompactString>>,
}

impl Assignments {
    pub(in crate::ledger) fn has_any(&self) -> bool {
        self.has_any.load(Ordering::Relaxed)
    }

    pub(in crate::ledger) fn get(&self, client: &str, now: impl FnOnce() -> Micros) -> Option<Assignment> {
        self.by_client.read().get(client).filter(|assignment| now() < assignment.until).cloned()
    }

    /// Up to `limit` current assignments, ordered by client and starting after `client`.
    pub(in crate::ledger) fn after(&self, client: &str, limit: usize, now: Micros) -> Vec<(CompactString, Assignment)> {
        let all = self.by_client.read();
        let later = all.range::<str, _>((Bound::Excluded(client), Bound::Unbounded));
        later.filter(|(_, it)| now < it.until).take(limit).map(|(client, it)| (client.clone(), it.clone())).collect()
    }

    /// Applies a change that is already stored elsewhere, so it is not marked as unsaved.
    pub(in crate::ledger) fn set(&self, client: CompactString, assignment: Option<Assignment>) {
        let mut all = self.by_client.write();
        match assignment {
            Some(assignment) => all.insert(client, assignment),
            None => all.remove(&client),
        };
        self.has_any.store(!all.is_empty(), Ordering::Relaxed);
    }

    pub(in crate::ledger) fn replace_all(&self, new: BTreeMap<CompactString, Assignment>) {
        let mut all = self.by_client.write();
        let old = std::mem::replace(&mut *all, new);
        self.has_any.store(!all.is_empty(), Ordering::Relaxed);
        drop((all, old));
    }

    /// Makes a change, which is `to_be_saved` or not. Returns false if there is no room for it.
    pub(in crate::ledger) fn change(&self, client: &str, assignment: Option<Assignment>, to_be_saved: bool) -> bool {
        let mut unsaved = self.unsaved.lock();
        let size = self.by_client.read().len().max(unsaved.len());
        if size >= MOST_CLIENTS && !self.by_client.read().contains_key(client) {
            return assignment.is_none();
        }
        unsaved.extend(to_be_saved.then(|| client.into()));
        self.set(client.into(), assignment);
        true
    }

    /// Removes the assignments that have lapsed, and returns their clients.
    pub(in crate::ledger) fn sweep(&self, now: Micros) -> Vec<CompactString> {
        let lapsed: Vec<_> =
            self.by_client.read().iter().filter(|it| it.1.until <= now).map(|it| it.0.clone()).collect();
        for client in &lapsed {
            let mut all = self.by_client.write();
            if all.get(client).is_some_and(|assignment| assignment.until <= now) {
                all.remove(client);
                self.has_any.store(!all.is_empty(), Ordering::Relaxed);
            }
        }
        lapsed
    }

    pub(in crate::ledger) fn unsaved(&self) -> usize {
        self.unsaved.lock().len()
    }

    /// Takes the unsaved changes. They count as saved unless they are put back.
    pub(in crate::ledger) fn take_changes(&self, names: &Fingerprinter, now: Micros) -> Vec<Record> {
        let record = |client: CompactString| {
            let current = self.get(&client, || now);
            let kept_until = current.as_ref().map_or(now + REMOVAL_KEPT, |assignment| assignment.until);
            let (id, tier) = (names.assignment(&client), current.map(|assignment| assignment.tier));
            Record { id, period: None, kept_until, name: None, value: Value::Assigned { client, tier } }
        };
        std::mem::take(&mut *self.unsaved.lock()).into_iter().map(record).collect()
    }

    pub(in crate::ledger) fn put_back(&self, client: CompactString) {
        self.unsaved.lock().insert(client);
    }

    /// Loads an assignment from the disk, unless this process has a later change to save.
    pub(in crate::ledger) fn absorb(&self, client: CompactString, tier: Option<CompactString>, until: Micros) {
        let unsaved = self.unsaved.lock();
        if !unsaved.contains(&client) {
            self.set(client, tier.map(|tier| Assignment { tier, until }));
        }
    }
}
