//! Which server holds a key, in each topology.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher, RandomState};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::RwLock;
use siphasher::sip::SipHasher13;
use tokio::sync::{Mutex, OnceCell};
use tokio::time::{Instant, timeout};

use super::discovery::{Discovery, Primary};
use super::endpoint::Endpoint;
use super::keys::{CLUSTER_SLOTS, Key, Namespace};
use super::node::{Breaker, Grouping, Node};
use super::survey::Surveyor;
use crate::ledger::{LedgerError, RedisSettings, Topology};

/// A cluster has no more primaries than slots.
const MAX_NODES: usize = 16_384;
const SURVEY_PAUSE: Duration = Duration::from_secs(300);
const SURVEY_RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Keys with the same place can be given to one script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Server(usize),
    ClusterSlot(u16),
    /// Behind a proxy: the proxy's index, and a hash of the tag or key by which it picks a server.
    Behind(usize, u64),
}

#[derive(Default)]
struct Layout {
    nodes: Vec<Arc<Node>>,
    /// Indices into `nodes`. Empty outside a cluster.
    slots: HashMap<u16, usize, foldhash::fast::RandomState>,
    /// The node in `url`, which is asked for every other slot until its cluster has listed them.
    seed: Option<usize>,
    /// The discovery reply that this layout was built from. Emptied when a redirection changes the layout.
    answer: Vec<(String, Option<RangeInclusive<u16>>)>,
}

impl Layout {
    /// Finds or adds the node, taking over the one in `earlier` so that its breaker carries on.
    fn index_of(&mut self, endpoint: Endpoint, earlier: &[Arc<Node>]) -> usize {
        let name = endpoint.to_string();
        let is_named = |node: &Arc<Node>| node.breaker.name() == name;
        self.nodes.iter().position(is_named).unwrap_or_else(|| {
            self.nodes.push(earlier.iter().find(|node| is_named(node)).cloned().unwrap_or_else(|| Node::new(endpoint)));
            self.nodes.len() - 1
        })
    }

    /// Rendezvous hashing: a new shard takes its share from each of the others, and no other key moves.
    fn shard(&self, key: &Key) -> usize {
        let score = |&index: &usize| {
            let mut hasher = SipHasher13::new();
            for part in [self.nodes[index].breaker.name(), "\n", key.tag()] {
                hasher.write(part.as_bytes());
            }
            hasher.finish()
        };
        if self.nodes.len() < 2 { 0 } else { (0..self.nodes.len()).max_by_key(score).unwrap_or(0) }
    }
}

pub(super) struct Router {
    layout: RwLock<Layout>,
    is_cluster: AtomicBool,
    /// The configuration names one server, which may turn out to be a node of a cluster.
    is_single: bool,
    is_sentinel: bool,
    discovery: Option<Mutex<Discovery>>,
    first_discovery: OnceCell<()>,
    /// Stands in for the primaries until any are known.
    undiscovered: Breaker,
    surveyor: Surveyor,
    first_survey: OnceCell<()>,
    hasher: RandomState,
    timeout: Duration,
}

impl Router {
    pub(super) fn new(settings: &RedisSettings) -> Result<Self, LedgerError> {
        let urls = match &settings.topology {
            Topology::Single(url) => std::slice::from_ref(url),
            Topology::Cluster(urls) | Topology::Shards(urls) | Topology::Sentinel { nodes: urls, .. } => urls,
        };
        if urls.is_empty() {
            return Err(LedgerError::Settings("the list of Redis servers is empty".into()));
        }
        let endpoints = Endpoint::configured(urls, settings.ca_pem.as_deref())?;
        let undiscovered = Breaker::new(endpoints.iter().map(Endpoint::to_string).collect::<Vec<_>>().join(", "));
        let mut layout = Layout::default();
        let discovery = match &settings.topology {
            Topology::Cluster(_) if endpoints.iter().any(|seed| seed.login.db() != 0) => {
                return Err(LedgerError::Settings("Redis Cluster has only database 0".into()));
            }
            Topology::Cluster(_) => Some(Discovery::cluster(endpoints)),
            Topology::Sentinel { master, .. } => Some(Discovery::sentinel(urls, endpoints, master)),
            Topology::Single(_) => {
                layout.seed = Some(layout.index_of(endpoints[0].clone(), &[]));
                Some(Discovery::cluster(endpoints))
            }
            Topology::Shards(_) => {
                for endpoint in endpoints {
                    layout.index_of(endpoint, &[]);
                }
                None
            }
        };
        Ok(Self {
            layout: RwLock::new(layout),
            is_cluster: matches!(settings.topology, Topology::Cluster(_)).into(),
            is_single: matches!(settings.topology, Topology::Single(_)),
            is_sentinel: matches!(settings.topology, Topology::Sentinel { .. }),
            discovery: discovery.map(Mutex::new),
            first_discovery: OnceCell::new(),
            undiscovered,
            surveyor: Surveyor::new(&Namespace::new(&settings.prefix)),
            first_survey: OnceCell::new(),
            hasher: RandomState::new(),
            timeout: settings.timeout,
        })
    }

    pub(super) fn place(&self, key: &Key) -> Place {
        if self.is_cluster() {
            return Place::ClusterSlot(key.cluster_slot());
        }
        let layout = self.layout.read();
        let index = layout.shard(key);
        // Sentinel names real servers.
        match layout.nodes.get(index).filter(|_| !self.is_sentinel).map(|node| node.grouping()) {
            None | Some(Grouping::Any) => Place::Server(index),
            Some(Grouping::ByTag) => Place::Behind(index, self.hasher.hash_one(key.tag())),
            Some(Grouping::ByKey) => Place::Behind(index, self.hasher.hash_one(key.as_str())),
        }
    }

    /// `None` while no primary is known for the key.
    pub(super) fn node(&self, key: &Key) -> Option<Arc<Node>> {
        let layout = self.layout.read();
        let index = match self.is_cluster() {
            true => layout.slots.get(&key.cluster_slot()).copied().or(layout.seed)?,
            false => layout.shard(key),
        };
        layout.nodes.get(index).cloned()
    }

    pub(super) fn nodes(&self) -> Vec<Arc<Node>> {
        self.layout.read().nodes.clone()
    }

    /// The servers that hold keys right now; `None` if they are not all known.
    pub(super) async fn all_primaries(&self) -> Option<Vec<Arc<Node>>> {
        // Also finds out whether a `url` is a node of a cluster.
        self.ready_to_place(usize::MAX).await;
        self.discover().await;
        let is_listed = !self.is_cluster() || self.layout.read().seed.is_none();
        let primaries: Vec<_> = self.nodes().into_iter().filter(|node| self.serves_keys(node)).collect();
        (is_listed && !primaries.is_empty()).then_some(primaries)
    }

    /// The servers of `shards`, if there are several.
    pub(super) fn shards(&self) -> Option<Vec<Arc<Node>>> {
        self.discovery.is_none().then(|| self.nodes()).filter(|nodes| nodes.len() > 1)
    }

    /// Whether any slot is served by `node`; outside a cluster, always.
    pub(super) fn serves_keys(&self, node: &Arc<Node>) -> bool {
        let layout = self.layout.read();
        !self.is_cluster()
            || layout.seed.iter().chain(layout.slots.values()).any(|&index| Arc::ptr_eq(&layout.nodes[index], node))
    }

    /// The node a cluster redirected to. After `MOVED` it is also the new home of the key's slot.
    pub(super) fn redirected(&self, endpoint: Endpoint, moved: Option<&Key>) -> Option<Arc<Node>> {
        let mut layout = self.layout.write();
        if layout.nodes.len() > MAX_NODES {
            return None;
        }
        let index = layout.index_of(endpoint, &[]);
        if let Some(key) = moved {
            layout.slots.insert(key.cluster_slot(), index);
        }
        layout.answer.clear();
        Some(layout.nodes[index].clone())
    }

    fn is_cluster(&self) -> bool {
        self.is_cluster.load(Ordering::Relaxed)
    }

    /// Call when a server has redirected. Returns whether to follow it: only in a cluster, and never with `shards`,
    /// which may be in different clusters.
    ///
    /// Only a redirection makes `url` count as a cluster, because a node that has every slot may announce an address
    /// that we cannot reach.
    pub(super) fn follow_cluster(&self) -> bool {
        if self.is_single && !self.is_cluster.swap(true, Ordering::Relaxed) {
            let name = self.undiscovered.name();
            tracing::info!("Redis at {name} is a node of a cluster, which is followed; redis.cluster can list several");
        }
        self.is_cluster()
    }

    /// For a call with several `keys`, waits for the first survey, which tells which keys may share a script. Also
    /// returns if the survey fails.
    pub(super) async fn ready_to_place(&self, keys: usize) {
        if keys > 1 && !self.first_survey.initialized() && !self.is_sentinel && !self.is_cluster() {
            Box::pin(self.first_survey.get_or_init(|| async {
                join_all(self.nodes().iter().map(|node| self.survey(node, self.timeout))).await;
            }))
            .await;
        }
    }

    /// Finds out what is at a node's address, unless a recent survey has. A failure does not open the breaker.
    pub(super) async fn survey(&self, node: &Node, limit: Duration) {
        if node.breaker.state().is_down() || node.next_survey.lock().is_some_and(|due| Instant::now() < due) {
            return;
        }
        let seek_redirection = self.is_single && !self.is_cluster();
        let pause = match timeout(limit, self.surveyor.survey(&node.endpoint, seek_redirection)).await {
            Ok(Ok(findings)) => {
                node.set_grouping(findings.grouping);
                if findings.redirects {
                    self.follow_cluster();
                }
                SURVEY_PAUSE
            }
            Ok(Err(_)) | Err(_) => SURVEY_RETRY_PAUSE,
        };
        *node.next_survey.lock() = Some(Instant::now() + pause);
    }

    /// How many backends are down, and how many there are.
    pub(super) fn health(&self) -> (usize, usize) {
        match self.layout.read().nodes.as_slice() {
            [] => (self.undiscovered.state().is_down().into(), 1),
            nodes => (nodes.iter().filter(|node| node.breaker.state().is_down()).count(), nodes.len()),
        }
    }

    /// Returns once the primaries have been asked for, with or without success.
    pub(super) async fn discovered(&self) {
        if !self.first_discovery.initialized() {
            Box::pin(self.first_discovery.get_or_init(|| self.discover())).await;
        }
    }

    /// Asks who the primaries are now. If nobody answers, those last known stay in use.
    pub(super) async fn discover(&self) {
        let Some(discovery) = self.discovery.as_ref().filter(|_| self.is_sentinel || self.is_cluster()) else { return };
        let mut discovery = discovery.lock().await;
        let known = self.nodes();
        if known.iter().any(|node| node.breaker.state().is_down()) {
            discovery.doubt_source();
        }
        let seen = self.undiscovered.state();
        match discovery.primaries(&known, self.timeout).await {
            Ok(primaries) => {
                self.adopt(primaries);
                self.undiscovered.succeeded(seen);
            }
            Err(failure) if known.is_empty() => self.undiscovered.failed(seen, &failure),
            Err(_) => {}
        }
    }

    fn adopt(&self, primaries: Vec<Primary>) {
        let answer: Vec<_> = primaries.iter().map(|run| (run.endpoint.to_string(), run.slots.clone())).collect();
        if self.layout.read().answer == answer {
            return;
        }
        let earlier = self.nodes();
        let mut layout = Layout { answer, ..Layout::default() };
        for primary in primaries {
            let index = layout.index_of(primary.endpoint, &earlier);
            let slots = primary.slots.into_iter().flatten().filter(|&slot| slot < CLUSTER_SLOTS);
            layout.slots.extend(slots.map(|slot| (slot, index)));
        }
        if names(&layout.nodes) != names(&earlier) {
            tracing::info!("Redis primaries: {}", names(&layout.nodes).join(", "));
        }
        *self.layout.write() = layout;
    }
}

fn names(nodes: &[Arc<Node>]) -> Vec<&str> {
    let mut names: Vec<_> = nodes.iter().map(|node| node.breaker.name()).collect();
    names.sort_unstable();
    names
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::OnFailure;
    use crate::quota::CounterKey;

    /// The port that each of 4000 tags is sent to. Nothing is connected to.
    fn homes(ports: &[u16]) -> Vec<String> {
        let topology = Topology::Shards(ports.iter().map(|port| format!("redis://127.0.0.1:{port}")).collect());
        let (prefix, timeout) = (String::new(), Duration::ZERO);
        let settings = RedisSettings { topology, prefix, timeout, on_failure: OnFailure::Local, ca_pem: None };
        let (router, namespace) = (Router::new(&settings).unwrap(), Namespace::new("p"));
        let home = |number| router.node(&namespace.probe(number)).unwrap().breaker.name().replace("127.0.0.1:", "");
        (0..4000).map(home).collect()
    }

    #[test]
    fn a_new_shard_takes_only_its_share() {
        let (before, after) = (homes(&[1, 2, 3]), homes(&[4, 3, 1, 2]));
        let moved: Vec<_> = before.iter().zip(&after).filter(|(from, to)| from != to).collect();
        assert!(moved.iter().all(|(_, to)| *to == "4"));
        assert!((900..1100).contains(&moved.len()), "{} of 4000 moved", moved.len());
    }

    #[test]
    fn keys_share_a_script_only_as_far_as_the_server_is_known_to_allow() {
        let router = Router::new(&RedisSettings::new(Topology::Single("redis://127.0.0.1:1".into()))).unwrap();
        let place = |bucket: &str, owner: &str| {
            let key = CounterKey::new(bucket, owner);
            router.place(&Namespace::new("p").counter(&key))
        };
        let with_same_and_other_owner = || [place("b", "x"), place("b", "y")].map(|other| other == place("a", "x"));
        let node = &router.nodes()[0];
        assert_eq!(with_same_and_other_owner(), [false, false]);
        node.set_grouping(Grouping::ByTag);
        assert_eq!(with_same_and_other_owner(), [true, false]);
        node.set_grouping(Grouping::Any);
        assert_eq!(with_same_and_other_owner(), [true, true]);
        node.note_cross_slot_refusal();
        assert_eq!(with_same_and_other_owner(), [true, false]);
    }

    #[test]
    fn a_url_that_redirects_keeps_the_slots_that_have_not_moved() {
        let urls = vec!["redis://127.0.0.1:1".to_owned()];
        assert!(!Router::new(&RedisSettings::new(Topology::Shards(urls.clone()))).unwrap().follow_cluster());
        let router = Router::new(&RedisSettings::new(Topology::Single(urls[0].clone()))).unwrap();
        let keys = [0, 1].map(|number| Namespace::new("p").probe(number));
        assert!(router.follow_cluster());
        router.redirected(router.nodes()[0].endpoint.sibling("", 2), Some(&keys[0]));
        assert_eq!(keys.map(|key| router.node(&key).unwrap().endpoint.to_string()), ["127.0.0.1:2", "127.0.0.1:1"]);
    }

    /// Instances of different versions must agree on where a counter lives.
    #[test]
    fn the_choice_of_shard_is_stable() {
        assert_eq!(homes(&[1, 2, 3])[..16].concat(), "3312122132122213");
    }
}
