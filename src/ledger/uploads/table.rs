//! The uploads that this process knows of, in bounded memory. Parts are large and so arrive rarely: one lock is enough.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::{Mutex, MutexGuard};

use super::parts::Parts;
use super::{Attempt, PartOutcome, UploadName};
use crate::ledger::LedgerError;
use crate::ledger::clock::Clock;
use crate::ledger::memory::Saved;
use crate::ledger::record::UploadRecord;
use crate::ledger::warning::OccasionalWarning;
use crate::quota::{DAY, Micros, SECOND};

const SWEEP_PAUSE: Micros = 3600 * SECOND;
const MOST_REMOVALS: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::ledger) enum Role {
    /// No other place has the sums, so a full table refuses parts rather than forget a large one.
    Original,
    /// A copy of what this instance has told Redis. It never learns of uploads that end on another instance, so it
    /// keeps each for a day, and forgets the oldest when it is full.
    Copy,
}

pub(in crate::ledger) struct UploadTable {
    uploads: Mutex<Uploads>,
    most_parts: usize,
    role: Role,
    clock: Clock,
    no_room: OccasionalWarning,
}

#[derive(Default)]
struct Uploads {
    by_key: BTreeMap<u128, Entry>,
    /// The uploads that have small parts, ordered by the mean size of those parts. The smallest are forgotten first,
    /// because they are the cheapest way to flood the table.
    with_small_parts: BTreeSet<(u64, u128)>,
    /// The number of held and counted parts in all uploads.
    parts: usize,
    next_sweep: Micros,
    /// The keys of the uploads that differ from their saved form; `None` if nothing is saved.
    unsaved: Option<BTreeSet<u128>>,
}

struct Entry {
    parts: Parts,
    until: Micros,
}

impl UploadTable {
    pub(in crate::ledger) fn new(most_parts: usize, role: Role, saved: Saved, clock: Clock) -> Self {
        let unsaved = (saved == Saved::Everything).then(BTreeSet::new);
        let uploads = Mutex::new(Uploads { unsaved, ..Uploads::default() });
        Self { uploads, most_parts, role, clock, no_room: OccasionalWarning::default() }
    }

    /// See [`Ledger::hold_part`](crate::ledger::Ledger::hold_part).
    pub(in crate::ledger) fn hold(&self, attempt: Attempt, size: u64, cap: u64) -> Result<u64, LedgerError> {
        let (mut uploads, now) = self.lock(attempt.upload);
        let parts = uploads.by_key.get(&attempt.upload.key).map(|entry| &entry.parts);
        let sum = parts.map_or(size, |parts| parts.sum_with(attempt.part, size));
        if sum > cap {
            return Ok(sum);
        }
        if !parts.is_some_and(|parts| parts.is_held_by(attempt)) {
            if parts.is_some_and(|parts| !parts.takes_another_hold()) {
                return Err(LedgerError::Full);
            }
            if uploads.parts >= self.most_parts && !self.make_room(&mut uploads, attempt.upload.key) {
                if self.no_room.is_due() {
                    tracing::warn!(
                        "parts of uploads are refused, because none can be forgotten; raise limits.ledger_entries"
                    );
                }
                return Err(LedgerError::Full);
            }
        }
        self.change(&mut uploads, attempt.upload, now, |parts| parts.hold(attempt, size));
        Ok(sum)
    }

    /// An attempt that holds nothing here is counted only if there is room.
    pub(in crate::ledger) fn settle(&self, attempt: Attempt, outcome: PartOutcome) {
        let (mut uploads, now) = self.lock(attempt.upload);
        let is_held = uploads.by_key.get(&attempt.upload.key).is_some_and(|entry| entry.parts.is_held_by(attempt));
        if is_held || (outcome.size() > 0 && uploads.parts < self.most_parts) {
            self.change(&mut uploads, attempt.upload, now, |parts| parts.settle(attempt, outcome));
            if outcome.size() > 0 {
                uploads.note_change(attempt.upload.key);
            }
        }
    }

    pub(in crate::ledger) fn end(&self, upload: UploadName) {
        let mut uploads = self.uploads.lock();
        if uploads.by_key.get(&upload.key).is_some_and(|entry| entry.parts.is_spelt_as(upload)) {
            uploads.take(upload.key);
            uploads.note_change(upload.key);
        }
    }

    pub(in crate::ledger) fn unsaved(&self) -> usize {
        self.uploads.lock().unsaved.as_ref().map_or(0, BTreeSet::len)
    }

    pub(in crate::ledger) fn take_changes(&self, most: usize) -> Vec<UploadRecord> {
        let Uploads { by_key, unsaved, .. } = &mut *self.uploads.lock();
        let record = |key| {
            let (kept_until, value) = by_key.get(&key).map(|it| (it.until, it.parts.saved())).unwrap_or_default();
            UploadRecord { key, kept_until, value }
        };
        std::iter::from_fn(|| unsaved.as_mut()?.pop_first()).take(most).map(record).collect()
    }

    pub(in crate::ledger) fn put_back(&self, key: u128) {
        self.uploads.lock().note_change(key);
    }

    /// Loads an upload from the disk, if there is room and this process has not just ended it.
    pub(in crate::ledger) fn absorb(&self, UploadRecord { key, kept_until, value }: UploadRecord) {
        let mut uploads = self.uploads.lock();
        let has_ended = || uploads.unsaved.as_ref().is_some_and(|unsaved| unsaved.contains(&key));
        if !uploads.by_key.contains_key(&key) && (uploads.parts >= self.most_parts || has_ended()) {
            return;
        }
        let upload = UploadName { key, spelling: value.spelling };
        let Entry { mut parts, until } = uploads.take(key).unwrap_or(Entry { parts: Parts::new(upload), until: 0 });
        parts.absorb(upload, &value);
        uploads.put(key, Entry { parts, until: until.max(kept_until) });
    }

    /// Locks the table. Also removes `upload` if it has expired, and once an hour all expired uploads.
    fn lock(&self, upload: UploadName) -> (MutexGuard<'_, Uploads>, Micros) {
        let mut uploads = self.uploads.lock();
        let now = self.clock.now();
        if now >= uploads.next_sweep {
            uploads.next_sweep = now + SWEEP_PAUSE;
            let expired: Vec<_> =
                uploads.by_key.iter().filter(|(_, it)| it.until <= now).map(|(&key, _)| key).collect();
            expired.into_iter().for_each(|key| _ = uploads.take(key));
        } else if uploads.by_key.get(&upload.key).is_some_and(|entry| entry.until <= now) {
            uploads.take(upload.key);
        }
        (uploads, now)
    }

    fn change(&self, uploads: &mut Uploads, upload: UploadName, now: Micros, change: impl FnOnce(&mut Parts)) {
        let mut parts = uploads.take(upload.key).map_or_else(|| Parts::new(upload), |entry| entry.parts);
        change(&mut parts);
        let until = now + if self.role == Role::Copy { DAY } else { parts.lifetime() };
        uploads.put(upload.key, Entry { parts, until });
    }

    fn make_room(&self, uploads: &mut Uploads, spared: u128) -> bool {
        uploads.forget_small_parts(spared) || (self.role == Role::Copy && uploads.forget_oldest(spared))
    }
}

impl Uploads {
    fn take(&mut self, key: u128) -> Option<Entry> {
        let entry = self.by_key.remove(&key)?;
        self.parts -= entry.parts.len();
        if let Some(size) = entry.parts.small_part_size() {
            self.with_small_parts.remove(&(size, key));
        }
        Some(entry)
    }

    fn put(&mut self, key: u128, entry: Entry) {
        if entry.parts.len() > 0 {
            self.parts += entry.parts.len();
            self.with_small_parts.extend(entry.parts.small_part_size().map(|size| (size, key)));
            self.by_key.insert(key, entry);
        }
    }

    fn note_change(&mut self, key: u128) {
        // While the disk fails, removals would pile up in `unsaved`. Dropping one is safe: its row expires anyway.
        let is_gone = !self.by_key.contains_key(&key);
        match &mut self.unsaved {
            Some(unsaved) if is_gone && unsaved.len() > self.by_key.len() + MOST_REMOVALS => _ = unsaved.remove(&key),
            Some(unsaved) => _ = unsaved.insert(key),
            None => {}
        }
    }

    /// Forgets the small parts of one upload other than `spared`, and says whether there was one.
    fn forget_small_parts(&mut self, spared: u128) -> bool {
        let key = self.with_small_parts.iter().map(|&(_, key)| key).find(|&key| key != spared);
        let Some((key, mut entry)) = key.and_then(|key| Some((key, self.take(key)?))) else { return false };
        entry.parts.forget_small_parts();
        self.put(key, entry);
        self.note_change(key);
        true
    }

    /// Forgets the upload, other than `spared`, that has gone longest without a change. A linear search is enough: only
    /// a table full of large parts gets here, so a client must send megabytes to cause each search.
    fn forget_oldest(&mut self, spared: u128) -> bool {
        let others = self.by_key.iter().filter(|&(&key, _)| key != spared);
        let oldest = others.min_by_key(|(_, entry)| entry.until).map(|(&key, _)| key);
        oldest.and_then(|key| self.take(key)).is_some()
    }
}
