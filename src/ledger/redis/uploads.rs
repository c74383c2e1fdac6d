//! The sums of multipart uploads in Redis, and what stands in for them while it is away.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::Redis;
use super::backlog::CAPACITY;
use super::error::Failure;
use crate::ledger::clock::Clock;
use crate::ledger::memory::Saved;
use crate::ledger::uploads::{Attempt, PartOutcome, Role, UploadName, UploadTable};
use crate::ledger::{LedgerError, OnFailure};
use crate::quota::MAX_AMOUNT;

/// For `on_failure = "local"`.
pub(super) struct UploadFallback {
    /// The parts that came through this instance.
    own: UploadTable,
    /// The parts that Redis has yet to count, by upload and part number. Writing a part twice is harmless.
    unwritten: Mutex<BTreeMap<(u128, u16), (Attempt, PartOutcome)>>,
}

impl UploadFallback {
    pub(super) fn new(clock: Clock) -> Self {
        Self { own: UploadTable::new(CAPACITY, Role::Copy, Saved::Nothing, clock), unwritten: Mutex::default() }
    }

    fn write_later(&self, attempt: Attempt, outcome: PartOutcome) {
        let (mut unwritten, place) = (self.unwritten.lock(), (attempt.upload.key, attempt.part));
        if unwritten.get(&place).map_or(unwritten.len() < CAPACITY, |(_, other)| other.size() < outcome.size()) {
            unwritten.insert(place, (attempt, outcome));
        }
    }

    /// The first unwritten part of the upload `key`, or else of the next upload in key order.
    fn unwritten_from(&self, key: u128) -> Option<(Attempt, PartOutcome)> {
        self.unwritten.lock().range((key, 0)..).next().map(|(_, &part)| part)
    }
}

impl Redis {
    pub(in crate::ledger) async fn hold_part(&self, attempt: Attempt, size: u64, cap: u64) -> Result<u64, LedgerError> {
        match (self.hold_in_redis(attempt, size, cap).await, &self.shared.uploads) {
            (Ok(None), _) => Err(LedgerError::Full),
            (Ok(Some(sum)), fallback) => {
                if let Some(fallback) = fallback.as_ref().filter(|_| sum <= cap) {
                    // Redis has decided, so the copy refuses nothing.
                    _ = fallback.own.hold(attempt, size, MAX_AMOUNT);
                }
                Ok(sum)
            }
            (Err(_), Some(fallback)) => fallback.own.hold(attempt, size, cap),
            (Err(_), None) if self.shared.on_failure == OnFailure::Allow => Ok(size),
            (Err(_), None) => Err(LedgerError::Unavailable),
        }
    }

    /// `None` if too many parts of the upload are in flight.
    async fn hold_in_redis(&self, attempt: Attempt, size: u64, cap: u64) -> Result<Option<u64>, Failure> {
        self.write_back_upload(attempt.upload.key).await?;
        let key = self.shared.namespace.upload(attempt.upload.key);
        let reply = self.run(self.shared.scripts.hold_part(&key, attempt, size, cap)).await?;
        let (&[_time, sum], []) = reply.as_chunks() else { return Err(Failure::Garbled) };
        Ok(Some(f64::from_le_bytes(sum)).filter(|&sum| sum >= 0.0).map(|sum| sum as u64))
    }

    pub(in crate::ledger) async fn settle_part(&self, attempt: Attempt, outcome: PartOutcome) {
        let failed = self.settle_part_in_redis(attempt, outcome).await.is_err();
        if let Some(fallback) = &self.shared.uploads {
            fallback.own.settle(attempt, outcome);
            if failed && outcome.size() > 0 {
                fallback.write_later(attempt, outcome);
            }
        }
    }

    async fn settle_part_in_redis(&self, attempt: Attempt, outcome: PartOutcome) -> Result<(), Failure> {
        let key = self.shared.namespace.upload(attempt.upload.key);
        self.run(self.shared.scripts.settle_part(&key, attempt, outcome)).await.map(drop)
    }

    /// If this fails, the sum is left to expire.
    pub(in crate::ledger) async fn end_upload(&self, upload: UploadName) {
        self.shared.uploads.iter().for_each(|fallback| fallback.own.end(upload));
        _ = self.run(self.shared.scripts.end_upload(&self.shared.namespace.upload(upload.key), upload)).await;
    }

    /// Several callers may do this at once.
    async fn write_back_upload(&self, key: u128) -> Result<(), Failure> {
        let Some(fallback) = &self.shared.uploads else { return Ok(()) };
        while let Some((attempt, outcome)) = fallback.unwritten_from(key).filter(|(it, _)| it.upload.key == key) {
            match self.settle_part_in_redis(attempt, outcome).await {
                // Retrying cannot get past a foreign value, so the part is dropped.
                Ok(()) | Err(Failure::NotACounter(_)) => {}
                Err(failure) => return Err(failure),
            }
            let mut unwritten = fallback.unwritten.lock();
            if unwritten.get(&(key, attempt.part)) == Some(&(attempt, outcome)) {
                unwritten.remove(&(key, attempt.part));
            }
        }
        Ok(())
    }

    /// What fails stays for the next round.
    pub(super) async fn write_back_uploads(&self) {
        let Some(fallback) = &self.shared.uploads else { return };
        let mut next = Some(0);
        while let Some((attempt, _)) = next.and_then(|key| fallback.unwritten_from(key)) {
            _ = self.write_back_upload(attempt.upload.key).await;
            next = attempt.upload.key.checked_add(1);
        }
    }
}
