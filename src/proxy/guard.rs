//! The guard that accompanies a request from its head to the end of its reply.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Waker};

use http::header::{CONNECTION, ORIGIN};
use http::request::Parts;
use http::{HeaderValue, Method, Response, Version};
use hyper::body::Body;

use crate::policy::Matched;
use crate::proxy::account::Account;
use crate::proxy::head::summary::HeaderSummary;
use crate::proxy::log_record::LogRecord;
use crate::proxy::request_body::client::ClientBody;
use crate::proxy::response_body::{MeteredResponseBody, ResponseSource};
use crate::proxy::{ClientConnection, ProxyContext};
use crate::reply::{self, Dialect, Refusal};

/// However the request ends, dropping this refunds what did not pass and writes the log line.
pub(super) struct RequestGuard {
    pub context: Rc<ProxyContext>,
    pub connection: Rc<ClientConnection>,
    pub account: Account,
    /// `None` while the access log is off.
    pub record: Option<Box<LogRecord>>,
    pub method: Method,
    pub version: Version,
    dialect: Dialect,
    /// A copy: the original would keep the whole read buffer alive.
    origin: Option<HeaderValue>,
}

impl RequestGuard {
    pub(super) fn open(
        context: Rc<ProxyContext>,
        connection: Rc<ClientConnection>,
        head: &Parts,
        summary: HeaderSummary,
    ) -> Box<Self> {
        let services = &context.services;
        services.open_accounts.update(|open| open + 1);
        connection.begun.update(|begun| begun + 1);
        connection.active.update(|active| active + 1);
        Box::new(Self {
            account: Account::new(services.clone()),
            record: services.recorder.logs().then(|| LogRecord::new(head)),
            method: head.method.clone(),
            version: head.version,
            dialect: context.settings().dialect,
            origin: summary
                .origin
                .then(|| head.headers.get(ORIGIN))
                .flatten()
                .and_then(|origin| HeaderValue::from_bytes(origin.as_bytes()).ok()),
            context,
            connection,
        })
    }

    pub(super) fn take_route(&mut self, route: &Matched<'_>) {
        self.dialect = self.context.route(route.index).dialect;
        if let Some(record) = &mut self.record {
            record.take_route(route.pattern);
        }
    }

    pub(super) async fn reply(
        mut self: Box<Self>,
        outcome: Result<Response<ResponseSource>, Refusal>,
        client_body: &mut ClientBody,
    ) -> Response<MeteredResponseBody> {
        let (mut response, refusal) = match outcome {
            Ok(response) => (response, None),
            Err(refusal) => (refusal.render(self.dialect).map(ResponseSource::from), Some(refusal)),
        };
        if response.body().is_end_stream() || self.method == Method::HEAD {
            poll_fn(|cx| self.account.poll_close(cx)).await;
        }
        if let Some(record) = &mut self.record {
            record.answer(response.status(), refusal.as_ref());
            if client_body.broke_off() {
                record.abort();
            }
        }

        let headers = response.headers_mut();
        reply::add_quota_headers(headers, self.dialect, self.account.quotas(), refusal.as_ref());
        reply::add_cors_headers(headers, self.context.settings().cors.as_ref(), self.origin.as_ref(), self.dialect);
        if self.version != Version::HTTP_2 {
            let usable = client_body.leaves_connection_usable();
            self.connection.unread_body.set(!usable);
            if !usable || self.connection.over_limit.is_some() || self.context.services.draining.get() {
                headers.insert(CONNECTION, HeaderValue::from_static("close"));
            }
        }
        response.map(|content| MeteredResponseBody::new(content, self))
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.connection.active.update(|active| active - 1);
        let services = &self.context.services;
        if let Some(record) = &self.record {
            record.log(&self.method, &self.account, &self.connection, &services.recorder);
        }
        if self.account.poll_close(&mut Context::from_waker(Waker::noop())).is_ready() {
            services.open_accounts.update(|open| open - 1);
            return;
        }
        let mut account = std::mem::replace(&mut self.account, Account::new(services.clone()));
        let services = services.clone();
        tokio::task::spawn_local(async move {
            poll_fn(|cx| account.poll_close(cx)).await;
            services.open_accounts.update(|open| open - 1);
        });
    }
}
