//! A worker's client for a list of nodes: it sends a request to one after another, for as long as that is safe.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use http::header::HOST;
use http::request::Parts;
use smallvec::SmallVec;

use super::check::check;
use super::set::{Attempt, Check, NodeSet};
use crate::storage::HttpTarget;
use crate::storage::http::exchange::Exchange;
use crate::storage::http::pool::{PinnedPool, PinnedPools};
use crate::storage::http::{BodySource, ExchangeError, HttpStorage, Outcome, Request, RequestHead, Unsent};

pub(crate) struct NodeClient {
    set: Arc<NodeSet>,
    /// In the order of the set's nodes.
    storages: Vec<Rc<HttpStorage>>,
    /// False if any node uses TLS, because a body that is already set up for splicing could not fail over to it.
    may_splice: bool,
}

/// A request that is ready but for the fields that name its node.
pub(crate) struct NodeRequest {
    request: Request,
    /// How much of the head is the same for every node.
    common: usize,
    needs_host: bool,
    /// One for each node, if the client logs in its connections.
    pinned: Vec<PinnedPool>,
}

impl NodeClient {
    pub(crate) fn new(set: Arc<NodeSet>, connect_timeout: Duration) -> Self {
        let storages = set.targets.iter().map(|target| Rc::new(HttpStorage::new(target.clone(), connect_timeout)));
        let may_splice = !set.targets.iter().any(HttpTarget::is_secure);
        Self { storages: storages.collect(), may_splice, set }
    }

    pub(crate) fn target(&self, node: usize) -> &HttpTarget {
        self.storages[node].target()
    }

    /// Like [`HttpStorage::prepare`]. `pinned` is the client's own pools, and `logs_in` is true if this request
    /// authenticates its connection.
    pub(crate) fn prepare(
        &self,
        head: &mut Parts,
        length: Option<u64>,
        (pinned, logs_in): (&PinnedPools, bool),
        response_timeout: Duration,
        add_fields: impl FnOnce(&mut RequestHead),
    ) -> NodeRequest {
        let rewrite_host = self.set.targets.first().rewrite_host;
        let needs_host = rewrite_host || !head.headers.contains_key(HOST);
        let mut encoded = RequestHead::with_host(head, length, None, rewrite_host);
        add_fields(&mut encoded);
        let common = encoded.size();
        let mut exchange = Exchange::new(head, encoded, length, response_timeout);
        exchange.may_splice = self.may_splice;
        let logs_in = logs_in || self.set.targets.iter().any(|target| pinned.get(target, false).is_some());
        let pinned = self.set.targets.iter().map_while(|target| pinned.get(target, logs_in)).collect();
        NodeRequest { request: Request { exchange, pinned: None, has_next_node: true }, common, needs_host, pinned }
    }

    /// Like [`HttpStorage::send`], and also returns the index of the last node tried. `fields` gives each node's
    /// headers.
    pub(crate) async fn send<S: BodySource>(
        &self,
        NodeRequest { request, common, needs_host, pinned }: &mut NodeRequest,
        source: &mut S,
        mut fields: impl FnMut(&HttpTarget) -> HeaderMap,
    ) -> (usize, Outcome<S::Error>) {
        let last_uses = pinned.iter().enumerate().filter_map(|(index, pool)| Some((pool.last_used()?, index)));
        let home = last_uses.max().map(|(_, index)| index);
        let mut tried = SmallVec::<[usize; 4]>::new();
        let mut starved = false;
        let mut attempt = self.choose(&tried, home).expect("a list of nodes is not empty");
        loop {
            let (index, storage) = (attempt.index, &self.storages[attempt.index]);
            tried.push(index);
            let own = fields(storage.target());
            let host = needs_host.then(|| ("host", &storage.target().authority));
            let own = own.iter().map(|(name, value)| (name.as_str(), value)).chain(host);
            request.exchange.sender.replace_last_fields(*common, own);
            request.pinned = pinned.get(index).map(|pool| pool.0.clone());
            request.has_next_node = tried.len() < self.storages.len();

            let mut outcome = storage.send(request, source).await;
            // Starvation carries over, or a client could stall every live node and be refunded because the last is
            // dead.
            starved |= outcome.starved;
            outcome.starved |= starved && outcome.unsent.is_some();
            let now = Instant::now();
            match (&mut outcome.result, outcome.unsent) {
                (Ok(response), _) => {
                    attempt.record_answer(response.status().is_server_error(), now);
                    response.body_mut().hold(attempt);
                    return (index, outcome);
                }
                (Err(ExchangeError::Body(_)), _) => attempt.record_cut(),
                (Err(ExchangeError::Storage(error)), Some(Unsent::NoConnection)) => {
                    attempt.record_unreachable(error, now)
                }
                (Err(ExchangeError::Storage(error)), _) => attempt.fail(error.fault(), now),
            }
            match outcome.unsent.and_then(|_| self.choose(&tried, home)) {
                Some(next) => attempt = next,
                None => return (index, outcome),
            }
        }
    }

    /// Picks the next node. Also starts the health checks that are due, which the request does not wait for.
    fn choose(&self, tried: &[usize], home: Option<usize>) -> Option<Attempt> {
        let mut due = Vec::new();
        let attempt = self.set.choose(tried, home, Instant::now(), |check| due.push(check));
        for Check { index, state, seen } in due {
            let (node, storage) = (self.set.nodes[index].clone(), self.storages[index].clone());
            tokio::task::spawn_local(async move {
                let result = check(&storage, state).await;
                node.record_check(result, seen, Instant::now());
            });
        }
        attempt
    }
}
