//! The nodes of one list as all workers share them, and the choice among them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::health::{Seen, State};
use super::node::Node;
use crate::storage::http::error::StorageError;
use crate::storage::{HttpTargets, StorageFault};

/// If a client leaves sooner than this, its unanswered request does not make the node suspect.
const NOTABLE_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct NodeSet {
    pub(super) targets: HttpTargets,
    pub(super) nodes: Vec<Arc<Node>>,
    /// The node that wins the next tie. Locked for a whole choice, so that two workers do not both pick the idlest.
    turn: Mutex<usize>,
}

/// A check that is due, and that nobody else will make.
pub(super) struct Check {
    pub index: usize,
    pub state: State,
    pub seen: Seen,
}

impl NodeSet {
    /// A node that one of the `known` sets has is shared with it.
    pub(crate) fn new(targets: &HttpTargets, known: &[Arc<NodeSet>]) -> Arc<Self> {
        let nodes = targets.iter().map(|target| {
            let known = known.iter().flat_map(|set| &set.nodes).find(|node| node.target.is_dialled_like(target));
            known.cloned().unwrap_or_else(|| Node::new(target.clone()))
        });
        Arc::new(Self { nodes: nodes.collect(), targets: targets.clone(), turn: Mutex::new(0) })
    }

    pub(crate) fn nodes(&self) -> &[Arc<Node>] {
        &self.nodes
    }

    /// Takes the best node that has not been `tried`; `None` if all have been. `home`, the node that the client's
    /// connection is logged in to, is preferred unless it is down.
    pub(super) fn choose(
        self: &Arc<Self>,
        tried: &[usize],
        home: Option<usize>,
        now: Instant,
        mut check: impl FnMut(Check),
    ) -> Option<Attempt> {
        let mut turn = self.turn.lock();
        let rank = |&index: &usize| {
            let status = &mut *self.nodes[index].status.lock();
            let state = status.health.state();
            if status.health.begin_check(now) {
                check(Check { index, state, seen: status.health.seen() });
            }
            let is_home = home == Some(index) && !state.is_down();
            (!is_home, state, status.counts.in_flight + status.health.weight(now))
        };
        let index =
            (*turn..self.nodes.len()).chain(0..*turn).filter(|index| !tried.contains(index)).min_by_key(rank)?;
        if home != Some(index) {
            *turn = (index + 1) % self.nodes.len();
        }
        let mut status = self.nodes[index].status.lock();
        status.counts.in_flight += 1;
        status.counts.requests += 1;
        Some(Attempt { set: self.clone(), index, seen: status.health.seen(), stage: Stage::WaitingSince(now) })
    }
}

/// One request at one node. It is in flight until this is dropped.
pub(in crate::storage::http) struct Attempt {
    set: Arc<NodeSet>,
    pub(super) index: usize,
    seen: Seen,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    WaitingSince(Instant),
    Answered,
    /// The attempt's outcome has been recorded.
    Over,
}

impl Attempt {
    fn node(&self) -> &Node {
        &self.set.nodes[self.index]
    }

    pub(super) fn record_answer(&mut self, is_server_error: bool, now: Instant) {
        self.node().record_answer(self.seen);
        self.stage = Stage::Answered;
        if is_server_error {
            self.fail(StorageFault::ServerError, now);
        }
    }

    pub(super) fn record_unreachable(&mut self, error: &StorageError, now: Instant) {
        self.stage = Stage::Over;
        self.node().status.lock().counts.add_failure(error.fault());
        self.node().record_unreachable(error, self.seen, now);
    }

    /// The request's body has failed, which is not the node's fault.
    pub(super) fn record_cut(&mut self) {
        self.stage = Stage::Over;
    }

    /// For a failure on a connection that had been made, before the response's head or after it.
    pub(in crate::storage::http) fn fail(&mut self, fault: StorageFault, now: Instant) {
        if matches!(std::mem::replace(&mut self.stage, Stage::Over), Stage::Over) {
            return;
        }
        let mut status = self.node().status.lock();
        status.counts.add_failure(fault);
        let in_a_row = status.health.count_failure(now);
        if fault == StorageFault::TimedOut || (fault == StorageFault::Broken && in_a_row > 1) {
            status.health.suspect(now);
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let mut status = self.node().status.lock();
        status.counts.in_flight -= 1;
        match self.stage {
            // Clients that give up before `timeouts.response` would hide a frozen node for ever.
            Stage::WaitingSince(since) => {
                if since.elapsed() >= NOTABLE_WAIT && !status.health.has_answered_since(self.seen) {
                    status.health.suspect(Instant::now());
                }
            }
            Stage::Answered => {
                // This node works, so its earlier failures were caused by the requests. The others' likely were too.
                if status.health.forget_failures() {
                    drop(status);
                    self.set.nodes.iter().for_each(|node| _ = node.status.lock().health.forget_failures());
                }
            }
            Stage::Over => {}
        }
    }
}
