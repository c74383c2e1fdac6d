//! Storage that speaks HTTP/1.1, through a client of our own.
//!
//! hyper's client cannot let a body be spliced, hides most interim responses, and does not say whether
//! a connection is clean. No task is spawned for a connection: the request that holds it also drives it.

mod codec;
mod connection;
mod dial;
mod error;
mod exchange;
mod get;
mod nodes;
mod pool;
mod response_body;
mod sender;

use std::rc::Rc;
use std::time::Duration;

use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use http::{Response, StatusCode};
use hyper::ext::ReasonPhrase;
use tokio::time::Instant;

use super::HttpTarget;
pub(crate) use codec::{RequestHead, ResponseHead};
use connection::Connection;
use dial::Dialer;
pub(crate) use error::{ExchangeError, StorageError};
use exchange::Exchange;
pub(crate) use get::{HttpUrl, UrlClient};
pub(crate) use nodes::{NodeClient, NodeRequest, NodeSet};
use pool::Pool;
pub(crate) use pool::{PinnedPool, PinnedPools, logs_connection_in};
pub(crate) use response_body::StorageBody;
pub(crate) use sender::BodySource;

/// A request that is ready to be sent.
pub(crate) struct Request {
    exchange: Exchange,
    /// `Some` if its connection must not be shared with other clients.
    pinned: Option<Rc<Pool>>,
    /// Another node could take the request, so it is kept for a replay even on a new connection.
    has_next_node: bool,
}

/// How an exchange ended, or how it stands when the response's head has come.
pub(crate) struct Outcome<E> {
    pub result: Result<Response<StorageBody>, ExchangeError<E>>,
    /// Storage failed, or answered 5xx, in mid-body after it had been kept waiting for that body.
    pub starved: bool,
    /// When the request's last byte was written, if it was.
    pub sent_at: Option<Instant>,
    /// `Some` if it has failed in a way that lets another node have the whole request.
    unsent: Option<Unsent>,
}

#[derive(Clone, Copy)]
enum Unsent {
    NoConnection,
    /// A new connection closed before storage sent anything, and the request may be repeated.
    Closed,
}

impl<E> Outcome<E> {
    fn unsent(error: StorageError, how: Unsent) -> Self {
        Self { result: Err(error.into()), starved: false, sent_at: None, unsent: Some(how) }
    }
}

pub(crate) struct HttpStorage {
    dialer: Dialer,
    pool: Rc<Pool>,
}

impl HttpStorage {
    pub(crate) fn new(target: HttpTarget, connect_timeout: Duration) -> Self {
        Self { dialer: Dialer::new(target, connect_timeout), pool: Rc::default() }
    }

    pub(crate) fn target(&self) -> &HttpTarget {
        self.dialer.target()
    }

    /// Encodes `head` for a body of `length`, or a chunked one, with the fields that `add_fields` adds.
    #[inline]
    pub(crate) fn prepare(
        &self,
        head: &mut Parts,
        length: Option<u64>,
        pinned: Option<PinnedPool>,
        response_timeout: Duration,
        add_fields: impl FnOnce(&mut RequestHead),
    ) -> Request {
        let target = self.target();
        let mut encoded = RequestHead::new(head, length, &target.authority, target.rewrite_host);
        add_fields(&mut encoded);
        let exchange = Exchange::new(head, encoded, length, response_timeout);
        Request { exchange, pinned: pinned.map(|pinned| pinned.0), has_next_node: false }
    }

    /// Streams `source` until storage answers, which may be before the body ends. If the body fails,
    /// storage sees the connection close in mid-message.
    pub(crate) async fn send<S: BodySource>(&self, request: &mut Request, source: &mut S) -> Outcome<S::Error> {
        let exchange = &mut request.exchange;
        let mut idle = request.pinned.as_ref().and_then(|pinned| pinned.take_pinned()).or_else(|| self.pool.take());
        let (connection, result) = loop {
            let reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => match Box::pin(self.dialer.dial()).await {
                    Ok(connection) => connection,
                    Err(error) => return Outcome::unsent(error, Unsent::NoConnection),
                },
            };
            match exchange.attempt(&mut connection, reused || request.has_next_node, source).await {
                Err(ExchangeError::Storage(error)) if exchange.rewind(&error) => {
                    // A pooled connection may just have been stale, so retry on a new one. Only a new one's close
                    // counts.
                    if !reused {
                        let starved = exchange.has_kept_storage_waiting();
                        return Outcome { starved, ..Outcome::unsent(error, Unsent::Closed) };
                    }
                }
                result => break (connection, result),
            }
        };
        let gave_up = match &result {
            Ok(head) => head.status.is_server_error(),
            Err(ExchangeError::Body(_) | ExchangeError::Storage(StorageError::TimedOut)) => false,
            Err(ExchangeError::Storage(_)) => true,
        };
        let was_reset = matches!(result, Err(ExchangeError::Storage(StorageError::Io(_))));
        let starved = gave_up && Box::pin(exchange.starved_storage(&connection, was_reset, source)).await;
        let sent_at = exchange.sender.finished_at;
        Outcome { result: result.map(|head| self.response(request, head, connection)), starved, sent_at, unsent: None }
    }

    /// Decides what becomes of the connection and of the rest of the request.
    fn response(
        &self,
        request: &mut Request,
        head: ResponseHead,
        connection: Box<Connection>,
    ) -> Response<StorageBody> {
        let exchange = &mut request.exchange;
        // An NTLM or Negotiate login takes several rounds on one connection, so storage must have read the request.
        let challenged = request.pinned.is_some()
            && head.status == StatusCode::UNAUTHORIZED
            && !exchange.uninvited
            && head.headers.get_all(WWW_AUTHENTICATE).iter().any(logs_connection_in);
        let reusable = head.keep_alive
            && exchange.keep_alive
            && (exchange.request_was_read(head.status, &connection)
                || (challenged && exchange.request_was_sent(&connection)));
        let pool = reusable.then(|| request.pinned.take().unwrap_or_else(|| self.pool.clone()));

        let finished = head.body.remaining().is_some_and(|length| length <= connection.input.len() as u64);
        let goes_on = head.status.is_success() && !finished && !exchange.request_was_sent(&connection);
        let sender = goes_on.then(|| Box::new(exchange.sender.take()));
        let mut response = Response::new(StorageBody::new(head.body, connection, pool, sender, exchange.timeout));
        *response.status_mut() = head.status;
        *response.headers_mut() = head.headers;
        if let Some(reason) = head.reason.and_then(|reason| ReasonPhrase::try_from(reason).ok()) {
            response.extensions_mut().insert(reason);
        }
        response
    }
}
