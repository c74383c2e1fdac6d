//! Tokens whose signature and claims have passed, so that only their time is checked again.

use std::ops::Range;
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::login::Login;
use crate::login::rejection::Reason;
use crate::policy::Name;

const USUAL_ENTRY: u64 = 1024;
/// What an entry takes besides its token.
const ENTRY_OVERHEAD: u64 = 320;

pub(super) struct Verified {
    pub token: Box<[u8]>,
    pub name: Arc<Name>,
    /// In Unix seconds.
    pub valid: Range<u64>,
    /// The generation of the key set that verified the token.
    pub generation: u64,
}

impl Verified {
    pub(super) fn at(&self, now: u64) -> Login {
        match now {
            _ if now >= self.valid.end => Err(Reason::Expired.into()),
            _ if now < self.valid.start => {
                let early = self.valid.start - now;
                Err(Reason::NotYetValid.because(format!("by {early} s; if clocks differ, set client.jwt.leeway")))
            }
            _ => Ok(self.name.clone()),
        }
    }
}

/// The last bytes of a token's signature. They are as unique as the whole token, and quicker to hash.
type Key = [u8; 32];

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<Verified>> for BySize {
    fn weight(&self, _: &Key, verified: &Arc<Verified>) -> u64 {
        verified.token.len() as u64 + ENTRY_OVERHEAD
    }
}

pub(super) struct TokenCache(Cache<Key, Arc<Verified>, BySize>);

impl TokenCache {
    pub(super) fn new(bytes: u64) -> Self {
        Self(Cache::with_weighter((bytes / USUAL_ENTRY) as usize, bytes, BySize))
    }

    /// `generation` is that of the current keys. A token verified by older keys is a miss: its key may be withdrawn.
    pub(super) fn get(&self, token: &[u8], generation: u64) -> Option<Arc<Verified>> {
        let verified = self.0.get::<Key>(token.last_chunk()?)?;
        (verified.generation == generation && *verified.token == *token).then_some(verified)
    }

    pub(super) fn insert(&self, verified: Arc<Verified>) {
        if let Some(&key) = verified.token.last_chunk() {
            self.0.insert(key, verified);
        }
    }

    #[cfg(test)]
    pub(super) fn token_sizes(&self) -> Vec<usize> {
        self.0.iter().map(|(_, verified)| verified.token.len()).collect()
    }
}
