//! Idle connections to one storage: a worker's, which any client may get, or one client connection's own.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use http::HeaderValue;
use tokio::time::Instant;

use super::connection::Connection;
use crate::storage::HttpTarget;

/// S3 and Node close idle connections after about five seconds. Closing first avoids reusing one as it closes.
const IDLE_TIME: Duration = Duration::from_secs(3);
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
const MOST_IDLE: usize = 1024;

#[derive(Default)]
pub(super) struct Pool {
    /// Oldest first, each with the time it expires. The newest is reused, so a surplus ages out.
    idle: RefCell<VecDeque<(Box<Connection>, Instant)>>,
    /// Its connections hold a login, so they are kept for as long as their client stays.
    pinned: bool,
    /// When a request last asked for a pinned connection. With several nodes, the client stays with the latest used.
    last_used: Cell<Option<Instant>>,
    sweeping: Cell<bool>,
}

impl Pool {
    pub(super) fn take(&self) -> Option<Box<Connection>> {
        let mut idle = self.idle.borrow_mut();
        std::iter::from_fn(|| idle.pop_back())
            .find_map(|(mut connection, _)| connection.is_quiet().then_some(connection))
    }

    pub(super) fn take_pinned(&self) -> Option<Box<Connection>> {
        self.last_used.set(Some(Instant::now()));
        self.take()
    }

    pub(super) fn put(self: Rc<Self>, mut connection: Box<Connection>) {
        let now = Instant::now();
        let retired = !self.pinned && connection.retire_at.is_some_and(|at| now >= at);
        let mut idle = self.idle.borrow_mut();
        if idle.len() < MOST_IDLE && !retired && connection.rest() {
            idle.push_back((connection, now + IDLE_TIME));
            if !self.pinned && !self.sweeping.replace(true) {
                tokio::task::spawn_local(sweep(Rc::downgrade(&self)));
            }
        }
    }
}

/// Closes connections that have expired or that storage has closed, until none is left.
async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        let next_sweep = Instant::now() + SWEEP_INTERVAL;
        let mut idle = pool.idle.borrow_mut();
        idle.retain_mut(|(connection, expires)| *expires > next_sweep && connection.is_quiet());
        if idle.is_empty() {
            pool.sweeping.set(false);
            return;
        }
    }
}

/// The storage connections that one client connection has logged in on, and that nobody else may get.
/// They close when this is dropped.
#[derive(Default)]
pub(crate) struct PinnedPools(RefCell<Vec<(HttpTarget, Rc<Pool>)>>);

pub(crate) struct PinnedPool(pub(super) Rc<Pool>);

impl PinnedPool {
    pub(super) fn last_used(&self) -> Option<Instant> {
        self.0.last_used.get()
    }
}

impl PinnedPools {
    /// The client's own pool towards `target`, if it has logged in there or now `logs_in`.
    pub(crate) fn get(&self, target: &HttpTarget, logs_in: bool) -> Option<PinnedPool> {
        let mut pools = self.0.borrow_mut();
        if logs_in && !pools.iter().any(|(known, _)| known == target) {
            pools.push((target.clone(), Rc::new(Pool { pinned: true, ..Pool::default() })));
        }
        pools.iter().find(|(known, _)| known == target).map(|(_, pool)| PinnedPool(pool.clone()))
    }
}

/// Whether a credential or a challenge uses a scheme that authenticates the connection: the server then treats every
/// request on it as the same user's (RFC 4559).
pub(crate) fn logs_connection_in(value: &HeaderValue) -> bool {
    let value = value.as_bytes().trim_ascii_start();
    let starts_with =
        |scheme: &str| value.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()));
    ["ntlm", "nego", "kerberos"].into_iter().any(starts_with)
}
