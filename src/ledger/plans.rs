//! The ledger's calls for plans: grants, clients' tiers and reports.

use std::sync::atomic::Ordering;
use std::time::Duration;

use compact_str::CompactString;

use super::memory::Saved;
use super::{Assignment, CounterStatus, Ledger, LedgerError, PlanError, ReportPage, ReportQuery, TierNote};
use crate::quota::{Counter, GrantChange, Micros};

/// Short enough that a change shows everywhere within a second, even if one call times out.
const FOLLOWING_PAUSE: Duration = Duration::from_millis(250);
const SWEEP_PAUSE: Duration = Duration::from_secs(600);

impl Ledger {
    /// The time by the clock that decides which period it is.
    pub(crate) fn now(&self) -> Micros {
        self.redis.as_ref().map_or_else(|| self.local.clock.now(), |redis| redis.now())
    }

    /// Waits until every change so far would outlive this process, and returns whether it will.
    pub(crate) async fn make_durable(&self) -> bool {
        match &self.state {
            Some(state) => state.save().await,
            None => self.redis.is_some(),
        }
    }

    /// Call before a bucket gets another calendar. In another time zone a period can end later, so counters that memory
    /// has dropped, or is about to drop, may be needed again.
    pub(crate) fn note_new_calendars(&self) {
        self.local.calendars_changed.store(true, Ordering::Release);
    }

    /// Changes a counter's grant, and returns the counter afterwards.
    pub(crate) async fn grant(&self, counter: &Counter, change: GrantChange) -> Result<CounterStatus, LedgerError> {
        match &self.redis {
            Some(redis) => redis.grant(counter, change).await,
            None => self.local.memory.grant(counter, change),
        }
    }

    pub(crate) async fn report(&self, query: &ReportQuery) -> Result<ReportPage, PlanError> {
        match (&self.redis, &self.state) {
            (Some(redis), _) => redis.report(query).await,
            (None, Some(state)) => state.report(query).await,
            (None, None) => Err(PlanError::State("this ledger keeps no history".into())),
        }
    }

    /// Puts `client` in `tier`, for the time that `lasts` gives or else permanently. No `tier` removes the assignment.
    pub(crate) async fn assign(
        &self,
        client: &str,
        tier: Option<&str>,
        lasts: Option<Micros>,
    ) -> Result<(), PlanError> {
        let local = &*self.local;
        if let Some(redis) = &self.redis {
            return redis.assign(&local.assignments, client, tier, lasts).await;
        }
        let assignment = tier.map(|tier| Assignment::new(tier, lasts, local.clock.now()));
        let changed = local.assignments.change(client, assignment, local.saved == Saved::Everything);
        changed.then_some(()).ok_or(PlanError::TooManyAssignments)
    }

    /// The assignment of `client` in this process's copy. Never waits for Redis.
    pub(crate) fn assignment(&self, client: &str) -> Option<Assignment> {
        let assignments = &self.local.assignments;
        assignments.has_any().then(|| assignments.get(client, || self.local.clock.now()))?
    }

    /// Up to `limit` current assignments, ordered by client and starting after `client`.
    pub(crate) fn assignments_after(&self, client: &str, limit: usize) -> Vec<(CompactString, Assignment)> {
        self.local.assignments.after(client, limit, self.local.clock.now())
    }

    /// Whether the last attempt to read the assignments from Redis has failed.
    pub(crate) fn assignments_are_stale(&self) -> bool {
        self.redis.as_ref().is_some_and(|redis| redis.assignments_are_stale())
    }

    /// How long `assignment` still lasts; `None` if for good.
    pub(crate) fn time_left(&self, assignment: &Assignment) -> Option<Micros> {
        assignment.time_left(self.local.clock.now())
    }

    /// Reads the assignments that other instances have made.
    pub(crate) async fn follow_assignments(&self) {
        if let Some(redis) = &self.redis {
            redis.follow_assignments(&self.local.assignments).await;
        }
    }

    /// Runs for ever: follows the assignments while they are `wanted`, and forgets what has lapsed.
    pub(crate) async fn maintain_tiers(self, wanted: impl Fn() -> bool) {
        let following = async {
            while self.redis.is_some() {
                tokio::time::sleep(FOLLOWING_PAUSE).await;
                if wanted() {
                    self.follow_assignments().await;
                }
            }
        };
        let sweeping = async {
            loop {
                tokio::time::sleep(SWEEP_PAUSE).await;
                self.sweep_tiers().await;
            }
        };
        tokio::join!(following, sweeping);
    }

    pub(super) async fn sweep_tiers(&self) {
        self.local.last_seen.sweep(self.local.clock.now());
        let lapsed = self.local.assignments.sweep(self.local.clock.now());
        if let Some(redis) = &self.redis {
            redis.drop_lapsed(&lapsed).await;
        }
    }

    /// Remembers that `client` was seen in `tier`. With Redis, the caller must send the returned note, either with a
    /// charge to that client or through [`Ledger::send_note`].
    pub(crate) fn note_tier(&self, client: &str, tier: Option<&str>) -> Option<Box<TierNote>> {
        let local = &*self.local;
        let is_news = local.last_seen.note(local.memory.names.last_seen(client), tier, local.clock.now());
        self.redis.is_some().then(|| Box::new(TierNote { client: client.into(), tier: tier.map(Into::into), is_news }))
    }

    /// Does not wait for Redis.
    pub(crate) fn send_note(&self, note: Box<TierNote>) {
        if let Some(redis) = self.redis.clone().filter(|_| note.is_news) {
            tokio::spawn(async move { redis.send_note(&note).await });
        }
    }

    /// The tier that any instance last saw `client` in.
    pub(crate) async fn last_seen(&self, client: &str) -> Option<CompactString> {
        let in_redis = match &self.redis {
            Some(redis) => redis.last_seen(client).await,
            None => None,
        };
        in_redis.unwrap_or_else(|| self.last_seen_here(client))
    }

    /// The tier that this instance last saw `client` in.
    pub(crate) fn last_seen_here(&self, client: &str) -> Option<CompactString> {
        self.local.last_seen.get(self.local.memory.names.last_seen(client), self.local.clock.now())
    }
}
