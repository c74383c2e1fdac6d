//! The parts of one upload. The twin of `redis/lua/upload.lua`.

use super::{Attempt, PartOutcome, UploadName};
use crate::ledger::record::SavedUpload;
use crate::quota::{DAY, Micros};

/// S3 accepts a smaller part only as the last one, so forgetting small parts lets a file exceed its cap by at most
/// this.
const SMALLEST_PART: u64 = 5 << 20;
const MOST_HOLDS: usize = 1000;
const LIFETIME: Micros = 30 * DAY;
/// The lifetime of a small upload that storage has never accepted a part of. Anyone can create those.
const SHORT_LIFETIME: Micros = DAY;

struct Hold {
    attempt: u64,
    part: u16,
    size: u64,
}

pub(super) struct Parts {
    /// The spelling that all attempts so far have used, or 0 if they differ.
    spelling: u64,
    /// Storage has taken a part, so the upload is a real one.
    accepted: bool,
    /// The sum, over all part numbers, of the largest size that is held or counted.
    sum: u64,
    holds: Vec<Hold>,
    /// Part numbers in order, with their sizes.
    counted: Vec<(u16, u64)>,
}

impl Parts {
    pub(super) fn new(upload: UploadName) -> Self {
        Self { spelling: upload.spelling, accepted: false, sum: 0, holds: Vec::new(), counted: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.holds.len() + self.counted.len()
    }

    /// How long it is kept after a change.
    pub(super) fn lifetime(&self) -> Micros {
        if self.accepted || self.sum >= SMALLEST_PART { LIFETIME } else { SHORT_LIFETIME }
    }

    pub(super) fn is_spelt_as(&self, upload: UploadName) -> bool {
        self.spelling == upload.spelling
    }

    pub(super) fn sum_with(&self, part: u16, size: u64) -> u64 {
        self.sum + size.saturating_sub(self.largest(part))
    }

    pub(super) fn is_held_by(&self, attempt: Attempt) -> bool {
        self.holds.iter().any(|hold| hold.attempt == attempt.id)
    }

    pub(super) fn takes_another_hold(&self) -> bool {
        self.holds.len() < MOST_HOLDS
    }

    pub(super) fn hold(&mut self, attempt: Attempt, size: u64) {
        self.replace_hold(attempt, |parts| parts.holds.push(Hold { attempt: attempt.id, part: attempt.part, size }));
    }

    pub(super) fn settle(&mut self, attempt: Attempt, outcome: PartOutcome) {
        self.accepted |= matches!(outcome, PartOutcome::Stored(_));
        self.replace_hold(attempt, |parts| parts.count(attempt.part, outcome.size()));
    }

    pub(super) fn saved(&self) -> SavedUpload {
        SavedUpload { spelling: self.spelling, accepted: self.accepted, parts: self.counted.clone() }
    }

    pub(super) fn absorb(&mut self, upload: UploadName, saved: &SavedUpload) {
        self.note_spelling(upload);
        self.accepted |= saved.accepted;
        saved.parts.iter().for_each(|&(part, size)| self.count(part, size));
        self.add_up();
    }

    /// What [`Parts::forget_small_parts`] would forget: the mean size of those parts. `None` if there are none.
    pub(super) fn small_part_size(&self) -> Option<u64> {
        let small = self.counted.iter().map(|&(_, size)| size).filter(|&size| size < SMALLEST_PART);
        let (count, bytes) = small.fold((0, 0_u64), |(count, bytes), size| (count + 1, bytes + size));
        bytes.checked_div(count)
    }

    pub(super) fn forget_small_parts(&mut self) {
        self.counted.retain(|&(_, size)| size >= SMALLEST_PART);
        self.counted.shrink_to_fit();
        self.add_up();
    }

    fn add_up(&mut self) {
        let mut numbers: Vec<_> =
            self.holds.iter().map(|it| it.part).chain(self.counted.iter().map(|it| it.0)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        self.sum = numbers.into_iter().map(|part| self.largest(part)).sum();
    }

    /// Removes the hold of `attempt`, lets `add` put something in its place, and keeps the sum right.
    fn replace_hold(&mut self, attempt: Attempt, add: impl FnOnce(&mut Self)) {
        self.note_spelling(attempt.upload);
        let others = self.sum - self.largest(attempt.part);
        self.holds.retain(|hold| hold.attempt != attempt.id);
        add(self);
        self.sum = others + self.largest(attempt.part);
        if self.holds.is_empty() {
            self.holds.shrink_to_fit();
        }
    }

    fn note_spelling(&mut self, upload: UploadName) {
        if !self.is_spelt_as(upload) {
            self.spelling = 0;
        }
    }

    fn count(&mut self, part: u16, size: u64) {
        match self.position(part) {
            Ok(at) => self.counted[at].1 = size.max(self.counted[at].1),
            Err(at) if size > 0 => self.counted.insert(at, (part, size)),
            Err(_) => {}
        }
    }

    fn position(&self, part: u16) -> Result<usize, usize> {
        self.counted.binary_search_by_key(&part, |&(number, _)| number)
    }

    fn largest(&self, part: u16) -> u64 {
        let counted = self.position(part).map_or(0, |at| self.counted[at].1);
        self.holds.iter().filter(|hold| hold.part == part).map(|hold| hold.size).fold(counted, u64::max)
    }
}
