//! The admin listener: health checks, metrics, the JSON API and the status page.

mod answer;
mod auth;
mod buckets;
mod fields;
mod grant;
mod limits;
mod listener;
mod page;
mod rate_limit;
mod report;
mod status;
mod subject;
mod tiers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use http::request::Parts;
use http::{Method, StatusCode};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use answer::{ApiError, Reply};
use auth::ApiKey;
use fields::Fields;

use crate::ledger::Ledger;
use crate::policy::Policy;
use crate::telemetry::{self, RANKING_PERIOD, Recorder, Telemetry};

/// The `[admin]` table. Not `Debug`, as it holds a secret.
#[derive(Clone, PartialEq)]
pub(crate) struct AdminSettings {
    pub listen: SocketAddr,
    pub api_key: Option<String>,
    pub metrics: bool,
}

/// What a reload replaces, all at once.
struct Reloadable {
    policy: Arc<Policy>,
    api_key: Option<ApiKey>,
}

impl Reloadable {
    fn new(policy: Arc<Policy>, api_key: Option<&str>) -> Arc<Self> {
        Arc::new(Self { policy, api_key: api_key.map(ApiKey::new) })
    }
}

pub(crate) struct Admin {
    ledger: Ledger,
    telemetry: Arc<Telemetry>,
    recorder: Recorder,
    current: ArcSwap<Reloadable>,
    draining: AtomicBool,
    replaced: AtomicBool,
    stopped: AtomicBool,
    /// Each connection holds a receiver.
    connections: watch::Sender<()>,
    started: Instant,
}

impl Admin {
    pub(crate) fn new(
        ledger: Ledger,
        telemetry: Arc<Telemetry>,
        policy: Arc<Policy>,
        api_key: Option<&str>,
    ) -> Arc<Self> {
        Arc::new(Self {
            ledger,
            recorder: telemetry.recorder(),
            telemetry,
            current: ArcSwap::new(Reloadable::new(policy, api_key)),
            draining: AtomicBool::new(false),
            replaced: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            connections: watch::Sender::new(()),
            started: Instant::now(),
        })
    }

    pub(crate) fn reconfigure(&self, policy: Arc<Policy>, api_key: Option<&str>) {
        self.current.store(Reloadable::new(policy, api_key));
    }

    /// Makes `/readyz` fail. Everything else is still served, so that the drain can be watched.
    pub(crate) fn start_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    /// Another process listens on the same port, and will stay. So our drain is no reason for `/readyz` to fail,
    /// and each connection ends after its next reply.
    pub(crate) fn note_successor(&self) {
        self.replaced.store(true, Ordering::Relaxed);
    }

    pub(crate) fn has_successor(&self) -> bool {
        self.replaced.load(Ordering::Relaxed)
    }

    /// Serves a connection that was accepted while the port was being handed to another process.
    pub(crate) fn adopt(self: &Arc<Self>, stream: TcpStream) {
        listener::spawn_connection(stream, Some(self.clone()), None);
    }

    pub(crate) async fn connections_closed(&self) {
        self.connections.closed().await;
    }

    /// Refuses API calls, whose changes could no longer be saved.
    pub(crate) fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// Runs for ever.
    pub(crate) async fn serve(self: Arc<Self>, listener: Arc<TcpListener>) {
        let ageing = async {
            loop {
                tokio::time::sleep(RANKING_PERIOD).await;
                self.telemetry.age_rankings();
            }
        };
        tokio::join!(listener::accept(&self, &listener), ageing);
    }

    async fn respond(&self, head: &Parts, body: &[u8]) -> Result<Reply, ApiError> {
        let path = head.uri.path();
        if let Some(call) = path.strip_prefix("/api/") {
            return self.call(call, head, body).await;
        }
        let reply = match path {
            "/healthz" => answer::text(StatusCode::OK, "ok\n"),
            "/readyz" => match self.unready() {
                None => answer::text(StatusCode::OK, "ready\n"),
                Some(why) => answer::text(StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
            },
            "/metrics" => self.metrics()?,
            _ => page::asset(path).ok_or(ApiError::NotFound)?,
        };
        require_read(&head.method).map(|()| reply)
    }

    async fn call(&self, name: &str, head: &Parts, body: &[u8]) -> Result<Reply, ApiError> {
        let current = self.current.load_full();
        if !current.api_key.as_ref().ok_or(ApiError::Off)?.is_in(&head.headers) {
            return Err(ApiError::Unauthorized);
        }
        if self.stopped.load(Ordering::Relaxed) {
            return Err(ApiError::Stopped);
        }
        let fields = || if head.method == Method::POST { Fields::parse(body) } else { Err(ApiError::Method("POST")) };
        match name {
            "rate_limit" => self.rate_limit(&fields()?).await,
            "check" => self.check(&current.policy, &fields()?).await,
            "usage" => self.usage(&current.policy, &fields()?).await,
            "reset" => self.reset(&current.policy, &fields()?).await,
            "grant" => self.grant(&current.policy, &fields()?).await,
            "tier" => self.tier(&current.policy, &fields()?).await,
            "tiers" => self.tiers(&current.policy, &fields()?),
            "report" => self.report(&current.policy, &fields()?).await,
            "status" => require_read(&head.method).and_then(|()| self.status(&current.policy)),
            _ => Err(ApiError::NotFound),
        }
    }

    /// Why a load balancer should send no traffic here, if it should not.
    fn unready(&self) -> Option<&'static str> {
        if self.draining.load(Ordering::Relaxed) && !self.has_successor() {
            return Some("draining");
        }
        self.ledger.health().refusing.then_some("Redis is down and on_failure is deny")
    }

    fn metrics(&self) -> Result<Reply, ApiError> {
        if !self.telemetry.has_metrics() {
            return Err(ApiError::MetricsOff);
        }
        let totals = self.telemetry.totals(self.current.load().policy.bucket_names());
        let text = telemetry::render_metrics(totals, &self.ledger.health(), self.draining.load(Ordering::Relaxed));
        Ok(answer::reply(StatusCode::OK, telemetry::METRICS_CONTENT_TYPE, text.map_err(|_| ApiError::Encoding)?))
    }
}

fn require_read(method: &Method) -> Result<(), ApiError> {
    if matches!(*method, Method::GET | Method::HEAD) { Ok(()) } else { Err(ApiError::Method("GET, HEAD")) }
}
