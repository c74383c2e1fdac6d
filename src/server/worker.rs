//! A thread with its own runtime, connections and storage pools.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::JoinSet;

use super::connection;
use super::connection_limiter::ConnectionPermit;
use super::handover::IDLE_GRACE;
use super::malformed::MalformedLog;
use super::watchdog::Watchdog;
use crate::ledger::Ledger;
use crate::net;
use crate::proxy::{ClientConnection, ConfigSnapshot, ProxyContext, Services};
use crate::storage::s3;
use crate::telemetry::Recorder;

/// How long refunds and the removal of partial files and parts may hold up the exit.
const SETTLING_TIME: Duration = Duration::from_secs(3);
/// For the embedded store and name look-ups.
const DISK_THREADS: usize = 32;

pub(super) struct Accepted {
    pub tcp: TcpStream,
    pub address: IpAddr,
    pub tls: Option<Arc<ServerConfig>>,
    pub permit: ConnectionPermit,
}

/// What a drain does to connections that have no request in progress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DrainMode {
    Close,
    /// Keep them briefly for a request that may be on its way, whose response tells the client to reconnect.
    AwaitRequest,
}

pub(super) enum Message {
    Serve(Accepted),
    /// There is a new snapshot; let go of the old one even if no request comes.
    Refresh,
    Drain(DrainMode),
    Abort,
}

/// Bounded by the limiter: every connection in it holds a permit.
#[derive(Clone)]
pub(super) struct Inbox(mpsc::UnboundedSender<Message>);

impl Inbox {
    /// A worker that has stopped has no use for messages.
    pub(super) fn send(&self, message: Message) {
        let _ = self.0.send(message);
    }
}

pub(super) struct WorkerHandle {
    pub inbox: Inbox,
    pub runtime: Handle,
    thread: JoinHandle<()>,
}

impl WorkerHandle {
    pub(super) fn spawn(
        index: usize,
        snapshots: watch::Receiver<Arc<ConfigSnapshot>>,
        ledger: Ledger,
        recorder: Recorder,
    ) -> io::Result<Self> {
        let (inbox, messages) = mpsc::unbounded_channel();
        let mut builder = Builder::new_current_thread();
        builder.on_thread_park(net::delay_before_park).max_blocking_threads(DISK_THREADS);
        let (thread, runtime) = net::spawn_runtime(format!("worker-{index}"), builder, move |runtime| {
            runtime.block_on(async { Worker::new(snapshots, ledger.for_worker(), recorder).run(messages).await });
            runtime.shutdown_timeout(SETTLING_TIME);
        })?;
        Ok(Self { inbox: Inbox(inbox), runtime, thread })
    }

    pub(super) async fn stopped(&self) {
        self.inbox.0.closed().await;
    }

    pub(super) fn join(self) {
        // A panic has been reported where it happened.
        let _ = self.thread.join();
    }
}

pub(super) struct Worker {
    pub services: Rc<Services>,
    pub malformed: Rc<MalformedLog>,
    pub drain_notice: Notify,
    pub drain_mode: Cell<DrainMode>,
    snapshots: RefCell<watch::Receiver<Arc<ConfigSnapshot>>>,
    context: RefCell<Rc<ProxyContext>>,
}

impl Worker {
    fn new(mut snapshots: watch::Receiver<Arc<ConfigSnapshot>>, ledger: Ledger, recorder: Recorder) -> Rc<Self> {
        let services = Services::new(ledger, recorder);
        let context = RefCell::new(ProxyContext::new(snapshots.borrow_and_update().clone(), services.clone()));
        Rc::new(Self {
            malformed: MalformedLog::new(services.clone()),
            services,
            drain_notice: Notify::new(),
            drain_mode: Cell::new(DrainMode::Close),
            snapshots: snapshots.into(),
            context,
        })
    }

    /// The configuration in force. Once a reload is announced, no new request sees the old one.
    pub(super) fn context(&self) -> Rc<ProxyContext> {
        let mut snapshots = self.snapshots.borrow_mut();
        if snapshots.has_changed().unwrap_or(false) {
            self.context.replace(ProxyContext::new(snapshots.borrow_and_update().clone(), self.services.clone()));
        }
        self.context.borrow().clone()
    }

    /// Whether a drain wants `client` to take no new requests. If not, `watchdog` closes the connection when idle.
    pub(super) fn winds_down(&self, client: &ClientConnection, watchdog: &mut Watchdog) -> bool {
        if !self.services.draining.get() {
            return false;
        }
        match self.drain_mode.get() {
            DrainMode::Close => true,
            // A GOAWAY loses no request that is on its way.
            DrainMode::AwaitRequest if client.speaks_http2.get() => client.begun.get() > 0,
            DrainMode::AwaitRequest => {
                watchdog.limit_idling(IDLE_GRACE);
                false
            }
        }
    }

    async fn run(self: Rc<Self>, mut messages: mpsc::UnboundedReceiver<Message>) {
        tokio::task::spawn_local(net::flush_small_writes());
        let mut connections = JoinSet::new();
        while !(self.services.draining.get() && connections.is_empty()) {
            tokio::select! {
                message = messages.recv() => match message {
                    Some(Message::Serve(accepted)) => drop(connections.spawn_local(connection::serve(self.clone(), accepted))),
                    Some(Message::Refresh) => drop(self.context()),
                    Some(Message::Drain(drain_mode)) => {
                        self.drain_mode.set(drain_mode);
                        self.services.draining.set(true);
                        self.drain_notice.notify_waiters();
                    }
                    Some(Message::Abort) | None => break,
                },
                Some(_) = connections.join_next() => {}
            }
        }
        connections.shutdown().await;
        let settled = async {
            while self.services.open_accounts.get() + s3::unfinished_tasks() > 0 {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        if tokio::time::timeout(SETTLING_TIME, settled).await.is_err() {
            match (self.services.open_accounts.get(), s3::unfinished_tasks()) {
                (requests, 0) => tracing::warn!("{requests} requests could not be settled in time"),
                (requests, uploads) => tracing::warn!(
                    "{requests} requests could not be settled in time, and {uploads} uploads may leave parts in their S3 bucket"
                ),
            }
        }
    }
}
