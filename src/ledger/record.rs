//! What the `state` folder holds of a counter or a client. These types are its format: see docs/formats.md.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use crate::quota::{Amounts, Grant, Micros, Period, Rates, SECOND};

/// How long the record of a removal is kept, so that other processes see it.
pub(super) const REMOVAL_KEPT: Micros = 3600 * SECOND;

/// Replaces all earlier records with its `id`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub id: Fingerprint,
    pub period: Option<Period>,
    /// When it may be deleted.
    pub kept_until: Micros,
    /// For reports. Only the first record of a counter in a period has it.
    pub name: Option<Box<CounterName>>,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct CounterName {
    pub bucket: CompactString,
    pub owner: CompactString,
    pub scope: CompactString,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Value {
    Counter(SavedCounter),
    /// The tier that a client was last seen in, until `kept_until`.
    LastSeen(Option<CompactString>),
    /// The tier that the API has put a client in, until `kept_until`.
    Assigned {
        client: CompactString,
        tier: Option<CompactString>,
    },
}

/// A counter without what only its own process can use: requests in flight, and the means to refund them.
/// The default is one that does not exist.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedCounter {
    pub used: Amounts,
    /// The start of a window, or the last write under GCRA.
    pub since: Micros,
    /// When it stops counting.
    pub keep_until: Micros,
    /// For eviction.
    pub weight: u8,
    pub refill: Option<Box<SavedRefill>>,
    pub grant: Option<Box<Grant>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedRefill {
    pub rates: Rates,
    /// The time from which each amount refills.
    pub anchors: Amounts<Micros>,
}

/// The sum of a multipart upload. Loading it merges it with the parts that the process already knows.
pub(super) struct UploadRecord {
    pub key: u128,
    pub kept_until: Micros,
    pub value: SavedUpload,
}

/// An upload without its parts in flight. The default stands for an upload that does not exist.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct SavedUpload {
    pub spelling: u64,
    pub accepted: bool,
    /// The number and size of each part.
    pub parts: Vec<(u16, u64)>,
}
