//! Gathers the charges that are ready in one turn of the event loop, so that they share calls.
//!
//! The first charge spawns a task, which the runtime runs after the tasks that are ready already. That task makes the
//! calls, so a caller that is dropped does not cancel the charges of others.

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::sync::{mpsc, oneshot};

use super::Redis;
use super::error::Failure;
use super::reply::ChargeResult;
use super::router::Place;
use super::scripts::ChargePart;

/// The most charges in one call. Redis serves nobody else while it runs a script.
const MOST_CHARGES: usize = 64;

/// The channel to the latest sending task, and that task's runtime. The task accepts charges until it starts to run.
#[derive(Default)]
pub(super) struct ChargeQueue(Mutex<Option<(runtime::Id, mpsc::Sender<Queued>)>>);

struct Queued {
    parts: Vec<ChargePart>,
    caller: oneshot::Sender<ChargeResult>,
}

impl ChargeQueue {
    /// Queues `charge`. Returns a receiver if the caller must spawn a new task to send it.
    fn push(&self, charge: Queued) -> Option<mpsc::Receiver<Queued>> {
        let runtime = Handle::current().id();
        let mut open = self.0.lock();
        let charge = match &*open {
            // Another runtime may be idle, and never run its task.
            Some((its_runtime, sender)) if *its_runtime == runtime => sender.try_send(charge).err()?.into_inner(),
            _ => charge,
        };
        let (sender, receiver) = mpsc::channel(MOST_CHARGES);
        sender.try_send(charge).ok()?;
        *open = Some((runtime, sender));
        Some(receiver)
    }
}

impl Redis {
    /// Makes one charge, whose keys live together.
    pub(super) async fn queue_charge(self: &Arc<Self>, parts: Vec<ChargePart>) -> ChargeResult {
        let (caller, result) = oneshot::channel();
        if let Some(receiver) = self.queue.push(Queued { parts, caller }) {
            tokio::spawn(self.clone().send_queued(receiver));
        }
        result.await.unwrap_or(Err(Failure::Lost))
    }

    async fn send_queued(self: Arc<Self>, mut receiver: mpsc::Receiver<Queued>) {
        receiver.close();
        let mut charges = Vec::new();
        while receiver.recv_many(&mut charges, MOST_CHARGES).await > 0 {}

        let mut calls: Vec<(Place, Vec<Queued>)> = Vec::new();
        for charge in charges.into_iter().filter(|charge| !charge.caller.is_closed()) {
            let place = self.client.router.place(&charge.parts[0].key);
            match calls.iter_mut().find(|(its_place, _)| *its_place == place) {
                Some((_, together)) => together.push(charge),
                None => calls.push((place, vec![charge])),
            }
        }
        join_all(calls.into_iter().map(|(_, together)| self.send_together(together))).await;
    }

    async fn send_together(&self, charges: Vec<Queued>) {
        let parts: Vec<_> = charges.iter().map(|charge| charge.parts.as_slice()).collect();
        match self.run_charges(&parts).await {
            Ok(results) => charges.into_iter().zip(results).for_each(|(charge, result)| _ = charge.caller.send(result)),
            // Nothing was written, and the keys of each charge may well be on one side of the migration.
            Err(Failure::Migrating) if charges.len() > 1 => {
                join_all(charges.into_iter().map(|charge| self.send_alone(charge))).await;
            }
            Err(failure) => charges.into_iter().for_each(|charge| _ = charge.caller.send(Err(failure.clone()))),
        }
    }

    async fn send_alone(&self, charge: Queued) {
        let results = self.run_charges(&[&charge.parts]).await;
        _ = charge.caller.send(results.and_then(|mut results| results.pop().unwrap_or(Err(Failure::Garbled))));
    }
}
