//! The requests the proxy answers itself, free of charge.

use std::future::ready;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use http::header::CACHE_CONTROL;
use http::request::Parts;
use http::{HeaderValue, Method, Response};

use super::account::unavailable;
use super::context::ProxyContext;
use super::identify::Identification;
use super::state::ClientConnection;
use super::{tiers, upload_page};
use crate::login::Reason;
use crate::quota::Report;
use crate::reply::{self, Refusal};

type OwnResponse = Result<Response<Bytes>, Refusal>;

/// `None` if the request is for a route.
pub(super) fn respond<'a>(
    context: &'a ProxyContext,
    connection: &'a ClientConnection,
    head: &'a Parts,
) -> Option<LocalBoxFuture<'a, OwnResponse>> {
    let settings = context.settings();
    if let Some(preflight) = settings.cors.as_ref().and_then(|cors| cors.preflight(head)) {
        return Some(ready(preflight).boxed_local());
    }
    let asks_for = |endpoint: &Option<String>| {
        matches!(head.method, Method::GET | Method::HEAD)
            && endpoint
                .as_deref()
                .is_some_and(|endpoint| endpoint.trim_end_matches('/') == head.uri.path().trim_end_matches('/'))
    };
    if asks_for(&settings.endpoints.rate_limits) {
        Some(ready(Ok(reply::json(&settings.policy.published(context.services.ledger.now())))).boxed_local())
    } else if asks_for(&settings.endpoints.me) {
        Some(own_usage(context, connection, head).boxed_local())
    } else if settings.upload_page && upload_page::is_asked_for(settings, head) {
        Some(ready(Ok(upload_page::response())).boxed_local())
    } else {
        None
    }
}

async fn own_usage(context: &ProxyContext, connection: &ClientConnection, head: &Parts) -> OwnResponse {
    let (policy, mut client) = (&context.settings().policy, tiers::client_at(context, connection, &head.headers));
    let rejection = Identification { context, connection, head, route: None }.run(&mut client).await;
    tiers::remember(context, &client);
    let counters = policy.own_counters(&client);
    let decision = context.services.ledger.peek(counters.iter().map(|own| &own.counter)).await;
    let statuses = decision.map_err(|error| unavailable(&error))?.statuses;
    let buckets: std::collections::BTreeMap<_, _> = std::iter::zip(&counters, &statuses)
        .map(|(own, status)| {
            (own.counter.key.bucket.as_str(), Report::new(&own.counter.limits, &status.usage, status.now))
        })
        .collect();
    let tier = policy.tier_of(&client).map(|tier| &tier.name);
    let mut body = serde_json::json!({ "client": client.id.as_str(), "tier": tier, "buckets": buckets });
    if policy.is_blocked(&client) {
        body["blocked"] = true.into();
    }
    if let Some(reason) = rejection.map(|it| it.reason).filter(|&reason| reason != Reason::Missing) {
        body["login_error"] = reason.label().into();
    }
    let mut response = reply::json(&body);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}
