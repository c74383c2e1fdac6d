//! How many connections are open: in all, from each client, and on each worker.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::policy::Peer;
use crate::proxy::ResourceLimits;

/// How many connections beyond the limits are kept long enough to be told so.
const MOST_OVER_LIMIT: usize = 512;

pub(super) struct ConnectionLimiter(Mutex<Counts>);

struct Counts {
    admitted: usize,
    over_limit: usize,
    lingering: usize,
    by_client: HashMap<IpAddr, usize>,
    by_worker: Vec<usize>,
    last_worker: usize,
}

/// One connection's place in the counts, given up on drop.
pub(super) struct ConnectionPermit {
    pub worker: usize,
    /// Why the connection is only to be refused, if it is.
    pub over_limit: Option<&'static str>,
    client: Option<IpAddr>,
    lingering: bool,
    limiter: Arc<ConnectionLimiter>,
}

impl ConnectionLimiter {
    pub(super) fn new(workers: usize) -> Arc<Self> {
        let (by_client, by_worker) = (HashMap::new(), vec![0; workers]);
        Arc::new(Self(Mutex::new(Counts {
            admitted: 0,
            over_limit: 0,
            lingering: 0,
            by_client,
            by_worker,
            last_worker: 0,
        })))
    }

    /// Places a connection on the least busy worker. `None` if there is no room even to refuse it.
    pub(super) fn acquire(self: &Arc<Self>, peer: &Peer, limits: &ResourceLimits) -> Option<ConnectionPermit> {
        let mut counts = self.0.lock();
        // A trusted proxy speaks for many clients.
        let client = (!peer.trusted).then_some(peer.network);
        let from_client = client.and_then(|client| counts.by_client.get(&client).copied()).unwrap_or(0);
        let over_limit = if counts.admitted >= limits.connections {
            Some("The server has too many connections open")
        } else {
            (from_client >= limits.connections_per_client).then_some("You have too many connections open")
        };
        let client = client.filter(|_| over_limit.is_none());
        match over_limit {
            Some(_) if counts.over_limit >= MOST_OVER_LIMIT => return None,
            Some(_) => counts.over_limit += 1,
            None => counts.admitted += 1,
        }
        if let Some(client) = client {
            counts.by_client.insert(client, from_client + 1);
        }
        let workers = counts.by_worker.len();
        let in_turn = (1..=workers).map(|step| (counts.last_worker + step) % workers);
        let worker = in_turn.min_by_key(|&worker| counts.by_worker[worker]).unwrap_or(0);
        counts.by_worker[worker] += 1;
        counts.last_worker = worker;
        Some(ConnectionPermit { worker, over_limit, client, lingering: false, limiter: self.clone() })
    }
}

impl ConnectionPermit {
    /// Whether there is room among the `most` connections that may linger.
    pub(super) fn start_lingering(&mut self, most: usize) -> bool {
        let mut counts = self.limiter.0.lock();
        self.lingering = counts.lingering < most;
        counts.lingering += usize::from(self.lingering);
        self.lingering
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let counts = &mut *self.limiter.0.lock();
        *(if self.over_limit.is_some() { &mut counts.over_limit } else { &mut counts.admitted }) -= 1;
        counts.lingering -= usize::from(self.lingering);
        counts.by_worker[self.worker] -= 1;
        if let Some(Entry::Occupied(mut open)) = self.client.map(|client| counts.by_client.entry(client)) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }
}
