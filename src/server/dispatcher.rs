//! Takes new connections, and gives each to the worker that has the fewest.

use std::io;
use std::net::{IpAddr, TcpStream};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;

use super::connection_limiter::ConnectionLimiter;
use super::listener::Acceptor;
use super::worker::{Accepted, Inbox, Message, WorkerHandle};
use crate::proxy::ConfigSnapshot;

pub(super) struct Dispatcher {
    pub tls: ArcSwapOption<ServerConfig>,
    snapshot: watch::Receiver<Arc<ConfigSnapshot>>,
    limiter: Arc<ConnectionLimiter>,
    inboxes: Vec<Inbox>,
    /// Where connections are accepted.
    runtime: Handle,
}

impl Dispatcher {
    pub(super) fn new(
        workers: &[WorkerHandle],
        snapshot: watch::Receiver<Arc<ConfigSnapshot>>,
        tls: Option<Arc<ServerConfig>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            tls: tls.into(),
            snapshot,
            limiter: ConnectionLimiter::new(workers.len()),
            inboxes: workers.iter().map(|worker| worker.inbox.clone()).collect(),
            // A lone worker accepts for itself, which spares each connection two switches of thread.
            runtime: if let [only] = workers { only.runtime.clone() } else { Handle::current() },
        })
    }

    pub(super) fn hand_out(&self, tcp: TcpStream, address: IpAddr) {
        let snapshot = self.snapshot.borrow();
        if let Some(permit) = self.limiter.acquire(&snapshot.settings.policy.peer(address), &snapshot.settings.limits) {
            let inbox = &self.inboxes[permit.worker];
            inbox.send(Message::Serve(Accepted { tcp, address, tls: self.tls.load_full(), permit }));
        }
    }

    /// Hands out the connections of `listener` until the result is stopped.
    pub(super) fn start(self: Arc<Self>, listener: std::net::TcpListener) -> io::Result<Accepting> {
        let runtime = self.runtime.clone();
        let _on_its_runtime = runtime.enter();
        let mut acceptor = Acceptor::new(listener)?;
        let (stop, mut stopped) = oneshot::channel();
        let task = runtime.spawn(async move {
            loop {
                tokio::select! {
                    biased;
                    _ = &mut stopped => return acceptor,
                    (tcp, address) = acceptor.accept() => self.hand_out(tcp, address),
                }
            }
        });
        Ok(Accepting { stop, task })
    }
}

pub(super) struct Accepting {
    stop: oneshot::Sender<()>,
    task: JoinHandle<Acceptor>,
}

impl Accepting {
    /// `None` if the task has crashed, which closed the listener.
    pub(super) async fn stop(self) -> Option<Acceptor> {
        drop(self.stop);
        self.task.await.ok()
    }
}
