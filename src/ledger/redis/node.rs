//! One Redis server, its breaker, and a worker's connections to such servers.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use redis::RedisResult;
use redis::aio::MultiplexedConnection;
use tokio::sync::OnceCell;

use super::endpoint::{Endpoint, OpenConnection};

/// Whether a server is worth calling. Failed calls open it, and only a probe closes it.
pub(super) struct Breaker {
    name: String,
    /// Counts changes of state, so it is odd while the server is down.
    changes: AtomicU64,
}

impl Breaker {
    pub(super) fn new(name: String) -> Self {
        Self { name, changes: AtomicU64::new(0) }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn state(&self) -> BreakerState {
        BreakerState(self.changes.load(Ordering::Relaxed))
    }

    /// `seen` is the state from before the failed call, so a straggler cannot undo a recovery.
    pub(super) fn failed(&self, seen: BreakerState, cause: &dyn Display) {
        if !seen.is_down() && self.leave(seen) {
            tracing::warn!("Redis at {} is unavailable, on_failure applies: {cause}", self.name);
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

pub(super) struct Node {
    pub endpoint: Endpoint,
    pub breaker: Breaker,
}

impl Node {
    pub(super) fn new(endpoint: Endpoint) -> Arc<Self> {
        Arc::new(Self { breaker: Breaker::new(endpoint.to_string()), endpoint })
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
