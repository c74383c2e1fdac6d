//! One Redis server, its breaker, and a worker's connections to such servers.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use redis::RedisResult;
use redis::aio::MultiplexedConnection;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::endpoint::{Endpoint, OpenConnection};
use super::error::Failure;
use super::keys::Key;
use crate::ledger::unix_now;
use crate::quota::Micros;

/// Whether a server is worth calling. Failed calls open it, and only a probe closes it.
pub(super) struct Breaker {
    name: String,
    /// Counts changes of state, so it is odd while the server is down.
    changes: AtomicU64,
    /// The advice that was logged in this outage.
    advised: Mutex<Option<&'static str>>,
}

impl Breaker {
    pub(super) fn new(name: String) -> Self {
        Self { name, changes: AtomicU64::new(0), advised: Mutex::default() }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn state(&self) -> BreakerState {
        BreakerState(self.changes.load(Ordering::Relaxed))
    }

    /// Opens the breaker. `seen` is its state from before the failed call, so a late failure cannot undo a recovery.
    pub(super) fn failed(&self, seen: BreakerState, cause: &Failure) {
        let advice = cause.advice();
        let mut advised = self.advised.lock();
        if !seen.is_down() && self.leave(seen) {
            *advised = advice;
            let advice = advice.map(|advice| format!("; {advice}")).unwrap_or_default();
            tracing::warn!("Redis at {} is unavailable, on_failure applies: {cause}{advice}", self.name);
        } else if let Some(advice) = advice.filter(|_| seen == self.state() && advised.is_none()) {
            // The outage began for another reason, such as a server that had not started yet.
            *advised = Some(advice);
            tracing::warn!("Redis at {} answers but cannot be used: {cause}; {advice}", self.name);
        }
    }

    pub(super) fn succeeded(&self, seen: BreakerState) {
        if seen.is_down() && self.leave(seen) {
            tracing::info!("Redis at {} has recovered", self.name);
        }
    }

    fn leave(&self, seen: BreakerState) -> bool {
        self.changes.compare_exchange(seen.0, seen.0 + 1, Ordering::Relaxed, Ordering::Relaxed).is_ok()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct BreakerState(u64);

impl BreakerState {
    pub(super) fn is_down(self) -> bool {
        self.0 % 2 == 1
    }
}

/// Which keys one script may be given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grouping {
    /// Only calls on the same key share a script. Safe for any server or proxy, so assumed until a survey finds more.
    ByKey,
    ByTag,
    Any,
}

pub(super) struct Node {
    pub endpoint: Endpoint,
    pub breaker: Breaker,
    /// The key of the call that opened the breaker. A probe must succeed for it too: behind a proxy, or under an
    /// ACL, one key can work while another does not.
    pub failed_key: Mutex<Option<Key>>,
    /// When the next survey of this address is due; `None` means now.
    pub next_survey: Mutex<Option<Instant>>,
    /// The widest [`Grouping`] that the last survey allows.
    surveyed: AtomicU8,
    refused_mixed_tags: AtomicBool,
    /// The server's clock minus ours when its last reply was read, so never an overestimate. `i64::MIN` before any
    /// reply.
    clock_lead: AtomicI64,
}

impl Node {
    pub(super) fn new(endpoint: Endpoint) -> Arc<Self> {
        Arc::new(Self {
            breaker: Breaker::new(endpoint.to_string()),
            endpoint,
            failed_key: Mutex::default(),
            next_survey: Mutex::default(),
            surveyed: AtomicU8::new(Grouping::ByKey as u8),
            refused_mixed_tags: AtomicBool::new(false),
            clock_lead: AtomicI64::new(i64::MIN),
        })
    }

    pub(super) fn note_time(&self, time: Micros) {
        self.clock_lead.store(time.wrapping_sub(unix_now()).cast_signed(), Ordering::Relaxed);
    }

    /// A lower bound on the server's current time.
    pub(super) fn time(&self) -> Option<Micros> {
        unix_now().checked_add_signed(self.clock_lead.load(Ordering::Relaxed))
    }

    /// Opens the breaker, after a call for `key` that began in the state `seen`.
    pub(super) fn failed(&self, seen: BreakerState, key: &Key, cause: &Failure) {
        if !seen.is_down() && seen == self.breaker.state() {
            *self.failed_key.lock() = Some(key.clone());
        }
        self.breaker.failed(seen, cause);
    }

    pub(super) fn grouping(&self) -> Grouping {
        match self.surveyed.load(Ordering::Relaxed) {
            any if any == Grouping::Any as u8 && !self.refused_mixed_tags.load(Ordering::Relaxed) => Grouping::Any,
            by_key if by_key == Grouping::ByKey as u8 => Grouping::ByKey,
            _ => Grouping::ByTag,
        }
    }

    pub(super) fn set_grouping(&self, grouping: Grouping) {
        self.surveyed.store(grouping as u8, Ordering::Relaxed);
    }

    /// Stops mixing hash tags in one script for good, since a survey cannot detect a cluster that hides `INFO` or poses
    /// as one server.
    pub(super) fn note_cross_slot_refusal(&self) {
        self.refused_mixed_tags.store(true, Ordering::Relaxed);
    }
}

/// One connection to each server in use, opened on demand.
#[derive(Default)]
pub(super) struct Connections(Mutex<Vec<Held>>);

struct Held {
    node: Weak<Node>,
    /// A connection from before an outage may lead to a silent or demoted server.
    opened_in: BreakerState,
    open: Arc<OnceCell<OpenConnection>>,
}

/// Keeps a connection open for the length of a call, even if it is replaced meanwhile.
pub(super) struct Lease {
    pub connection: MultiplexedConnection,
    _open: Arc<OnceCell<OpenConnection>>,
}

impl Connections {
    pub(super) async fn lease(&self, node: &Arc<Node>) -> RedisResult<Lease> {
        let open = self.open(node);
        // Boxed, because a TLS handshake would make the future of every call kilobytes larger.
        let connection = open.get_or_try_init(|| Box::pin(node.endpoint.connect())).await?.connection();
        Ok(Lease { connection, _open: open })
    }

    fn open(&self, node: &Arc<Node>) -> Arc<OnceCell<OpenConnection>> {
        let state = node.breaker.state();
        let is_to_node = |held: &Held| held.node.as_ptr() == Arc::as_ptr(node);
        let mut all = self.0.lock();
        if let Some(held) = all.iter().find(|held| is_to_node(held))
            && held.opened_in == state
            && !held.open.get().is_some_and(OpenConnection::is_closed)
        {
            return held.open.clone();
        }
        all.retain(|held| !is_to_node(held) && held.node.strong_count() > 0);
        let open = Arc::default();
        all.push(Held { node: Arc::downgrade(node), opened_in: state, open: Arc::clone(&open) });
        open
    }
}
