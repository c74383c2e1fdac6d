//! Counters in Redis, shared by a fleet, and what happens when Redis fails.

mod assignments;
mod assignments_reply;
mod backlog;
mod charging;
mod client;
mod discovery;
mod endpoint;
mod error;
mod fallback;
mod keys;
mod last_seen;
mod node;
mod placement;
mod queue;
mod refusal_cache;
mod reply;
mod report;
mod router;
mod scripts;
mod survey;
mod upkeep;
mod uploads;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use futures_util::future::join_all;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use self::charging::Item;
use self::client::Client;
pub(crate) use self::endpoint::check_redis_url;
use self::error::Failure;
use self::fallback::Fallback;
use self::keys::{Key, Namespace};
use self::placement::{PLACEMENTS, Placed};
use self::queue::ChargeQueue;
use self::refusal_cache::RefusalCache;
use self::reply::{ChargeResult, ScriptReply, charge_results};
use self::router::Router;
use self::scripts::{Call, ChargePart, Scripts};
use self::uploads::UploadFallback;
use super::charge::Mode;
use super::clock::Clock;
use super::memory::Memory;
use super::warning::OccasionalWarning;
use super::{
    Backend, Charge, CounterStatus, Decision, Health, LedgerError, MaybeReady, OnFailure, RedisObserver, RedisSettings,
    Refunded, Settled, Settlement, Slot, TierNote,
};
use crate::quota::{Amounts, Counter, GrantChange, Micros, Receipt};

/// One worker's view: connections and a queue of its own, and everything else in common.
pub(super) struct Redis {
    shared: Arc<Shared>,
    client: Client,
    queue: ChargeQueue,
}

struct Shared {
    namespace: Namespace,
    scripts: Scripts,
    clock: Clock,
    on_failure: OnFailure,
    memory: Arc<Memory>,
    /// `Some` under [`OnFailure::Local`].
    fallback: Option<Fallback>,
    /// `Some` under [`OnFailure::Local`].
    uploads: Option<UploadFallback>,
    /// Signalled when a server that was down is up again.
    recovered: Notify,
    refusals: RefusalCache,
    /// The slots this process holds, to be renewed.
    slots: Mutex<HashMap<Slot, HeldSlot>>,
    observer: Option<Arc<dyn RedisObserver>>,
    foreign_value: OccasionalWarning,
    assignments: tokio::sync::Mutex<assignments::Following>,
    assignments_are_stale: AtomicBool,
}

struct HeldSlot {
    key: Key,
    /// Whether the fallback counts it too.
    mirrored: bool,
}

/// An owned [`Settlement`], which can be held across a call to Redis.
struct OwnedSettlement {
    counter: Counter,
    backend: Backend,
    refund: Amounts,
    receipts: Amounts<Receipt>,
    slot: Option<Slot>,
}

impl Redis {
    pub(super) fn new(
        settings: &RedisSettings,
        memory: Arc<Memory>,
        observer: Option<Arc<dyn RedisObserver>>,
        clock: Clock,
    ) -> Result<Self, LedgerError> {
        let shared = Shared {
            namespace: Namespace::new(&settings.prefix),
            scripts: Scripts::new(clock.clone()),
            uploads: (settings.on_failure == OnFailure::Local).then(|| UploadFallback::new(clock.clone())),
            clock,
            on_failure: settings.on_failure,
            fallback: (settings.on_failure == OnFailure::Local).then(|| Fallback::new(memory.clone())),
            recovered: Notify::new(),
            memory,
            refusals: RefusalCache::new(),
            slots: Mutex::default(),
            observer,
            foreign_value: OccasionalWarning::default(),
            assignments: Default::default(),
            assignments_are_stale: AtomicBool::new(false),
        };
        let client = Client::new(Arc::new(Router::new(settings)?), settings.timeout);
        Ok(Self { shared: Arc::new(shared), client, queue: ChargeQueue::default() })
    }

    pub(super) fn for_worker(&self) -> Self {
        Self { shared: self.shared.clone(), client: self.client.with_own_connections(), queue: ChargeQueue::default() }
    }

    pub(super) fn health(&self) -> Health {
        let (redis_down, redis_backends) = self.client.router.health();
        let refusing = self.shared.on_failure == OnFailure::Deny && redis_down == redis_backends;
        Health { counters: self.shared.memory.len(), redis_down, redis_backends, refusing, state: None }
    }

    pub(super) fn now(&self) -> Micros {
        self.time_of(self.client.router.nodes().iter().map(Arc::as_ref).find(|node| node.time().is_some()))
    }

    pub(super) fn charge(
        self: &Arc<Self>,
        charges: &[Charge<'_>],
        mode: Mode,
        note: Option<Box<TierNote>>,
    ) -> MaybeReady<Result<Decision, LedgerError>> {
        let Shared { refusals, namespace, .. } = &*self.shared;
        let guesses: SmallVec<[_; 4]> = charges.iter().map(|charge| self.guess(charge.counter)).collect();
        let names: SmallVec<[_; 4]> = guesses.iter().map(|&(_, name)| name).collect();
        let asked = self.shared.clock.now();
        if let Some(refusal) = refusals.repeat(charges, &names, asked) {
            return MaybeReady::ready(Ok(refusal));
        }
        let item =
            |(charge, guess): (&Charge<'_>, _)| Item::new(charge, self.place_as(charge.counter, guess), namespace);
        let mut items: Vec<_> = charges.iter().zip(guesses).map(item).collect();
        let redis = self.clone();
        MaybeReady::Waiting(Box::pin(async move { redis.decide(&mut items, mode, asked, note).await }))
    }

    pub(super) fn settle(self: &Arc<Self>, items: &[Settlement<'_>]) -> MaybeReady<Settled> {
        let own = |&Settlement { counter, backend, refund, receipts, slot }: &Settlement<'_>| OwnedSettlement {
            counter: counter.clone(),
            backend,
            refund,
            receipts,
            slot,
        };
        let (redis, items) = (self.clone(), items.iter().map(own).collect::<Vec<_>>());
        MaybeReady::Waiting(Box::pin(async move { redis.settle_all(&items).await }))
    }

    async fn settle_all(&self, items: &[OwnedSettlement]) -> Settled {
        join_all(items.iter().map(|item| self.settle_one(item))).await.into_iter().collect()
    }

    async fn settle_one(&self, owned: &OwnedSettlement) -> Option<Refunded> {
        let &OwnedSettlement { ref counter, backend, refund, receipts, slot } = owned;
        let item = Settlement { counter, backend, refund, receipts, slot };
        match backend {
            Backend::Redis => self.settle_in_redis(&item).await,
            Backend::Fallback(batch) => Box::pin(self.settle_local(batch, &item)).await,
            Backend::Memory | Backend::Unrecorded => self.shared.memory.settle(&item),
        }
    }

    async fn settle_in_redis(&self, item: &Settlement<'_>) -> Option<Refunded> {
        let Settlement { counter, slot, .. } = *item;
        let name = self.shared.memory.names.counter(&counter.key);
        // The slot is no longer renewed, so it lapses even if this call fails.
        if slot.and_then(|slot| self.shared.slots.lock().remove(&slot)).is_some_and(|held| held.mirrored) {
            self.shared.memory.release_mirrored_slot(name);
        }
        let key = self.shared.namespace.counter(&counter.key);
        let ScriptReply { now, counters, returned, .. } =
            self.fetch(self.shared.scripts.settle(&key, item), 1).await.ok()?;
        let refunded = Refunded { usage: counters[0].under(counter, now).0, now, returned };
        self.shared.refusals.forget(name);
        if let Some(fallback) = self.shared.fallback.as_ref().filter(|_| returned != Amounts::default()) {
            fallback.mirror(name, (now, 0), |memory| memory.mirror_refund(name, &counter.limits, &refunded));
        }
        Some(refunded)
    }

    pub(super) async fn reset(&self, counter: &Counter) -> Result<(), LedgerError> {
        let Shared { memory, fallback, scripts, refusals, .. } = &*self.shared;
        let Placed { counter, name, key, .. } = self.place(counter);
        if let Some(fallback) = fallback {
            // Write back first, or the backlog could arrive after the reset. A failure is ignored, because a foreign
            // value causes one and the reset must still delete that value.
            _ = self.write_back(fallback, name, &key).await;
        }
        let result = self.run(scripts.reset(&key)).await;
        refusals.forget(name);
        result.map_err(|_| LedgerError::Unavailable)?;
        fallback.iter().for_each(|fallback| fallback.forget(name));
        memory.reset(&counter);
        Ok(())
    }

    /// No `on_failure` applies: a grant that only one instance knew of would not be exact.
    pub(super) async fn grant(&self, counter: &Counter, change: GrantChange) -> Result<CounterStatus, LedgerError> {
        let mut placed = self.place(counter);
        for _ in 0..PLACEMENTS {
            if let Some(fallback) = &self.shared.fallback {
                self.write_back(fallback, placed.name, &placed.key).await.map_err(|_| LedgerError::Unavailable)?;
            }
            let reply = match self.fetch(self.shared.scripts.grant(&placed, change), 1).await {
                Ok(reply) => reply,
                Err(Failure::OtherPeriod(now)) => {
                    self.place_again(&mut placed, now);
                    continue;
                }
                Err(_) => break,
            };
            let (status, _) = Charge::nothing(&placed.counter).evaluate(reply.counters[0], reply.now, Backend::Redis);
            self.shared.refusals.forget(placed.name);
            self.mirror(&placed, &status, 0);
            return Ok(status);
        }
        Err(LedgerError::Unavailable)
    }

    /// Keeps a copy of what Redis has just shown, if there is a fallback.
    fn mirror(&self, &Placed { name, ref counter, .. }: &Placed, status: &CounterStatus, position: usize) {
        let CounterStatus { usage, now, .. } = *status;
        if let Some(fallback) = &self.shared.fallback {
            fallback.mirror(name, (now, position), |memory| memory.mirror(name, &counter.limits, usage, now));
        }
    }

    /// Runs a script that describes `count` counters.
    async fn fetch(&self, call: Call<'_>, count: usize) -> Result<ScriptReply, Failure> {
        ScriptReply::unpack(&self.run(call).await?, count)
    }

    async fn run(&self, call: Call<'_>) -> Result<Vec<u8>, Failure> {
        let start = Instant::now();
        let result = self.client.run(&call).await;
        self.note_call(start, result.as_ref().err());
        result
    }

    /// Makes `charges` in one call, and returns a result for each.
    async fn run_charges(&self, charges: &[&[ChargePart]]) -> Result<Vec<ChargeResult>, Failure> {
        let start = Instant::now();
        let reply = self.client.run(&self.shared.scripts.charge(charges)).await;
        let results = reply.and_then(|reply| charge_results(&reply, charges).ok_or(Failure::Garbled));
        let mut failures = results.iter().flatten().filter_map(|result| result.as_ref().err());
        let foreign_value = failures.find(|failure| matches!(failure, Failure::NotACounter(_)));
        self.note_call(start, results.as_ref().err().or(foreign_value));
        results
    }

    fn note_call(&self, start: Instant, failure: Option<&Failure>) {
        if let Some(observer) = self.shared.observer.as_ref().filter(|_| !matches!(failure, Some(Failure::Down))) {
            observer.redis_call(start.elapsed(), matches!(failure, None | Some(Failure::Migrating)));
        }
        if let Some(failure @ Failure::NotACounter(_)) = failure
            && self.shared.foreign_value.is_due()
        {
            tracing::warn!("on_failure applies to one counter in Redis: {failure}");
        }
    }
}
