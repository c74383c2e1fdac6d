//! What the access log is told about one request.

use compact_str::{CompactString, format_compact};
use http::request::Parts;
use http::{Method, StatusCode};
use tokio::time::Instant;

use crate::proxy::ClientConnection;
use crate::proxy::account::Account;
use crate::quota::Kind;
use crate::reply::Refusal;
use crate::telemetry::{AccessEntry, Recorder};

/// By convention, the status of a request that was never answered.
const UNANSWERED: u16 = 499;

pub(super) struct LogRecord {
    began: Instant,
    path: CompactString,
    route: CompactString,
    refuser: Option<CompactString>,
    status: u16,
    outcome: &'static str,
}

impl LogRecord {
    pub(super) fn new(head: &Parts) -> Box<Self> {
        let (path, route) = (head.uri.path().into(), CompactString::default());
        Box::new(Self { began: Instant::now(), path, route, refuser: None, status: UNANSWERED, outcome: "aborted" })
    }

    pub(super) fn take_route(&mut self, pattern: &str) {
        self.route = pattern.into();
    }

    pub(super) fn answer(&mut self, status: StatusCode, refusal: Option<&Refusal>) {
        self.status = status.as_u16();
        self.outcome = if status.is_server_error() { "storage_error" } else { "ok" };
        if let Some(refusal) = refusal {
            self.refuse(refusal);
        }
    }

    pub(super) fn refuse(&mut self, refusal: &Refusal) {
        self.refuser = refusal.bucket().map(CompactString::from);
        self.outcome = match refusal {
            Refusal::RateLimited { .. } => "rate_limited",
            Refusal::TooLarge { .. } => "too_large",
            Refusal::Failed { status, .. } => match *status {
                StatusCode::REQUEST_TIMEOUT => "stalled",
                StatusCode::NOT_FOUND => "not_found",
                StatusCode::SERVICE_UNAVAILABLE => "unavailable",
                StatusCode::NOT_IMPLEMENTED => "invalid",
                _ if status.is_server_error() => "storage_error",
                _ => "invalid",
            },
        };
    }

    /// The client broke off its request, or did not take all of the reply.
    pub(super) fn abort(&mut self) {
        if matches!(self.outcome, "ok" | "invalid") {
            self.outcome = "aborted";
        }
    }

    pub(super) fn log(&self, method: &Method, account: &Account, connection: &ClientConnection, recorder: &Recorder) {
        let peer = account.client().is_empty().then(|| format_compact!("ip:{}", connection.address()));
        let first_bucket = || account.quotas().next().map_or("", |quota| quota.bucket);
        recorder.log(&AccessEntry {
            client: peer.as_deref().unwrap_or(account.client()),
            method: method.as_str(),
            path: &self.path,
            route: &self.route,
            bucket: self.refuser.as_deref().unwrap_or_else(first_bucket),
            status: self.status,
            outcome: self.outcome,
            uploaded: account.passed(Kind::Upload),
            downloaded: account.passed(Kind::Download),
            elapsed: self.began.elapsed(),
        });
    }
}
