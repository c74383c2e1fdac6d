//! Lets only one of this process's overlapping uploads to a key create the object.
//!
//! Some servers ignore `If-None-Match`, or look at it only when an upload begins. Without this, both
//! uploads would succeed there, and the later would replace the earlier.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{Effect, Key, Meaning, S3Error};

/// The keys that are being uploaded to.
#[derive(Clone, Default)]
pub(super) struct Claims(Arc<Mutex<HashMap<Key, Contest>>>);

#[derive(Default)]
struct Contest {
    claims: usize,
    turn: Arc<tokio::sync::Mutex<()>>,
    ended: Endings,
}

/// How many turns have ended with the object in place, and how many with an unknown result.
#[derive(Clone, Copy, Default)]
struct Endings {
    taken: u64,
    uncertain: u64,
}

/// Why an upload does not get its turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lost {
    Taken,
    /// Another upload may or may not have created the object.
    Uncertain,
}

impl Claims {
    pub(super) fn claim(&self, key: &Key) -> Claim {
        let mut contests = self.0.lock();
        let contest = contests.entry(key.clone()).or_default();
        contest.claims += 1;
        Claim { claims: self.clone(), key: key.clone(), ended_before: contest.ended }
    }
}

/// One upload's claim on a key, made before it checks whether the key is free.
pub(crate) struct Claim {
    claims: Claims,
    key: Key,
    ended_before: Endings,
}

impl Claim {
    /// Waits until no other upload is finishing.
    pub(crate) async fn take_turn(self) -> Result<Turn, Lost> {
        let lock = self.with_contest(|contest| contest.turn.clone()).lock_owned().await;
        match self.with_contest(|contest| contest.ended) {
            ended if ended.taken > self.ended_before.taken => Err(Lost::Taken),
            ended if ended.uncertain > self.ended_before.uncertain => Err(Lost::Uncertain),
            _ => Ok(Turn { claim: self, for_others: Some(Lost::Uncertain), _lock: lock }),
        }
    }

    fn with_contest<T>(&self, act: impl FnOnce(&mut Contest) -> T) -> T {
        act(self.claims.0.lock().entry(self.key.clone()).or_default())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut contests = self.claims.0.lock();
        if let Some(contest) = contests.get_mut(&self.key) {
            contest.claims -= 1;
            if contest.claims == 0 {
                contests.remove(&self.key);
            }
        }
    }
}

/// The right to finish an upload.
pub(crate) struct Turn {
    claim: Claim,
    /// What the other claims are told once it is dropped. `None` lets the next one try.
    for_others: Option<Lost>,
    _lock: OwnedMutexGuard<()>,
}

impl Turn {
    /// `error` is `None` if the write has succeeded.
    pub(crate) fn end(mut self, error: Option<&S3Error>) {
        self.for_others = match error.filter(|error| !error.means(Meaning::Taken)) {
            None => Some(Lost::Taken),
            Some(error) => (error.effect != Effect::None).then_some(Lost::Uncertain),
        };
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.claim.with_contest(|contest| match self.for_others {
            Some(Lost::Taken) => contest.ended.taken += 1,
            Some(Lost::Uncertain) => contest.ended.uncertain += 1,
            None => {}
        });
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_next_claim_waits_for_a_turn_and_learns_how_it_ended() {
        let failure = |effect| Some(S3Error { effect, ..S3Error::unexpected("PutObject", "") });
        let cases = [
            (None, Some(Lost::Taken)),
            (failure(Effect::None), None),
            (failure(Effect::Unknown), Some(Lost::Uncertain)),
        ];
        for (error, expected) in cases {
            let (claims, key) = (Claims::default(), Key("/files/a".into()));
            let [first, second, stalled] = [(); 3].map(|()| claims.claim(&key));
            let turn = first.take_turn().await.unwrap();
            let mut waiting = pin!(second.take_turn());
            assert!(waiting.as_mut().now_or_never().is_none());
            turn.end(error.as_ref());
            assert_eq!(waiting.await.err(), expected);
            // A later upload asks storage for itself.
            assert!(claims.claim(&key).take_turn().await.is_ok());
            drop(stalled);
            assert!(claims.0.lock().is_empty());
        }
    }
}
