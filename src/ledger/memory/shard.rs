//! One lock's worth of counters: expiry, and eviction at the size limit.

use super::entry::Entry;
use super::table::{Fingerprint, Table};
use crate::ledger::charge::Stored;
use crate::quota::Micros;

/// Entries compared when one has to go.
const EVICTION_SAMPLE: usize = 16;
/// Entries looked at before giving up on finding any that may go.
const EVICTION_SEARCH: usize = 2048;
/// Entries looked at in one step of a sweep.
const SWEEP_STEP: usize = 512;
/// The weight of a counter with half of a quota spent. From here up it is never evicted.
const HALF_SPENT: u8 = 128;

pub(super) struct Shard {
    entries: Table<Entry>,
    limit: usize,
}

impl Shard {
    pub(super) fn new(limit: usize) -> Self {
        Self { entries: Table::new(), limit: limit.min(u32::MAX as usize) }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn contains(&self, name: Fingerprint) -> bool {
        self.entries.find(name).is_some()
    }

    pub(super) fn get(&self, name: Fingerprint) -> Option<&Entry> {
        self.entries.find(name).map(|index| &self.entries.get(index).1)
    }

    pub(super) fn read(&self, name: Fingerprint, now: Micros) -> Stored {
        self.get(name).map(|entry| entry.read(now)).unwrap_or_default()
    }

    /// Changes an entry, or a new one for which it evicts none of `keep`. Returns false if there is no room.
    pub(super) fn write(
        &mut self,
        name: Fingerprint,
        keep: &[Fingerprint],
        now: Micros,
        change: impl Fn(&mut Entry),
    ) -> bool {
        if self.update(name, now, &change).is_some() {
            return true;
        }
        let mut entry = Entry::default();
        change(&mut entry);
        if entry.expired(now) {
            return true;
        }
        let has_room = self.make_room(1, keep, now);
        if has_room {
            self.entries.push(name, entry);
        }
        has_room
    }

    /// `None` if there is no entry to change.
    pub(super) fn update<T>(
        &mut self,
        name: Fingerprint,
        now: Micros,
        change: impl FnOnce(&mut Entry) -> T,
    ) -> Option<T> {
        let index = self.entries.find(name)?;
        let entry = self.entries.value_mut(index);
        let result = change(entry);
        if entry.expired(now) {
            self.entries.swap_remove(index);
        }
        Some(result)
    }

    /// Evicts until `count` more entries fit, sparing `keep`. Returns whether they do.
    pub(super) fn make_room(&mut self, count: usize, keep: &[Fingerprint], now: Micros) -> bool {
        while self.len() + count > self.limit {
            let Some(index) = self.victim(keep, now) else { return false };
            self.entries.swap_remove(index);
        }
        true
    }

    /// An expired entry, or else a light one: forgetting it gives its client under half a quota.
    fn victim(&self, keep: &[Fingerprint], now: Micros) -> Option<usize> {
        let start = fastrand::usize(..self.len().max(1));
        let mut lightest: Option<(u8, usize)> = None;
        for (seen, index) in (start..self.len()).chain(0..start).take(EVICTION_SEARCH).enumerate() {
            if seen >= EVICTION_SAMPLE && lightest.is_some() {
                break;
            }
            let (name, entry) = self.entries.get(index);
            if entry.in_flight > 0 || keep.contains(name) {
                continue;
            }
            if entry.expired(now) {
                return Some(index);
            }
            if entry.weight < lightest.map_or(HALF_SPENT, |(weight, _)| weight) {
                lightest = Some((entry.weight, index));
            }
        }
        lightest.map(|(_, index)| index)
    }

    /// Removes the expired among the last few entries before `end`, and returns the next step's
    /// `end`. The step that returns 0 also gives unused memory back.
    pub(super) fn sweep(&mut self, end: usize, now: Micros) -> usize {
        let end = end.min(self.len());
        let start = end.saturating_sub(SWEEP_STEP);
        for index in (start..end).rev() {
            if self.entries.get(index).1.expired(now) {
                self.entries.swap_remove(index);
            }
        }
        if start == 0 {
            self.entries.shrink();
        }
        start
    }
}
