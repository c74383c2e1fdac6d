//! Where counters live, as the configuration chose it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LedgerSettings {
    /// The most counters this process keeps in memory.
    pub max_counters: usize,
    pub redis: Option<RedisSettings>,
    /// The folder in which a server without Redis saves its counters.
    pub state: Option<PathBuf>,
}

impl Default for LedgerSettings {
    fn default() -> Self {
        Self { max_counters: 2_000_000, redis: None, state: None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RedisSettings {
    pub topology: Topology,
    pub prefix: String,
    /// For one call, including connecting and redirections.
    pub timeout: Duration,
    pub on_failure: OnFailure,
    /// Roots for `rediss://`; `None` trusts the system's.
    pub ca_pem: Option<Vec<u8>>,
}

impl RedisSettings {
    /// The defaults, for these servers.
    pub(crate) fn new(topology: Topology) -> Self {
        let timeout = Duration::from_millis(250);
        Self { topology, prefix: "bytegate".into(), timeout, on_failure: OnFailure::default(), ca_pem: None }
    }
}

/// The servers, as URLs.
#[derive(Clone, PartialEq)]
pub(crate) enum Topology {
    Single(String),
    Cluster(Vec<String>),
    Shards(Vec<String>),
    Sentinel { nodes: Vec<String>, master: String },
}

/// Leaves the URLs out: they hold passwords.
impl fmt::Debug for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Single(_) => write!(f, "Single"),
            Self::Cluster(urls) => write!(f, "Cluster({} seeds)", urls.len()),
            Self::Shards(urls) => write!(f, "Shards({})", urls.len()),
            Self::Sentinel { nodes, master } => write!(f, "Sentinel({} nodes, {master:?})", nodes.len()),
        }
    }
}

/// What happens to a charge that Redis does not answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// Go on counting in this process, from the last state it saw in Redis.
    #[default]
    Local,
    /// Admit without counting.
    Allow,
    /// Fail the charge.
    Deny,
}

/// Told about every call made to Redis on behalf of a request.
pub(crate) trait RedisObserver: Send + Sync {
    fn redis_call(&self, latency: Duration, succeeded: bool);
}
