//! The state that a request keeps from its head to the end of its response.

use std::rc::Rc;
use std::time::Duration;

use http::header::ORIGIN;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Version};

use super::account::Account;
use super::context::ProxyContext;
use super::head::HeaderSummary;
use super::log_record::LogRecord;
use super::state::ClientConnection;
use super::websocket::Session;
use crate::policy::Matched;
use crate::reply::{self, Cause, ClientFault, Dialect, Refusal, StorageFault};

/// Made when a head arrives, owned by `handle` until there is a response, and then by that response's
/// body. So it is dropped however the request ends, and that refunds what did not pass and writes the
/// log line.
pub(super) struct RequestGuard {
    pub context: Rc<ProxyContext>,
    pub connection: Rc<ClientConnection>,
    pub account: Account,
    pub method: Method,
    pub version: Version,
    pub dialect: Dialect,
    /// How long the client may go without reading any of the response.
    pub body_idle: Duration,
    /// hyper has been given all of the response that there will be.
    pub delivered: bool,
    /// `Some` from a WebSocket's handshake until its tunnel takes it.
    pub websocket: Option<Box<Session>>,
    /// The client expects `100 Continue`, which hyper may write before the response without telling us.
    expects_continue: bool,
    /// Why the request failed. `None` as long as nothing has gone wrong.
    cause: Option<Cause>,
    /// `None` while the access log is off.
    log: Option<Box<LogRecord>>,
    /// A copy of the `Origin` header. The original value would keep hyper's whole read buffer alive.
    origin: Option<HeaderValue>,
}

impl RequestGuard {
    pub(super) fn new(
        context: Rc<ProxyContext>,
        connection: Rc<ClientConnection>,
        head: &Parts,
        summary: HeaderSummary,
    ) -> Box<Self> {
        connection.begun.update(|begun| begun + 1);
        connection.active.update(|active| active + 1);
        let origin = summary.origin.then(|| head.headers.get(ORIGIN)).flatten();
        Box::write(
            Box::new_uninit(),
            Self {
                account: Account::new(context.services.clone()),
                method: head.method.clone(),
                version: head.version,
                dialect: context.settings().dialect,
                body_idle: context.settings().timeouts.body_idle,
                delivered: false,
                websocket: None,
                expects_continue: summary.expects_continue,
                cause: None,
                log: context.services.recorder.logs().then(|| LogRecord::new(head)),
                origin: origin.and_then(|origin| HeaderValue::from_bytes(origin.as_bytes()).ok()),
                context,
                connection,
            },
        )
    }

    pub(super) fn record_route(&mut self, route: &Matched<'_>) {
        let settings = &self.context.settings().routes[route.index];
        self.dialect = settings.dialect;
        self.body_idle = settings.timeouts.body_idle;
        self.connection.allow_pauses(self.body_idle);
        if let Some(log) = &mut self.log {
            log.route = route.pattern.into();
        }
    }

    pub(super) fn record_status(&mut self, status: StatusCode) {
        if let Some(log) = &mut self.log {
            log.status = Some(status);
        }
    }

    pub(super) fn record_refusal(&mut self, refusal: &Refusal) {
        self.record_cause(refusal.cause());
        if let Some(log) = &mut self.log {
            log.refuser = refusal.bucket().map(Into::into);
        }
    }

    /// A request counts once among storage's errors, even if the body of its 5xx breaks off as well.
    pub(super) fn record_cause(&mut self, cause: Cause) {
        let earlier = self.cause.replace(cause);
        if let (Cause::Storage { fault, .. }, false) = (cause, matches!(earlier, Some(Cause::Storage { .. }))) {
            self.context.services.recorder.storage_failed(match fault {
                StorageFault::Unreachable => "connect",
                StorageFault::TimedOut => "timeout",
                StorageFault::Broken => "broken",
                StorageFault::ServerError => "server_error",
            });
        }
    }

    /// Adds the quota headers, and the CORS headers that let pages on other origins read them.
    pub(super) fn add_headers<B>(&self, response: &mut Response<B>, refusal: Option<&Refusal>) {
        let is_hypers_next = self.version != Version::HTTP_2
            && response.status() != StatusCode::SWITCHING_PROTOCOLS
            && !self.expects_continue
            && self.connection.splice.is_flushed();
        let mut lines = is_hypers_next.then(|| self.connection.extra_fields.begin()).flatten();
        let headers = response.headers_mut();
        reply::add_quota_headers(headers, lines.as_deref_mut(), self.dialect, self.account.quotas(), refusal);
        reply::add_cors_headers(headers, self.context.settings().cors.as_ref(), self.origin.as_ref(), self.dialect);
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.connection.active.update(|active| active - 1);
        if let Some(log) = &self.log {
            let cause = match self.cause {
                None | Some(Cause::Client(ClientFault::Unauthorized | ClientFault::Invalid)) if !self.delivered => {
                    Some(ClientFault::Aborted.into())
                }
                cause => cause,
            };
            log.write(cause, &self.account, &self.connection, &self.context.services.recorder);
        }
        self.account.close();
    }
}
