//! Keeps this process's copy of the assigned tiers equal to those in Redis, so that no request has to ask.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use compact_str::CompactString;
use futures_util::future::join_all;

use super::Redis;
use super::assignments_reply::{Reply, Version};
use super::error::Failure;
use super::node::Node;
use crate::ledger::PlanError;
use crate::ledger::tiers::{Assignment, Assignments};
use crate::quota::{MAX_AMOUNT, Micros};

// As in assignments.lua.
const ASSIGN: u64 = 1;
const CHANGES: u64 = 2;
const SCAN: u64 = 3;
const DROP_LAPSED: u64 = 4;
const MORE: u64 = 1;
const UNKNOWN_VERSION: u64 = 2;
const TOO_MANY: u64 = 3;

const DROPPED_AT_ONCE: usize = 512;

/// How far the copy has got.
#[derive(Default)]
pub(super) struct Following {
    version: Version,
    /// With several shards, the one that has the assignments' keys. The keys stay there when a shard is added.
    shard: Option<Arc<Node>>,
    /// Redis refused the last attempt, and that was logged.
    refused: bool,
}

impl Redis {
    pub(in crate::ledger) async fn assign(
        &self,
        copy: &Assignments,
        client: &str,
        tier: Option<&str>,
        lasts: Option<Micros>,
    ) -> Result<(), PlanError> {
        let mut following = self.shared.assignments.lock().await;
        self.find_shard(&mut following).await?;
        let numbers = [ASSIGN, lasts.unwrap_or(0), fastrand::u64(1..=MAX_AMOUNT)];
        let reply = self.ask(following.shard.clone(), numbers, &format!("{client} {}", tier.unwrap_or(""))).await?;
        if reply.outcome == TOO_MANY {
            return Err(PlanError::TooManyAssignments);
        }
        reply.assignments.into_iter().for_each(|(client, assignment)| copy.set(client, assignment));
        Ok(())
    }

    /// Brings `copy` up to date. While that fails, it stays as it is.
    pub(in crate::ledger) async fn follow_assignments(&self, copy: &Assignments) {
        let mut following = self.shared.assignments.lock().await;
        let result = self.catch_up(&mut following, copy).await;
        self.shared.assignments_are_stale.store(result.is_err(), Ordering::Relaxed);
        // An outage is logged by the breaker.
        let refusal =
            result.err().filter(|failure| matches!(failure, Failure::Server(error) if error.code().is_some()));
        let was_refused = std::mem::replace(&mut following.refused, refusal.is_some());
        if let Some(error) = refusal.filter(|_| !was_refused).map(PlanError::from) {
            tracing::warn!("cannot read the tiers that the API has set, so those last read stay in force: {error}");
        }
    }

    pub(in crate::ledger) fn assignments_are_stale(&self) -> bool {
        self.shared.assignments_are_stale.load(Ordering::Relaxed)
    }

    /// Deletes the assignments of `clients` that have lapsed. What fails is left to the next instance that starts.
    pub(in crate::ledger) async fn drop_lapsed(&self, clients: &[CompactString]) {
        let shard = self.shared.assignments.lock().await.shard.clone();
        for some in clients.chunks(DROPPED_AT_ONCE) {
            _ = self.ask(shard.clone(), [DROP_LAPSED, 0, 0], &some.join(" ")).await;
        }
    }

    async fn catch_up(&self, following: &mut Following, copy: &Assignments) -> Result<(), Failure> {
        self.find_shard(following).await?;
        loop {
            let [number, id] = following.version;
            let reply = self.ask(following.shard.clone(), [CHANGES, number, id], "").await?;
            if reply.outcome == UNKNOWN_VERSION {
                // What changes during the scan is among the changes after this version.
                copy.replace_all(self.scan(following).await?);
            }
            reply.assignments.into_iter().for_each(|(client, assignment)| copy.set(client, assignment));
            following.version = reply.version;
            following.shard.take_if(|_| reply.version == Version::default());
            if reply.outcome != MORE {
                return Ok(());
            }
        }
    }

    async fn scan(&self, following: &Following) -> Result<BTreeMap<CompactString, Assignment>, Failure> {
        let (mut all, mut cursor) = (BTreeMap::new(), CompactString::from("0"));
        loop {
            let reply = self.ask(following.shard.clone(), [SCAN, 0, 0], &cursor).await?;
            all.extend(reply.assignments.into_iter().filter_map(|(client, assignment)| Some((client, assignment?))));
            if reply.outcome != MORE {
                return Ok(all);
            }
            cursor = reply.cursor;
        }
    }

    /// Leaves `following.shard` empty if no shard has the keys, so that the usual choice of one applies.
    async fn find_shard(&self, following: &mut Following) -> Result<(), Failure> {
        let Some(mut shards) = self.client.router.shards().filter(|_| following.shard.is_none()) else { return Ok(()) };
        shards.sort_by(|one, other| one.breaker.name().cmp(other.breaker.name()));
        let replies = join_all(shards.iter().map(|shard| self.ask(Some(shard.clone()), [CHANGES, 0, 0], ""))).await;
        let has_keys = |reply: &Result<Reply, _>| reply.as_ref().is_ok_and(|it| it.version != Version::default());
        following.shard = replies.iter().position(has_keys).map(|index| shards[index].clone());
        // If none has the keys, a shard that did not answer might, so its failure is an error.
        replies.into_iter().filter(|_| following.shard.is_none()).try_for_each(|reply| reply.map(drop))
    }

    async fn ask(&self, shard: Option<Arc<Node>>, numbers: [u64; 3], text: &str) -> Result<Reply, Failure> {
        let keys = self.shared.namespace.assignments();
        let reply = self.client.run_aside(&self.shared.scripts.assignments(&keys, numbers, text), shard).await?;
        Reply::read(&reply, self.shared.clock.now()).ok_or(Failure::Garbled)
    }
}

impl From<Failure> for PlanError {
    fn from(failure: Failure) -> Self {
        let text = match failure {
            Failure::Down => {
                "the server that holds the tiers, or may hold them, is unavailable; the log names it".into()
            }
            other => other.to_string(),
        };
        let lacks_right = text.contains("can't run this command") || text.contains("no permissions");
        Self::Redis(text + if lacks_right { "; tiers need the rights +hget +hset +hdel +hlen +hscan" } else { "" })
    }
}
