//! What the Redis ledger does between requests: probes, surveys, following failovers, renewing slots.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, join4};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::Redis;
use super::keys::Key;
use super::node::Node;
use crate::ledger::Slot;

const PAUSE_WHILE_UP: Duration = Duration::from_secs(1);
const PAUSE_WHILE_DOWN: Duration = Duration::from_millis(250);
/// No request waits for a background survey, so it may take longer than `redis.timeout`.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(10);
/// A quarter of the lease in `counter.lua`, so a slot survives two missed renewals.
const RENEWAL_PAUSE: Duration = Duration::from_secs(3);
const RENEWALS_AT_ONCE: usize = 128;
/// Enough numbers for their keys to fall in every cluster slot.
const PROBE_KEYS: u32 = 110_000;

impl Redis {
    pub(in crate::ledger) async fn maintain(&self) {
        let probing = async {
            self.client.router.discovered().await;
            loop {
                self.probe_all().await;
                self.pause().await;
            }
        };
        let discovering = async {
            loop {
                self.pause().await;
                self.client.router.discover().await;
            }
        };
        let surveying = async {
            let router = &self.client.router;
            router.discovered().await;
            loop {
                join_all(router.nodes().iter().map(|node| router.survey(node, SURVEY_TIMEOUT))).await;
                sleep(PAUSE_WHILE_DOWN).await;
            }
        };
        let renewing = async {
            loop {
                sleep(RENEWAL_PAUSE).await;
                self.renew_slots().await;
            }
        };
        join4(probing, discovering, surveying, renewing).await;
    }

    /// A long pause, cut short as soon as a server is down.
    async fn pause(&self) {
        for _ in 0..PAUSE_WHILE_UP.as_millis() / PAUSE_WHILE_DOWN.as_millis() {
            sleep(PAUSE_WHILE_DOWN).await;
            if self.client.router.health().0 > 0 {
                return;
            }
        }
    }

    pub(in crate::ledger) async fn probe_all(&self) {
        join_all(self.client.router.nodes().iter().map(|node| self.probe(node))).await;
    }

    async fn probe(&self, node: &Arc<Node>) {
        let Some(key) = self.key_on(node) else { return };
        let call = self.shared.scripts.probe(&key);
        let seen = node.breaker.state();
        if seen.is_down() {
            // Each probe of a server that is down connects afresh: the address may lead elsewhere by now.
            let fresh = self.client.with_own_connections();
            let mut result = fresh.probe(node, &call).await;
            let failed_key = node.failed_key.lock().clone();
            if let Some(key) = failed_key.filter(|key| result.is_ok() && self.is_on(key, node)) {
                result = fresh.probe(node, &self.shared.scripts.probe(&key)).await;
            }
            match result {
                Ok(()) => {
                    *node.next_survey.lock() = None;
                    node.breaker.succeeded(seen);
                    self.shared.recovered.notify_one();
                }
                Err(failure) => node.breaker.failed(seen, &failure),
            }
        } else if self.client.probe(node, &call).await.is_err()
            // No request has failed yet, so one slow or lost probe is not worth an outage.
            && let Err(failure) = self.client.with_own_connections().probe(node, &call).await
        {
            node.failed(seen, &key, &failure);
        }
    }

    fn key_on(&self, node: &Arc<Node>) -> Option<Key> {
        let candidates = if self.client.router.serves_keys(node) { PROBE_KEYS } else { 0 };
        (0..candidates).map(|number| self.shared.namespace.probe(number)).find(|key| self.is_on(key, node))
    }

    fn is_on(&self, key: &Key, node: &Arc<Node>) -> bool {
        self.client.router.node(key).is_some_and(|home| Arc::ptr_eq(&home, node))
    }

    pub(in crate::ledger) async fn renew_slots(&self) {
        let mut by_key: HashMap<Key, Vec<Slot>> = HashMap::new();
        for (slot, held) in self.shared.slots.lock().iter() {
            by_key.entry(held.key.clone()).or_default().push(*slot);
        }
        let renew = |(key, slots): (Key, Vec<Slot>)| async move {
            // A failure has opened the breaker, and the next round tries again.
            drop(self.client.run(&self.shared.scripts.renew(&key, &slots)).await);
        };
        stream::iter(by_key).for_each_concurrent(RENEWALS_AT_ONCE, renew).await;
    }
}
