//! Where counters live: in this process or in Redis. Charge, dry run, peek, settle, reset.

mod charge;
mod clock;
mod error;
mod fingerprint;
mod local;
mod maybe_ready;
mod memory;
mod plans;
mod record;
mod redis;
mod report;
mod settings;
mod state;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod tiers;
mod uploads;
mod warning;

use std::sync::Arc;

use futures_util::future::{OptionFuture, join_all, join3};

pub(crate) use self::charge::{
    Backend, BatchId, Charge, CounterStatus, Decision, Mode, Refunded, Settled, Settlement, Slot,
};
pub(crate) use self::clock::unix_now;
use self::clock::{Clock, keep_the_date};
pub(crate) use self::error::{LedgerError, PlanError};
use self::fingerprint::Fingerprinter;
use self::local::Local;
pub(crate) use self::maybe_ready::MaybeReady;
use self::memory::Saved;
use self::redis::Redis;
pub(crate) use self::redis::check_redis_url;
pub(crate) use self::report::{ReportPage, ReportQuery, ReportRow};
pub use self::settings::OnFailure;
pub(crate) use self::settings::{LedgerSettings, RedisObserver, RedisSettings, Topology};
pub(crate) use self::state::StateHealth;
use self::state::{OpenError, State};
pub(crate) use self::tiers::{Assignment, TierNote};
pub(crate) use self::uploads::{Attempt, PartOutcome, UploadName};
use crate::quota::Counter;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Redis(#[from] LedgerError),
    #[error(transparent)]
    State(#[from] OpenError),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Health {
    /// Counters held in this process.
    pub counters: usize,
    pub redis_down: usize,
    pub redis_backends: usize,
    /// Every backend is down and `on_failure` is `deny`.
    pub refusing: bool,
    /// `None` without a state folder.
    pub state: Option<StateHealth>,
}

/// A handle to the counters. Clones share everything.
#[derive(Clone)]
pub(crate) struct Ledger {
    local: Arc<Local>,
    redis: Option<Arc<Redis>>,
    /// `Some` in a server without Redis.
    state: Option<Arc<State>>,
    /// How long after it has acted the memory ledger replies, as Redis does.
    #[cfg(test)]
    latency: std::time::Duration,
}

impl Ledger {
    /// A ledger that saves nothing and, without Redis, has no reports. Does not wait for Redis.
    pub(crate) fn new(settings: &LedgerSettings) -> Result<Self, LedgerError> {
        Self::with_clock(settings, None, Clock::System)
    }

    /// The ledger of a server. Blocks while it reads the state folder, and does not wait for Redis.
    pub(crate) fn start(settings: &LedgerSettings, observer: Arc<dyn RedisObserver>) -> Result<Self, StartError> {
        match settings.redis {
            Some(_) => Ok(Self::with_clock(settings, Some(observer), Clock::System)?),
            None => Ok(Self::with_state(settings, Clock::System)?),
        }
    }

    fn with_clock(
        settings: &LedgerSettings,
        observer: Option<Arc<dyn RedisObserver>>,
        clock: Clock,
    ) -> Result<Self, LedgerError> {
        let local = Local::new(settings.max_counters, Fingerprinter::random(), Saved::Nothing, clock.clone());
        let redis = settings.redis.as_ref().map(|redis| Redis::new(redis, local.memory.clone(), observer, clock));
        Ok(Self { redis: redis.transpose()?.map(Arc::new), ..Self::in_process(Arc::new(local)) })
    }

    fn with_state(settings: &LedgerSettings, clock: Clock) -> Result<Self, OpenError> {
        let local = |names, saved| Local::new(settings.max_counters, names, saved, clock);
        let state = match &settings.state {
            Some(folder) => State::open(folder, |names| local(names, Saved::Everything))?,
            None => State::in_memory(local(Fingerprinter::random(), Saved::Periods)),
        };
        let local = state.local();
        Ok(Self { state: Some(Arc::new(state)), ..Self::in_process(local) })
    }

    fn in_process(local: Arc<Local>) -> Self {
        Self {
            local,
            redis: None,
            state: None,
            #[cfg(test)]
            latency: Default::default(),
        }
    }

    /// The same counters and breakers, with Redis connections of its own on the runtime that uses it.
    pub(crate) fn for_worker(&self) -> Self {
        Self { redis: self.redis.as_ref().map(|redis| Arc::new(redis.for_worker())), ..self.clone() }
    }

    /// Charges every counter or none.
    pub(crate) fn charge(&self, charges: &[Charge<'_>]) -> MaybeReady<Result<Decision, LedgerError>> {
        self.decide(charges, Mode::Spend, None)
    }

    /// Decides like [`Ledger::charge`] and writes nothing.
    pub(crate) fn dry_run(&self, charges: &[Charge<'_>]) -> MaybeReady<Result<Decision, LedgerError>> {
        self.decide(charges, Mode::DryRun, None)
    }

    /// Where `counters` stand.
    pub(crate) fn peek<'a>(
        &self,
        counters: impl IntoIterator<Item = &'a Counter>,
    ) -> MaybeReady<Result<Decision, LedgerError>> {
        self.dry_run(&counters.into_iter().map(Charge::nothing).collect::<Vec<_>>())
    }

    /// A charge or a dry run. A `note` must be for the owner of one of the counters.
    pub(crate) fn decide(
        &self,
        charges: &[Charge<'_>],
        mode: Mode,
        note: Option<Box<TierNote>>,
    ) -> MaybeReady<Result<Decision, LedgerError>> {
        match &self.redis {
            Some(redis) => redis.charge(charges, mode, note),
            None => self.reply(self.local.memory.decide(charges, mode)),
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
            _ => self.reply(items.iter().map(|item| self.local.memory.settle(item)).collect()),
        }
    }

    /// Clears what was spent. Grants stay, and slots in flight stay taken.
    pub(crate) async fn reset(&self, counters: &[Counter]) -> Result<(), LedgerError> {
        if let Some(redis) = &self.redis {
            return join_all(counters.iter().map(|counter| redis.reset(counter))).await.into_iter().collect();
        }
        counters.iter().for_each(|counter| self.local.memory.reset(counter));
        Ok(())
    }

    /// Runs for ever: sweeps expired counters, renews slots, watches Redis and writes back to it.
    pub(crate) async fn maintain(self) {
        let sweeping = self.local.memory.keep_sweeping();
        match &self.redis {
            Some(redis) => join3(sweeping, redis.maintain(), redis.keep_writing_back()).await.0,
            None => {
                let saving = OptionFuture::from(self.state.as_ref().map(|state| state.start_when_needed()));
                join3(sweeping, keep_the_date(), saving).await.0
            }
        }
    }

    /// Takes in what other processes have saved to the state folder since it was read. A failure is logged.
    pub(crate) async fn catch_up(&self) {
        OptionFuture::from(self.state.as_ref().map(|state| state.save())).await;
    }

    /// Saves what is left to save, and returns false if that fails. Nothing may be charged afterwards.
    pub(crate) async fn close(&self) -> bool {
        OptionFuture::from(self.state.as_ref().map(|state| state.close())).await.unwrap_or(true)
    }

    pub(crate) fn health(&self) -> Health {
        let state = self.state.as_ref().and_then(|state| state.health());
        match &self.redis {
            Some(redis) => redis.health(),
            None => Health { counters: self.local.memory.len(), state, ..Health::default() },
        }
    }

    pub(crate) fn has_redis(&self) -> bool {
        self.redis.is_some()
    }
}
