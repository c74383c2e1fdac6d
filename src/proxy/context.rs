//! One configuration, made ready to serve.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use crate::ledger::Ledger;
use crate::proxy::upstream::Upstream;
use crate::proxy::{RouteSettings, Settings};
use crate::storage::embedded::{Embedded, OpenError};
use crate::storage::http::HttpStorage;
use crate::storage::{HttpTarget, Target};
use crate::telemetry::Recorder;

/// The part all workers share: settings, with their embedded stores opened.
pub(crate) struct ConfigSnapshot {
    pub settings: Settings,
    generation: u64,
    stores: Vec<(Target, Store)>,
    /// For each route, a position in `stores`.
    route_stores: Vec<usize>,
}

#[derive(Clone)]
enum Store {
    Embedded(Embedded),
    Http(HttpTarget),
}

impl ConfigSnapshot {
    /// Blocks on the disk. Stores that `previous` has open are taken over.
    pub(crate) fn new(settings: Settings, previous: Option<&ConfigSnapshot>) -> Result<Self, OpenError> {
        let mut stores: Vec<(Target, Store)> = Vec::new();
        let mut route_stores = Vec::new();
        for RouteSettings { storage: target, .. } in &settings.routes {
            let known = stores.iter().position(|(known, _)| known == target);
            route_stores.push(known.unwrap_or(stores.len()));
            if known.is_none() {
                let open = previous.and_then(|snapshot| snapshot.stores.iter().find(|(known, _)| known == target));
                let store = match (target, open) {
                    (Target::Http(target), _) => Store::Http(target.clone()),
                    (Target::Directory(_), Some((_, store))) => store.clone(),
                    (Target::Directory(path), None) => Store::Embedded(Embedded::open(path)?),
                };
                stores.push((target.clone(), store));
            }
        }
        Ok(Self { settings, generation: previous.map_or(0, |snapshot| snapshot.generation + 1), stores, route_stores })
    }
}

/// What a worker keeps across reloads.
pub(crate) struct Services {
    pub ledger: Ledger,
    pub recorder: Recorder,
    /// Requests that may still owe the ledger a refund.
    pub open_accounts: Cell<usize>,
    pub draining: Cell<bool>,
}

/// A [`ConfigSnapshot`] with one worker's own storage connections. A request sees one context from start to end.
pub(crate) struct ProxyContext {
    pub services: Rc<Services>,
    snapshot: Arc<ConfigSnapshot>,
    storages: Vec<Upstream>,
}

impl ProxyContext {
    pub(crate) fn new(snapshot: Arc<ConfigSnapshot>, services: Rc<Services>) -> Rc<Self> {
        let timeouts = &snapshot.settings.timeouts;
        let storages = snapshot.stores.iter().map(|(_, store)| match store {
            Store::Embedded(store) => Upstream::Embedded(store.clone()),
            Store::Http(target) => {
                Upstream::Http(Box::new(HttpStorage::new(target.clone(), timeouts.connect, timeouts.response)))
            }
        });
        Rc::new(Self { services, storages: storages.collect(), snapshot })
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.snapshot.settings
    }

    pub(super) fn generation(&self) -> u64 {
        self.snapshot.generation
    }

    pub(super) fn route(&self, index: usize) -> &RouteSettings {
        &self.snapshot.settings.routes[index]
    }

    pub(super) fn storage(&self, route: usize) -> &Upstream {
        &self.storages[self.snapshot.route_stores[route]]
    }
}
