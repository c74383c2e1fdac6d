//! One lock's worth of counters: expiry, eviction at the size limit, and which of them are still to be saved.

use foldhash::HashMap;

use super::entry::Entry;
use crate::ledger::charge::{PERIOD_MARGIN, Stored};
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::record::{CounterName, REMOVAL_KEPT, Record, SavedCounter, Value};
use crate::ledger::table::Table;
use crate::quota::{Calendar, CounterKey, DAY, Micros, Period};

/// How many entries are compared to choose one for eviction.
const EVICTION_SAMPLE: usize = 16;
/// How many entries are examined before eviction gives up.
const EVICTION_SEARCH: usize = 2048;
/// Entries looked at in one step of a sweep.
const SWEEP_STEP: usize = 512;
/// The weight of a counter with half of a quota spent. From here up it is never evicted.
const HALF_SPENT: u8 = 128;

/// Given with a write that is to be saved.
#[derive(Clone, Copy)]
pub(super) struct Saving<'a> {
    pub key: &'a CounterKey,
    pub period: Option<Period>,
    pub calendar: Option<&'static Calendar>,
}

/// What is known of an entry that differs from its saved form.
struct Change {
    /// The entry's position when it was first changed. If it has not moved, this saves the writer a look-up.
    index: u32,
    /// The saved form, against which another process's changes are measured.
    before: SavedCounter,
    period: Option<Period>,
    calendar: Option<&'static Calendar>,
    name: Option<Box<CounterName>>,
}

/// A change on its way to the disk, with what it takes to put it back.
pub(in crate::ledger) struct Unsaved {
    pub record: Record,
    before: SavedCounter,
    calendar: Option<&'static Calendar>,
}

pub(super) struct Shard {
    entries: Table<Entry>,
    /// Holds only names that are in `entries`, so it cannot grow without bound while the disk hangs.
    changes: HashMap<Fingerprint, Change>,
    limit: usize,
}

impl Shard {
    pub(super) fn new(limit: usize) -> Self {
        Self { entries: Table::new(), changes: HashMap::default(), limit: limit.min(u32::MAX as usize) }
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
        saving: Option<Saving<'_>>,
        keep: &[Fingerprint],
        now: Micros,
        change: impl Fn(&mut Entry),
    ) -> bool {
        if self.update(name, saving, now, &change).is_some() {
            return true;
        }
        let mut entry = Entry::default();
        change(&mut entry);
        if entry.expired(now) {
            return true;
        }
        let has_room = self.make_room(1, keep, now);
        if has_room {
            saving.into_iter().for_each(|saving| {
                note_change(&mut self.changes, (name, self.entries.len()), &Entry::default(), saving)
            });
            self.entries.push(name, entry);
        }
        has_room
    }

    /// `None` if there is no entry to change.
    pub(super) fn update<T>(
        &mut self,
        name: Fingerprint,
        saving: Option<Saving<'_>>,
        now: Micros,
        change: impl FnOnce(&mut Entry) -> T,
    ) -> Option<T> {
        let index = self.entries.find(name)?;
        let entry = self.entries.value_mut(index);
        if let Some(saving) = saving {
            note_change(&mut self.changes, (name, index), entry, saving);
        }
        let result = change(entry);
        self.remove_if_expired(index, now);
        Some(result)
    }

    /// Evicts until `count` more entries fit, sparing `keep`. Returns whether they do.
    pub(super) fn make_room(&mut self, count: usize, keep: &[Fingerprint], now: Micros) -> bool {
        while self.len() + count > self.limit {
            let Some(index) = self.victim(keep, now) else { return false };
            self.remove(index);
        }
        true
    }

    /// The entry to evict: an expired one, or else one with less than half of each quota spent, so that its client
    /// gains little.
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
            if entry.is_over(now) {
                if !self.awaits_saving(*name, now) {
                    return Some(index);
                }
            } else if entry.weight < lightest.map_or(HALF_SPENT, |(weight, _)| weight) {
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
        (start..end).rev().for_each(|index| self.remove_if_expired(index, now));
        if start == 0 {
            self.entries.shrink();
        }
        start
    }

    fn remove_if_expired(&mut self, index: usize, now: Micros) {
        let (name, entry) = self.entries.get(index);
        if entry.expired(now) && !self.awaits_saving(*name, now) {
            self.remove(index);
        }
    }

    /// Whether an expired entry must still be saved: a report needs it, or the disk has a version that has not expired.
    fn awaits_saving(&self, name: Fingerprint, now: Micros) -> bool {
        self.changes.get(&name).is_some_and(|change| change.period.is_some() || change.before.keep_until > now)
    }

    fn remove(&mut self, index: usize) {
        if !self.changes.is_empty() {
            self.changes.remove(&self.entries.get(index).0);
        }
        self.entries.swap_remove(index);
    }

    pub(super) fn extend_unsaved_periods(&mut self, end: &mut impl FnMut(Period) -> Micros) {
        for (&name, change) in &self.changes {
            if let Some((period, index)) = change.period.zip(self.entries.find(name)) {
                self.entries.value_mut(index).extend(end(period) + PERIOD_MARGIN);
            }
        }
    }

    pub(super) fn change_count(&self) -> usize {
        self.changes.len()
    }

    /// Hands over every change. They count as saved unless they are put back.
    pub(super) fn take_changes(&mut self, now: Micros, taken: &mut Vec<Unsaved>) {
        let count = self.changes.len();
        for (id, Change { index, before, period, calendar, name }) in self.changes.drain() {
            let unmoved =
                Some(index as usize).filter(|&index| index < self.entries.len() && self.entries.get(index).0 == id);
            let Some(index) = unmoved.or_else(|| self.entries.find(id)) else { continue };
            let saved = self.entries.get(index).1.save();
            let kept_until = match calendar.zip(period) {
                _ if saved.keep_until == 0 => now + REMOVAL_KEPT,
                Some((calendar, period)) => calendar.bounds(period).kept_until.max(now + DAY),
                None => saved.keep_until,
            };
            let record = Record { id, period, kept_until, name, value: Value::Counter(saved) };
            taken.push(Unsaved { record, before, calendar });
        }
        self.changes.shrink_to(count);
    }

    /// Undoes [`Shard::take_changes`] for a change that the disk did not take.
    pub(super) fn put_back(&mut self, Unsaved { record, before, calendar }: Unsaved, now: Micros) {
        let Record { id, period, name, value: Value::Counter(saved), .. } = record else { return };
        if !self.contains(id) {
            // The entry was removed meanwhile. It is restored only for a report, or if it expired before its saved
            // form.
            if period.is_none() && (saved.keep_until > now || before.keep_until <= now) {
                return;
            }
            self.entries.push(id, Entry::restore(&saved, period.is_some()));
        }
        let later = self.changes.remove(&id).map(|later| (later.calendar, later.name)).unwrap_or_default();
        self.changes
            .insert(id, Change { index: 0, before, period, calendar: later.0.or(calendar), name: later.1.or(name) });
    }

    /// Loads a counter from the disk, and keeps this process's unsaved changes on top of it. A period's counter is kept
    /// at least until `period_end`. The size limit does not apply, so nothing saved is lost.
    pub(super) fn absorb(&mut self, name: Fingerprint, saved: SavedCounter, period_end: Option<Micros>, now: Micros) {
        let in_period = period_end.is_some();
        let mut theirs = Entry::restore(&saved, in_period);
        period_end.into_iter().for_each(|end| theirs.extend(end + PERIOD_MARGIN));
        let Some(index) = self.entries.find(name) else {
            if !theirs.expired(now) {
                self.entries.push(name, theirs);
            }
            return;
        };
        let mine = self.entries.value_mut(index);
        let base = match self.changes.get_mut(&name) {
            Some(change) => Entry::restore(&std::mem::replace(&mut change.before, saved), in_period),
            None => mine.clone(),
        };
        mine.merge(&base, &theirs, now);
    }
}

/// Call before `entry` is changed.
fn note_change(
    changes: &mut HashMap<Fingerprint, Change>,
    (name, index): (Fingerprint, usize),
    entry: &Entry,
    saving: Saving<'_>,
) {
    let Saving { key, period, calendar } = saving;
    let change = changes.entry(name).or_insert_with(|| Change {
        index: index as u32,
        before: entry.save(),
        period,
        calendar,
        name: None,
    });
    if period.is_some() && entry.keep_until() == 0 {
        let CounterKey { bucket, owner, scope, .. } = key.clone();
        change.name = Some(Box::new(CounterName { bucket, owner, scope }));
    }
}
