//! Keyed 128-bit hashes that stand in for names, so that every entry in memory has the same small size.
//!
//! They are a stored format: the `state` folder holds them, with their key.

use std::hash::{BuildHasher, Hasher, RandomState};

use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::quota::{CounterKey, Period};

/// The first half is the hash within a table, and the second half selects the table (the shard or partition).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "[u8; 16]", into = "[u8; 16]")]
pub(super) struct Fingerprint(pub(super) u64, pub(super) u64);

impl Fingerprint {
    /// An evenly spread position below `count`.
    pub(super) fn position(self, count: usize) -> usize {
        ((u128::from(self.1) * count as u128) >> 64) as usize
    }

    /// The fingerprint of this counter in `period`. Its position is unchanged, so one lock covers all periods.
    pub(super) fn in_period(self, period: Option<Period>) -> Self {
        const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
        Self(self.0 ^ period.map_or(0, |period| u64::from(period.number()).wrapping_mul(ODD)), self.1)
    }
}

impl From<[u8; 16]> for Fingerprint {
    fn from(bytes: [u8; 16]) -> Self {
        let number = u128::from_be_bytes(bytes);
        Self(number as u64, (number >> 64) as u64)
    }
}

impl From<Fingerprint> for [u8; 16] {
    fn from(name: Fingerprint) -> Self {
        (u128::from(name.1) << 64 | u128::from(name.0)).to_be_bytes()
    }
}

/// Makes fingerprints under one secret key, so that no client can choose names that collide.
#[derive(Clone, Copy)]
pub(super) struct Fingerprinter(SipHasher13);

impl Fingerprinter {
    pub(super) fn random() -> Self {
        let random = RandomState::new();
        Self(SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1)))
    }

    pub(super) fn with_key(key: &[u8; 16]) -> Self {
        Self(SipHasher13::new_with_key(key))
    }

    pub(super) fn key(&self) -> [u8; 16] {
        self.0.key()
    }

    pub(super) fn counter(&self, key: &CounterKey) -> Fingerprint {
        self.counter_in_any_period(key).in_period(key.period)
    }

    pub(super) fn counter_in_any_period(&self, key: &CounterKey) -> Fingerprint {
        self.of(&key.bucket, &key.owner, &key.scope)
    }

    /// Cannot collide with a counter's fingerprint, because no bucket's name contains an `@`.
    pub(super) fn last_seen(&self, client: &str) -> Fingerprint {
        self.of("@seen", client, "")
    }

    pub(super) fn assignment(&self, client: &str) -> Fingerprint {
        self.of("@tier", client, "")
    }

    fn of(&self, bucket: &str, owner: &str, scope: &str) -> Fingerprint {
        let mut hasher = self.0;
        hasher.write_u64((bucket.len() as u64) << 32 | owner.len() as u64);
        for part in [bucket, owner, scope].into_iter().filter(|part| !part.is_empty()) {
            hasher.write(part.as_bytes());
        }
        let hash = hasher.finish128();
        Fingerprint(hash.h1, hash.h2)
    }
}
