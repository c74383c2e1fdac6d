//! The total sizes ("sums") of S3 multipart uploads. A part reserves room while it is sent, and is then counted or
//! released.
//!
//! Each part number counts at the largest size that storage may have of it. That size never shrinks, because we cannot
//! tell which of two attempts storage has kept.

mod parts;
mod table;

pub(super) use self::table::{Role, UploadTable};
use super::{Ledger, LedgerError, MaybeReady};
use crate::quota::MAX_AMOUNT;

/// A multipart upload as one request names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct UploadName {
    /// A hash of the normalised upload id, so it is the same however a request writes the id.
    pub(super) key: u128,
    /// A hash of the host, path and id exactly as sent; never 0. It is needed because storage may answer 204 to an
    /// abort with another spelling, and keep the upload.
    pub(super) spelling: u64,
}

/// One request's try at sending a part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attempt {
    pub(super) upload: UploadName,
    pub(super) part: u16,
    pub(super) id: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PartOutcome {
    NotStored,
    /// Storage was sent a whole part of this size, and has neither taken nor refused it.
    Unknown(u64),
    Stored(u64),
}

impl UploadName {
    /// Keeps only hashes, because on some storage an upload's id grants access like a password.
    pub(crate) fn new(id: &[u8], spelling: &[u8]) -> Self {
        let hash = |text| {
            let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text);
            hash.as_ref().iter().take(16).fold(0, |sum, &byte| sum << 8 | u128::from(byte))
        };
        Self { key: hash(id), spelling: (hash(spelling) as u64).max(1) }
    }
}

impl Attempt {
    pub(crate) fn new(upload: UploadName, part: u16) -> Self {
        Self { upload, part, id: fastrand::u64(..) }
    }
}

impl PartOutcome {
    /// The size that the part counts as from now on.
    pub(super) fn size(self) -> u64 {
        match self {
            Self::NotStored => 0,
            Self::Unknown(size) | Self::Stored(size) => size,
        }
    }
}

impl Ledger {
    /// Returns the upload's sum if `attempt` has `size` bytes, and holds that room unless the sum is above `cap`.
    /// An attempt may ask again, for more.
    pub(crate) fn hold_part(
        &self,
        attempt: Attempt,
        size: u64,
        cap: Option<u64>,
    ) -> MaybeReady<Result<u64, LedgerError>> {
        let (size, cap) = (size.min(MAX_AMOUNT + 1), cap.unwrap_or(MAX_AMOUNT));
        match self.redis.clone() {
            Some(redis) => MaybeReady::Waiting(Box::pin(async move { redis.hold_part(attempt, size, cap).await })),
            None => self.reply(self.local.uploads.hold(attempt, size, cap)),
        }
    }

    /// Releases the room that `attempt` holds, and counts what storage may have kept.
    pub(crate) fn settle_part(&self, attempt: Attempt, outcome: PartOutcome) -> MaybeReady<()> {
        let Some(redis) = self.redis.clone() else {
            self.local.uploads.settle(attempt, outcome);
            return self.reply(());
        };
        MaybeReady::Waiting(Box::pin(async move { redis.settle_part(attempt, outcome).await }))
    }

    /// Forgets an upload that storage has completed or aborted, if all its parts used the same spelling as `upload`.
    pub(crate) fn end_upload(&self, upload: UploadName) -> MaybeReady<()> {
        let Some(redis) = self.redis.clone() else {
            self.local.uploads.end(upload);
            return self.reply(());
        };
        MaybeReady::Waiting(Box::pin(async move { redis.end_upload(upload).await }))
    }
}
