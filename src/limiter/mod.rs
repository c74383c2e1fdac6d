//! The proxy's request and byte quotas, for use in another program.
//!
//! ```
//! use std::time::Duration;
//!
//! use bytegate::limiter::{Bucket, Cost, Limiter, Outcome};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), bytegate::limiter::Error> {
//! let limiter = Limiter::builder().build()?;
//! let uploads = Bucket::new("uploads", Duration::from_secs(3600)).requests(100).bytes(5_000_000);
//!
//! let first = limiter.charge(&uploads, "jwt:42", Cost::upload(4_000_000)).await?;
//! assert_eq!(first.outcome, Outcome::Admitted);
//! assert_eq!(first.bytes_left, Some(1_000_000));
//!
//! let second = limiter.charge(&uploads, "jwt:42", Cost::upload(2_000_000)).await?;
//! assert!(matches!(second.outcome, Outcome::RetryAfter(_)));
//! # Ok(())
//! # }
//! ```

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use tokio::task::JoinHandle;

pub use crate::ledger::OnFailure;
use crate::ledger::{Charge, CounterStatus, Ledger, LedgerError, LedgerSettings, RedisSettings, Settlement, Topology};
pub use crate::quota::Algorithm;
use crate::quota::{Amounts, Counter, CounterKey, Kind, Limits, MAX_AMOUNT, MAX_PERIOD, Micros, Verdict};

/// Why there is no decision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting, a bucket or a client's name cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// Redis did not answer. A charge fails this way only under [`OnFailure::Deny`].
    #[error("Redis is unavailable")]
    Unavailable,
    /// The client is new, the table in memory is full, and no counter in it can be evicted.
    #[error("the table of counters is full")]
    Full,
}

fn public(error: LedgerError) -> Error {
    match error {
        LedgerError::Unavailable => Error::Unavailable,
        LedgerError::Full => Error::Full,
        LedgerError::Settings(cause) => Error::Invalid(cause),
    }
}

fn require(holds: bool, rule: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(rule.to_owned())) }
}

/// What each client may spend per interval. Counters go by the bucket's name, so they outlive a change of limits.
#[derive(Clone, Debug)]
#[must_use]
pub struct Bucket {
    name: CompactString,
    limits: Limits,
}

impl Bucket {
    /// A window that limits nothing yet. The interval is from 1 ms to ten years.
    pub fn new(name: &str, interval: Duration) -> Self {
        let period = Micros::try_from(interval.as_micros()).unwrap_or(Micros::MAX);
        Self { name: name.into(), limits: Limits::new(period, Algorithm::Window) }
    }

    /// Requests per interval, from 1 to 2^53 - 1.
    pub fn requests(mut self, limit: u64) -> Self {
        self.limits.quota.requests = Some(limit);
        self
    }

    /// Bytes per interval, from 1 to 2^53 - 1.
    pub fn bytes(mut self, limit: u64) -> Self {
        self.limits.quota.upload = Some(limit);
        self
    }

    /// How the quotas come back.
    pub fn algorithm(mut self, algorithm: Algorithm) -> Self {
        self.limits.algorithm = algorithm;
        self
    }

    fn counter(&self, client: &str) -> Result<Counter, Error> {
        let limits = self.limits;
        let mut quotas = Kind::ALL.into_iter().filter_map(|kind| limits.quota[kind]);
        require(!self.name.is_empty(), "a bucket's name must not be empty")?;
        require((1000..=MAX_PERIOD).contains(&limits.period), "a bucket's interval must be from 1 ms to ten years")?;
        require(quotas.all(|quota| (1..=MAX_AMOUNT).contains(&quota)), "a limit must be from 1 to 2^53 - 1")?;
        require(client.len() <= 1024, "a client's name must be at most 1024 bytes")?;
        Ok(Counter { key: CounterKey::new(self.name.clone(), client), limits })
    }
}

/// What one action spends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost(Amounts);

impl Cost {
    /// Any mix of requests and bytes. A cost of zero only reads the quotas.
    pub fn new(requests: u64, bytes: u64) -> Self {
        Self(Amounts { requests, upload: bytes, download: 0 })
    }

    /// One request that carries `bytes`.
    pub fn upload(bytes: u64) -> Self {
        Self::new(1, bytes)
    }
}

/// Whether a cost fits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It fits.
    Admitted,
    /// It fits after this long, if nothing else is spent meanwhile.
    RetryAfter(Duration),
    /// It is larger than a whole quota.
    TooLarge,
}

/// An outcome, and the client's quotas after it.
#[derive(Debug)]
#[must_use]
#[non_exhaustive]
pub struct Decision {
    /// Whether the cost fits.
    pub outcome: Outcome,
    /// `None` if requests are not limited.
    pub requests_left: Option<u64>,
    /// `None` if bytes are not limited.
    pub bytes_left: Option<u64>,
    counter: Counter,
    status: CounterStatus,
    charged: Amounts,
}

impl Decision {
    fn new(counter: Counter, status: CounterStatus, spent_if_admitted: Amounts) -> Self {
        let (outcome, charged) = match status.verdict {
            Verdict::Admit { .. } => (Outcome::Admitted, spent_if_admitted),
            Verdict::NotYet { wait, .. } => (Outcome::RetryAfter(Duration::from_micros(wait)), Amounts::default()),
            // No slot is ever asked for, so nothing is busy.
            Verdict::Never { .. } | Verdict::Busy => (Outcome::TooLarge, Amounts::default()),
        };
        let left = |kind| status.usage.remaining(&counter.limits, kind, status.now);
        Self { outcome, requests_left: left(Kind::Requests), bytes_left: left(Kind::Upload), counter, status, charged }
    }
}

/// Where in Redis the counters live, as in the `[redis]` table of the configuration.
#[derive(Clone, Debug)]
#[must_use]
pub struct Redis(RedisSettings);

impl Redis {
    /// One server: `redis://`, `rediss://` or `unix://`.
    pub fn server(url: impl Into<String>) -> Self {
        Self::with(Topology::Single(url.into()))
    }

    /// Redis Cluster, found through any of these nodes.
    pub fn cluster(urls: impl IntoIterator<Item: Into<String>>) -> Self {
        Self::with(Topology::Cluster(urls.into_iter().map(Into::into).collect()))
    }

    /// Independent servers, each holding a share of the clients.
    pub fn shards(urls: impl IntoIterator<Item: Into<String>>) -> Self {
        Self::with(Topology::Shards(urls.into_iter().map(Into::into).collect()))
    }

    /// The primary that these sentinels call `master`.
    pub fn sentinel(urls: impl IntoIterator<Item: Into<String>>, master: impl Into<String>) -> Self {
        Self::with(Topology::Sentinel { nodes: urls.into_iter().map(Into::into).collect(), master: master.into() })
    }

    fn with(topology: Topology) -> Self {
        Self(RedisSettings::new(topology))
    }

    /// The start of every key; `bytegate` by default.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self(RedisSettings { prefix: prefix.into(), ..self.0 })
    }

    /// How long a call may take; 250 ms by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(RedisSettings { timeout, ..self.0 })
    }

    /// What happens to a charge that Redis does not answer.
    pub fn on_failure(self, on_failure: OnFailure) -> Self {
        Self(RedisSettings { on_failure, ..self.0 })
    }

    /// Certificates to trust for `rediss://`, in place of the system's.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self(RedisSettings { ca_pem: Some(pem.into()), ..self.0 })
    }
}

/// Sets up a [`Limiter`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder(LedgerSettings);

impl Builder {
    /// The most counters kept in memory; two million by default.
    pub fn max_counters(self, max_counters: usize) -> Self {
        Self(LedgerSettings { max_counters, ..self.0 })
    }

    /// Keeps the counters in Redis, shared with every program that uses the same servers and prefix.
    pub fn redis(self, redis: Redis) -> Self {
        Self(LedgerSettings { redis: Some(redis.0), ..self.0 })
    }

    /// Starts a background task on the current Tokio runtime, which needs its timer and, for Redis,
    /// its I/O driver. Does not wait for Redis.
    pub fn build(self) -> Result<Limiter, Error> {
        require(self.0.max_counters > 0, "max_counters must be at least 1")?;
        require(self.0.redis.as_ref().is_none_or(|redis| !redis.timeout.is_zero()), "the timeout must be above zero")?;
        let runtime = tokio::runtime::Handle::try_current()
            .map_err(|_| Error::Invalid("a Limiter must be built inside a Tokio runtime".into()))?;
        let ledger = Ledger::new(&self.0).map_err(public)?;
        Ok(Limiter { _upkeep: Arc::new(Upkeep(runtime.spawn(ledger.clone().maintain()))), ledger })
    }
}

/// Ends the background task with the last clone of a limiter.
struct Upkeep(JoinHandle<()>);

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Exact quotas per bucket and client. Clones share their counters.
#[derive(Clone)]
pub struct Limiter {
    ledger: Ledger,
    _upkeep: Arc<Upkeep>,
}

impl std::fmt::Debug for Limiter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Limiter").finish_non_exhaustive()
    }
}

impl Limiter {
    /// By default the counters live in this process.
    pub fn builder() -> Builder {
        Builder(LedgerSettings::default())
    }

    /// Spends all of `cost` if it fits, and nothing otherwise. With Redis, a future that is dropped
    /// early may have spent it.
    pub async fn charge(&self, bucket: &Bucket, client: &str, cost: Cost) -> Result<Decision, Error> {
        let counter = bucket.counter(client)?;
        let decision = self.ledger.charge(&[Charge { counter: &counter, cost: cost.0, slot: false }]).await;
        Ok(Decision::new(counter, decision.map_err(public)?.statuses[0], cost.0))
    }

    /// Says whether `cost` would fit, and spends nothing.
    pub async fn check(&self, bucket: &Bucket, client: &str, cost: Cost) -> Result<Decision, Error> {
        let counter = bucket.counter(client)?;
        let decision = self.ledger.dry_run(&[Charge { counter: &counter, cost: cost.0, slot: false }]).await;
        Ok(Decision::new(counter, decision.map_err(public)?.statuses[0], Amounts::default()))
    }

    /// Gives back up to `cost` of what `decision` spent, if the interval that paid is not over.
    /// What Redis was charged cannot be given back while it is unavailable.
    pub async fn refund(&self, decision: Decision, cost: Cost) {
        let Decision { counter, status, charged, .. } = decision;
        let refund = Amounts::from_fn(|kind| cost.0[kind].min(charged[kind]));
        let (backend, receipts) = (status.backend, status.receipts(&counter.limits, charged));
        self.ledger.settle(&[Settlement { counter: &counter, backend, refund, receipts, slot: None }]).await;
    }

    /// Gives `client` its whole quotas in `bucket` back.
    pub async fn reset(&self, bucket: &Bucket, client: &str) -> Result<(), Error> {
        self.ledger.reset(&[bucket.counter(client)?]).await.map_err(public)
    }
}

/// Runs the manual's example and the one in `examples/` with the documentation tests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
#[doc = concat!("```\n", include_str!("../../examples/limiter.rs"), "```")]
mod examples {}

#[cfg(test)]
mod tests;
