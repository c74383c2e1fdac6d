//! How many connections are open: in all, from each client, and on each worker.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::policy::Peer;
use crate::proxy::ResourceLimits;

/// How many connections beyond the limits are kept open long enough to be sent a refusal.
const MOST_OVER_LIMIT: usize = 512;
const TOO_MANY_FROM_CLIENT: &str = "You have too many connections open";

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
    /// The reason for refusing the connection, if it exceeds a limit.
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
            (from_client >= limits.connections_per_client).then_some(TOO_MANY_FROM_CLIENT)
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

impl Counts {
    fn release(&mut self, client: Option<IpAddr>) {
        if let Some(Entry::Occupied(mut open)) = client.map(|client| self.by_client.entry(client)) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }
}

impl ConnectionPermit {
    /// Counts the connection against the `peer` that its PROXY header names. False if that is one too many, and
    /// there is no room even to refuse it.
    pub(super) fn pass_to(&mut self, peer: &Peer, limits: &ResourceLimits) -> bool {
        let mut counts = self.limiter.0.lock();
        // A reload may have made the proxy a trusted one since it was accepted.
        counts.release(self.client.take());
        if peer.trusted || self.over_limit.is_some() {
            return true;
        }
        let from_client = counts.by_client.get(&peer.network).copied().unwrap_or(0);
        if from_client < limits.connections_per_client {
            counts.by_client.insert(peer.network, from_client + 1);
            self.client = Some(peer.network);
        } else if counts.over_limit < MOST_OVER_LIMIT {
            counts.admitted -= 1;
            counts.over_limit += 1;
            self.over_limit = Some(TOO_MANY_FROM_CLIENT);
        } else {
            return false;
        }
        true
    }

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
        counts.release(self.client);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permits_that_are_passed_on_count_against_their_client_and_are_all_given_back() {
        let toml = "client.trusted_proxies = ['10.0.0.1']\nroutes = [{ path = '/*', buckets = [] }]";
        let policy = crate::Config::parse(toml, "".as_ref()).unwrap().proxy.policy;
        let (proxy, client) = (policy.peer([10, 0, 0, 1].into()), policy.peer([192, 0, 2, 1].into()));
        let limits = ResourceLimits { connections_per_client: 1, ..ResourceLimits::default() };
        let limiter = ConnectionLimiter::new(1);
        let pass_to = |peer| {
            let mut permit = limiter.acquire(&proxy, &limits).unwrap();
            permit.pass_to(peer, &limits).then_some(permit)
        };

        let permits: Vec<_> = (0..MOST_OVER_LIMIT + 9).filter_map(|_| pass_to(&client)).collect();
        let admitted = permits.iter().filter(|permit| permit.over_limit.is_none()).count();
        assert_eq!((admitted, permits.len()), (1, 1 + MOST_OVER_LIMIT));
        assert!([pass_to(&proxy), pass_to(&proxy)].into_iter().all(|permit| permit.unwrap().over_limit.is_none()));
        drop(permits);
        let counts = limiter.0.lock();
        assert_eq!((counts.admitted, counts.over_limit, counts.by_client.len(), counts.by_worker[0]), (0, 0, 0, 0));
    }
}
