//! Where counters live: in this process or in Redis. Charge, dry run, peek, settle, reset.

mod charge;
mod clock;
mod maybe_ready;
mod memory;
mod redis;
mod settings;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;

use futures_util::future::join3;

use self::charge::Mode;
pub(crate) use self::charge::{Backend, BatchId, Charge, CounterStatus, Decision, Refunded, Settled, Settlement, Slot};
use self::clock::Clock;
pub(crate) use self::clock::unix_now;
pub(crate) use self::maybe_ready::MaybeReady;
use self::memory::Memory;
use self::redis::Redis;
pub(crate) use self::redis::check_redis_url;
pub use self::settings::OnFailure;
pub(crate) use self::settings::{LedgerSettings, RedisObserver, RedisSettings, Topology};
use crate::quota::{Amounts, Counter, CounterKey};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LedgerError {
    #[error("Redis is unavailable")]
    Unavailable,
    #[error("the table of counters is full")]
    Full,
    /// Only from [`Ledger::new`]. Never holds a password.
    #[error("{0}")]
    Settings(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Health {
    /// Counters held in this process.
    pub counters: usize,
    pub redis_down: usize,
    pub redis_backends: usize,
    /// Every backend is down and `on_failure` is `deny`.
    pub refusing: bool,
}

/// A handle to the counters. Clones share everything.
#[derive(Clone)]
pub(crate) struct Ledger {
    memory: Arc<Memory>,
    redis: Option<Arc<Redis>>,
    /// How long after it has acted the memory ledger replies, as Redis does.
    #[cfg(test)]
    latency: std::time::Duration,
}

impl Ledger {
    /// Does not wait for Redis.
    pub(crate) fn new(
        settings: &LedgerSettings,
        observer: Option<Arc<dyn RedisObserver>>,
    ) -> Result<Self, LedgerError> {
        Self::with_clock(settings, observer, Clock::System)
    }

    fn with_clock(
        settings: &LedgerSettings,
        observer: Option<Arc<dyn RedisObserver>>,
        clock: Clock,
    ) -> Result<Self, LedgerError> {
        let memory = Arc::new(Memory::new(settings.max_counters, clock.clone()));
        let redis = settings.redis.as_ref().map(|redis| Redis::new(redis, memory.clone(), observer, clock));
        Ok(Self {
            redis: redis.transpose()?.map(Arc::new),
            memory,
            #[cfg(test)]
            latency: Default::default(),
        })
    }

    /// The same counters and breakers, with Redis connections of its own on the runtime that uses it.
    pub(crate) fn for_worker(&self) -> Self {
        Self { redis: self.redis.as_ref().map(|redis| Arc::new(redis.for_worker())), ..self.clone() }
    }

    /// Charges every counter or none.
    pub(crate) fn charge(&self, charges: &[Charge<'_>]) -> MaybeReady<Result<Decision, LedgerError>> {
        self.decide(charges, Mode::Spend)
    }

    /// Decides like [`Ledger::charge`] and writes nothing.
    pub(crate) fn dry_run(&self, charges: &[Charge<'_>]) -> MaybeReady<Result<Decision, LedgerError>> {
        self.decide(charges, Mode::DryRun)
    }

    /// Where `counters` stand.
    pub(crate) fn peek<'a>(
        &self,
        counters: impl IntoIterator<Item = &'a Counter>,
    ) -> MaybeReady<Result<Decision, LedgerError>> {
        let free = |counter| Charge { counter, cost: Amounts::default(), slot: false };
        self.dry_run(&counters.into_iter().map(free).collect::<Vec<_>>())
    }

    fn decide(&self, charges: &[Charge<'_>], mode: Mode) -> MaybeReady<Result<Decision, LedgerError>> {
        match &self.redis {
            Some(redis) => redis.charge(charges, mode),
            None => self.reply(self.memory.decide(charges, mode)),
        }
    }

    fn reply<T: Send + 'static>(&self, result: T) -> MaybeReady<T> {
        #[cfg(test)]
        if let Some(latency) = Some(self.latency).filter(|latency| !latency.is_zero()) {
            return MaybeReady::Waiting(Box::pin(async move {
                tokio::time::sleep(latency).await;
                result
            }));
        }
        MaybeReady::ready(result)
    }

    /// Refunds and releases slots, as far as their backends can be reached.
    pub(crate) fn settle(&self, items: &[Settlement<'_>]) -> MaybeReady<Settled> {
        match &self.redis {
            Some(redis) if items.iter().any(|item| matches!(item.backend, Backend::Redis | Backend::Fallback(_))) => {
                redis.settle(items)
            }
            _ => self.reply(items.iter().map(|item| self.memory.settle(item)).collect()),
        }
    }

    /// Clears what was spent. Slots in flight stay taken.
    pub(crate) fn reset(&self, keys: &[CounterKey]) -> MaybeReady<Result<(), LedgerError>> {
        if let Some(redis) = &self.redis {
            return redis.reset(keys);
        }
        keys.iter().for_each(|key| self.memory.reset(key));
        MaybeReady::ready(Ok(()))
    }

    /// Runs for ever: sweeps expired counters, renews slots, watches Redis and writes back to it.
    pub(crate) async fn maintain(self) {
        match &self.redis {
            Some(redis) => join3(self.memory.keep_sweeping(), redis.maintain(), redis.keep_writing_back()).await.0,
            None => self.memory.keep_sweeping().await,
        }
    }

    pub(crate) fn health(&self) -> Health {
        match &self.redis {
            Some(redis) => redis.health(),
            None => Health { counters: self.memory.len(), ..Health::default() },
        }
    }
}
