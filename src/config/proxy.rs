//! `cors`, `[endpoints]`, `[timeouts]` and `[limits]`.

use std::time::Duration;

use http::Uri;

use super::ConfigError;
use super::node::Node;
use super::table::Table;
use crate::ledger::LedgerSettings;
use crate::proxy::{Endpoints, ResourceLimits, RouteTimeouts, Timeouts};
use crate::quota::MAX_AMOUNT;
use crate::reply::{Cors, Origins};

pub(super) const TIMEOUTS: &[&str] =
    &["header", "idle", "body_idle", "connect", "response", "linger", "shutdown_delay", "drain"];

const ROUTE_TIMEOUTS: &[&str] = &["response", "body_idle"];

pub(super) const LIMITS: &[&str] = &[
    "head_size",
    "target_length",
    "trailer_size",
    "connections",
    "connections_per_client",
    "lingering_connections",
    "linger_size",
    "http2_streams",
    "min_upload_rate",
    "ledger_entries",
];

const KIB: u64 = 1024;
const MOST_CONNECTIONS: usize = 10_000_000;
const MOST_COUNTERS: usize = 1_000_000_000;

/// The longest URI that the `http` crate accepts.
const LONGEST_TARGET: u64 = 65_534;

pub(super) fn cors(node: &Node<'_>) -> Result<Cors, ConfigError> {
    let table = node.table(&["origins", "credentials", "max_age"])?;
    let listed = table.require("origins", r#"["https://app.example"]"#)?.each(origin)?;
    let origins = if listed.iter().any(|origin| origin == "*") { Origins::Any } else { Origins::Listed(listed) };
    let credentials = table.read("credentials", |node| match (node.boolean()?, &origins) {
        (true, Origins::Any) => Err(node.error(r#"would let any site act as your users; list origins instead of "*""#)),
        (credentials, _) => Ok(credentials),
    })?;
    let max_age = table.read("max_age", Node::interval_or_zero)?.unwrap_or(Duration::from_secs(600));
    Ok(Cors { origins, credentials: credentials.unwrap_or(false), max_age })
}

/// An origin as a browser sends it, which leaves out a default port.
fn origin(node: &Node<'_>) -> Result<String, ConfigError> {
    let text = node.string()?.to_ascii_lowercase();
    if text == "*" {
        return Ok(text);
    }
    let text = text.strip_suffix('/').unwrap_or(&text);
    let is_origin = |uri: &Uri| {
        let authority = uri.scheme().and(uri.authority()).map(|authority| authority.as_str());
        authority.is_some_and(|authority| text.ends_with(&format!("://{authority}")) && !authority.contains(['*', '@']))
    };
    let expected = r#"expected "*" or a scheme and a host with no path or wildcard, such as "https://app.example""#;
    let uri = text.parse().ok().filter(is_origin).ok_or_else(|| node.error(expected))?;
    let default_port = if uri.scheme_str() == Some("https") { ":443" } else { ":80" };
    Ok(text.strip_suffix(default_port).unwrap_or(text).into())
}

pub(super) fn endpoints(root: &Table<'_>) -> Result<Endpoints, ConfigError> {
    let table = root.section("endpoints", &["rate_limits", "me"])?;
    let mut endpoints = Endpoints::default();
    for (key, path) in [("rate_limits", &mut endpoints.rate_limits), ("me", &mut endpoints.me)] {
        if !table.get(key).is_some_and(|node| node.is(true)) {
            table.update(key, path, endpoint)?;
        }
    }
    if endpoints.me.is_some() && endpoints.me == endpoints.rate_limits {
        return Err(table.place.error("`rate_limits` and `me` have the same path; move one, or set it to false"));
    }
    Ok(endpoints)
}

fn endpoint(node: &Node<'_>) -> Result<Option<String>, ConfigError> {
    if node.is(false) {
        return Ok(None);
    }
    let path = node.string()?;
    if !path.starts_with('/') || path.contains(|c: char| !c.is_ascii_graphic() || "?#*{}".contains(c)) {
        return Err(node.error(r#"expected false or a plain path, such as "/rate_limits""#));
    }
    Ok(Some(format!("/{}", path.trim_matches('/'))))
}

pub(super) fn timeouts(root: &Table<'_>) -> Result<Timeouts, ConfigError> {
    let table = root.section("timeouts", TIMEOUTS)?;
    let mut timeouts = Timeouts::default();
    table.update("header", &mut timeouts.header, Node::duration)?;
    timeouts.idle = table.read("idle", Node::duration)?.unwrap_or(timeouts.header);
    table.update("body_idle", &mut timeouts.body_idle, Node::duration)?;
    table.update("body_idle", &mut timeouts.websocket_idle, Node::duration)?;
    table.update("connect", &mut timeouts.connect, |node| node.short_timeout(90))?;
    table.update("response", &mut timeouts.response, Node::duration)?;
    table.update("linger", &mut timeouts.linger, Node::duration_or_zero)?;
    table.update("shutdown_delay", &mut timeouts.shutdown_delay, Node::duration_or_zero)?;
    table.update("drain", &mut timeouts.drain, Node::duration_or_zero)?;
    Ok(timeouts)
}

/// A route's `timeouts`, with the `usual` ones for what it leaves out.
pub(super) fn route_timeouts(route: &Table<'_>, usual: &Timeouts) -> Result<RouteTimeouts, ConfigError> {
    let table = route.map("timeouts")?;
    if let Some(node) = TIMEOUTS.iter().filter(|key| !ROUTE_TIMEOUTS.contains(key)).find_map(|key| table.get(key)) {
        return Err(node.error("a route can set only `response` and `body_idle`; move this to [timeouts]"));
    }
    let table = table.only(ROUTE_TIMEOUTS)?;
    let body_idle = table.read("body_idle", Node::duration)?;
    Ok(RouteTimeouts {
        body_idle: body_idle.unwrap_or(usual.body_idle),
        websocket_idle: body_idle.unwrap_or(usual.websocket_idle),
        response: table.read("response", Node::duration)?.unwrap_or(usual.response),
    })
}

/// The proxy's limits, and the most counters to keep in memory.
pub(super) fn limits(root: &Table<'_>) -> Result<(ResourceLimits, usize), ConfigError> {
    let table = root.section("limits", LIMITS)?;
    let size = |least, most| move |node: &Node<'_>| node.size(least..=most).map(|bytes| bytes as usize);
    let count = |least, most| move |node: &Node<'_>| node.integer(least..=most);
    let mut limits = ResourceLimits::default();
    table.update("head_size", &mut limits.head_size, size(8 * KIB, 256 * KIB))?;
    table.update("target_length", &mut limits.target_length, size(1, LONGEST_TARGET))?;
    table.update("trailer_size", &mut limits.trailer_size, size(0, 16 * KIB))?;
    table.update("connections", &mut limits.connections, count(1, MOST_CONNECTIONS))?;
    table.update("connections_per_client", &mut limits.connections_per_client, count(1, MOST_CONNECTIONS))?;
    table.update("lingering_connections", &mut limits.lingering_connections, count(0, MOST_CONNECTIONS))?;
    table.update("linger_size", &mut limits.linger_size, |node| node.size(0..=MAX_AMOUNT))?;
    table.update("http2_streams", &mut limits.http2_streams, |node| node.integer(1..=10_000))?;
    table.update("min_upload_rate", &mut limits.min_upload_rate, |node| node.size(0..=MAX_AMOUNT))?;
    let counters = table.read("ledger_entries", count(1, MOST_COUNTERS))?;
    Ok((limits, counters.unwrap_or(LedgerSettings::default().max_counters)))
}
