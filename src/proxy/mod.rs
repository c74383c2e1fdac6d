//! The life of a request, which [`handle`] spells out from its head to its refund.

mod account;
mod context;
mod detach;
mod endpoints;
mod guard;
mod head;
mod identify;
mod log_record;
mod object;
mod request_body;
mod response_body;
mod state;
mod tiers;
mod upload_page;
mod upstream;
mod websocket;

use std::future::poll_fn;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;

use crate::policy::{Policy, RouteError};
use crate::reply::{ClientFault, ProxyFault, Refusal};
use crate::storage::{Target, s3};
use account::{Refund, Verification};
pub(crate) use context::ProxyContext;
use detach::Detachable;
use guard::RequestGuard;
use head::{Forwarding, HeaderSummary, LoopMark};
use identify::Identification;
use request_body::{ClientBody, RequestBody};
pub(crate) use response_body::{HTTP2_SEND_BUFFER, MeteredResponseBody, with_send_timeout};
pub(crate) use state::{
    BufferRead, CONNECTION_WINDOW, ClientConnection, ConfigSnapshot, Endpoints, ProxyHeader, ResourceLimits,
    RouteSettings, RouteTimeouts, STREAMS_PER_CONNECTION_WINDOW, Services, Settings, SnapshotError, Timeouts,
};
use upstream::{ResponseSource, Upstream};
pub(crate) use websocket::relay_websocket;
use websocket::{Handshake, Session};

/// Answers one request.
///
/// Its account is closed in one of three places, whichever comes first: here, if the response has no
/// body; by [`MeteredResponseBody`] before its last byte; or by the guard, if either is dropped sooner.
pub(crate) fn handle(
    context: Rc<ProxyContext>,
    connection: Rc<ClientConnection>,
    request: Request<Incoming>,
) -> LocalBoxFuture<'static, Response<MeteredResponseBody>> {
    // This runs before the future is first polled, so that the connection counts the request at once.
    let (mut head, body) = request.into_parts();
    let summary = HeaderSummary::of(&head.headers, context.settings().policy.ip_header());
    let mut body = RequestBody::new(ClientBody::new(body, &head, summary, &connection, context.settings()));
    let mut guard = RequestGuard::new(context.clone(), connection.clone(), &head, summary);
    let detachable = context
        .settings()
        .policy
        .reads_access_keys()
        .then(|| (Rc::new(Verification::default()), context.services.clone()));
    let verification = detachable.as_ref().map(|(verification, _)| verification.clone());

    // Allocated first, so that the future is built where it stays. It is large, and `Box::pin` would copy it.
    let place = Box::new_uninit();
    let request = Box::write(place, async move {
        let outcome: Result<_, Refusal> = async {
            // Check the request, and answer it here if it is not for storage.
            let Settings { policy, login, limits, .. } = context.settings();
            check_connection(&connection)?;
            let asks_websocket = summary.hop_by_hop && websocket::is_handshake(&head);
            let host = head::normalise(&mut head, summary, body.client.framed_length(), limits)?;
            if summary.name_header || login.auth.is_some() {
                head::remove_name_headers(&mut head.headers, login.auth.as_deref());
            }
            connection.check_forwarding(&context.snapshot, &head, summary.forwarding_claims);
            if let Some(own) = endpoints::respond(&context, &connection, &head) {
                return Ok(own.await?.map(ResponseSource::Text));
            }

            // Match the route, identify the client, and write the head that storage will get.
            let (upstream, forwarding, response_timeout, handshake) = {
                let name = host.as_ref().and_then(|host| host.to_str().ok());
                let route = policy.route(&head.method, name, head.uri.path());
                let route = route.map_err(|error| no_route(error, policy, &head, name))?;
                let RouteSettings { timeouts, websocket, ref storage, .. } = context.settings().routes[route.index];
                guard.record_route(&route);
                if matches!(storage, Target::Bucket(_)) && s3::is_own_call(&head.headers) {
                    return Err(head::refuse_loop(route.index));
                }
                let loop_mark = summary.forwarding_claims.then(|| LoopMark::new(&head, route.index)).transpose()?;
                body.client.set_idle_timeout(timeouts.body_idle);
                let handshake = (asks_websocket && websocket)
                    .then(|| Handshake::begin(&mut head.headers, body.client.framed_length()))
                    .transpose()?;
                let mut client = tiers::client_at(&context, &connection, &head.headers);
                if !policy.key_sources().is_empty() {
                    let sender =
                        Identification { context: &context, connection: &connection, head: &head, route: Some(&route) };
                    if let Some(rejection) = sender.run(&mut client).await {
                        sender.enforce(rejection, &client, &mut guard.account).await?;
                    }
                }
                guard.account.open(
                    policy.counters(&route, &client),
                    &client.id,
                    verification.filter(|_| client.has_access_key()),
                );
                if !policy.tiers().is_empty() {
                    tiers::enforce(&context, &client, &route, &mut guard.account)?;
                }
                if handshake.is_some() {
                    guard.websocket =
                        Some(Session::new(&context, &connection, (name, head.uri.path()), &client, timeouts).into());
                }
                let mut forwarding = match connection.peer(&context.snapshot).trusted {
                    true => Forwarding::proxied(&connection, &mut head.headers, host, client.forwarded),
                    false => Forwarding::direct(&connection, &mut head.headers, host, summary, policy.ip_header()),
                };
                forwarding.name_user(&client);
                forwarding.loop_mark = loop_mark;
                (context.upstream(route.index), forwarding, timeouts.response, handshake)
            };

            // Admit, and send the metered body until storage answers.
            body.client.confirm_if_empty().await?;
            if policy.caps_objects() {
                guard.account.open_object(&head, body.client.declared(), matches!(upstream, Upstream::Http(_)))?;
            }
            guard.account.admit(body.client.declared()).await?;
            body.start(&guard.account, &context.services, &head.headers, summary);
            let length = body.client.framed_length();
            let mut request = upstream.prepare(&mut head, summary, length, forwarding, &connection, response_timeout);
            let sent = request.send(&mut body.metered(&mut guard.account), &context.services.recorder).await;

            // Refund, unless storage is still reading, and charge the download.
            let cause = sent.as_ref().map_or_else(|refusal| Some(refusal.cause()), |(_, cause)| *cause);
            cause.into_iter().for_each(|cause| guard.record_cause(cause));
            if !sent.as_ref().is_ok_and(|(response, _)| response.body().wants_request_body()) {
                guard.account.refund_upload(Refund::after(cause)).await;
            }
            if guard.account.is_detached() {
                // Nobody is there for a response. The task that polls this request drops it now.
                return std::future::pending().await;
            }
            let (mut response, _) = sent?;
            if let Some(handshake) = handshake.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
                handshake.finish(response.headers_mut())?;
            }
            guard.account.admit_download(response.body().remaining(), guard.method.is_safe()).await?;
            Ok(response)
        }
        .await;

        // Respond. A refusal is a response like any other, in the route's dialect.
        let (mut response, refusal) = match outcome {
            Ok(response) => (response, None),
            Err(refusal) => {
                guard.record_refusal(&refusal);
                (refusal.render(guard.dialect).map(ResponseSource::Text), Some(refusal))
            }
        };
        // Set here rather than at routing, because a request without a route needs a send timeout too.
        connection.allow_pauses(guard.body_idle);
        let upload_goes_on = response.body().wants_request_body();
        if upload_goes_on {
            body.client.send_continue();
        }
        if !connection.interim.borrow().is_empty() {
            poll_fn(|cx| connection.splice.poll_flushed(cx)).await;
        }

        // Settle now if no body follows. Otherwise the metered body does.
        if response.body().remaining() == Some(0) || guard.method == Method::HEAD {
            poll_fn(|cx| guard.account.poll_close(cx)).await;
        }
        guard.record_status(response.status());
        guard.add_headers(&mut response, refusal.as_ref());
        if guard.version != Version::HTTP_2 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            let usable = !upload_goes_on && body.client.leaves_connection_usable();
            close_unless_usable(&mut response, usable, &guard);
        }
        let unsent = if upload_goes_on {
            Some(Box::new(body))
        } else {
            body.client.drain_in_background();
            None
        };
        response.map(|source| MeteredResponseBody::new(source, unsent, guard))
    });
    let request = Box::into_pin(request);
    match detachable {
        Some((verification, services)) => Box::pin(Detachable::new(request, verification, services)),
        None => request,
    }
}

/// Refuses a request for what only its connection knows about it.
fn check_connection(connection: &ClientConnection) -> Result<(), Refusal> {
    if let Some(why) = connection.over_limit {
        return Err(Refusal::failed(ProxyFault::TooManyConnections, StatusCode::SERVICE_UNAVAILABLE, why));
    }
    if connection.target_had_fragment() {
        return Err(Refusal::invalid(
            StatusCode::BAD_REQUEST,
            "The request target holds a #; in a name, write it as %23",
        ));
    }
    Ok(())
}

fn no_route(error: RouteError, policy: &Policy, head: &Parts, host: Option<&str>) -> Refusal {
    match error {
        RouteError::NotFound => {
            let others = policy.methods_at(host, head.uri.path()).map(Method::as_str).collect::<Vec<_>>().join(", ");
            let message = match others.is_empty() {
                true => error.to_string(),
                false => {
                    format!("{error}: the `methods` of the routes for this path are {others}, and not {}", head.method)
                }
            };
            Refusal::failed(ClientFault::NotFound, StatusCode::NOT_FOUND, message)
        }
        RouteError::Ambiguous | RouteError::EncodedSlash | RouteError::Malformed => {
            Refusal::invalid(StatusCode::BAD_REQUEST, error.to_string())
        }
    }
}

/// Adds `Connection: close` to an HTTP/1 response if the connection cannot take another request. `usable` is false
/// if part of the request's body is unread.
fn close_unless_usable(response: &mut Response<ResponseSource>, usable: bool, guard: &RequestGuard) {
    let connection = &guard.connection;
    let is_http10 = guard.version == Version::HTTP_10;
    connection.unread_body.set(!usable);
    if !usable
        || connection.over_limit.is_some()
        || connection.target_had_fragment()
        || guard.context.services.draining.get()
        || (is_http10 && response.body().remaining().is_none())
    {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        // Without this, hyper would add `keep-alive` for an HTTP/1.0 client that asked for it.
        *response.version_mut() = guard.version;
    }
}
