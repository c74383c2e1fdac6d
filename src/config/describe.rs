//! A configuration in words, for `bytegate check` and for start-up.

use std::time::Duration;

use http::Method;

use super::Config;
use super::routes::DIALECTS;
use super::units::format_size;
use crate::ledger::Topology;
use crate::login::{AuthSettings, JwtSettings, KeyOrigin};
use crate::policy::{Bucket, Route, Tier};
use crate::proxy::RouteSettings;
use crate::quota::{Algorithm, Limits};
use crate::storage::Target;

impl Config {
    /// The listeners, routes, buckets and tiers, with every default filled in.
    pub(crate) fn describe(&self) -> String {
        let policy = &self.proxy.policy;
        let routes = policy.routes().enumerate().map(|(index, route)| self.route_row(index, route));
        let tiers = policy.tiers().iter().flat_map(|tier| tier_rows(tier, policy.buckets()));
        let sections = [
            ("Server", columns(self.server_rows())),
            ("Routes (the first that matches)", columns(routes.collect())),
            ("Buckets", self.bucket_lines()),
            ("Tiers", columns(tiers.collect())),
        ];
        let filled = sections.iter().filter(|(_, rows)| !rows.is_empty());
        filled.map(|(title, rows)| format!("{title}\n{rows}")).collect::<Vec<_>>().join("\n")
    }

    /// For the banner: an indented line for each bucket, and for each list of storage nodes.
    pub(crate) fn describe_limits(&self) -> String {
        let mut lists = Vec::new();
        for route in &self.proxy.routes {
            if let Target::Http(targets) = &route.storage {
                let line = format!("  storage nodes: {targets}\n");
                if targets.are_several() && !lists.contains(&line) {
                    lists.push(line);
                }
            }
        }
        self.bucket_lines() + &lists.concat()
    }

    /// Says which everyday methods never reach a `storage.url`. The embedded store has no use for them.
    pub(crate) fn describe_unrouted_methods(&self) -> Option<String> {
        let routes = || self.proxy.policy.routes();
        let is_routed = |method: &Method| {
            let is_preflight = method == Method::OPTIONS && self.proxy.cors.is_some();
            is_preflight || routes().any(|it| it.methods.is_empty() || it.methods.contains(method))
        };
        let unrouted = [Method::DELETE, Method::PATCH, Method::OPTIONS];
        let unrouted: Vec<_> = unrouted.iter().filter(|method| !is_routed(method)).map(Method::as_str).collect();
        let forwards = self.proxy.routes.iter().any(|route| matches!(route.storage, Target::Http(_)));
        (forwards && !unrouted.is_empty()).then(|| {
            format!(
                "No route takes {}: such requests get 404 and never reach storage.\n\
                 To pass them, add them to a route's `methods`, or end with a route that has no `methods`.",
                unrouted.join(", ")
            )
        })
    }

    fn bucket_lines(&self) -> String {
        let row = |bucket: &Bucket| vec![bucket.name.to_string(), limits(&bucket.limits), whose(bucket)];
        columns(self.proxy.policy.buckets().iter().map(row).collect())
    }

    /// A path at which anyone's PUT would be metered.
    pub(crate) fn sample_upload_path(&self) -> Option<String> {
        let policy = &self.proxy.policy;
        let metered =
            policy.routes().enumerate().filter(|(_, route)| !route.buckets.is_empty() && !route.require_login);
        metered.map(|(index, route)| (index, route.path.sample("files", "hello.txt"))).find_map(|(index, path)| {
            policy.route(&Method::PUT, None, &path).is_ok_and(|matched| matched.index == index).then_some(path)
        })
    }

    fn server_rows(&self) -> Vec<Vec<String>> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let counters = match self.ledger.redis.as_ref().map(|redis| &redis.topology) {
            None => match &self.ledger.state {
                Some(folder) => format!("in memory, and saved in {}", folder.display()),
                None => "in memory".into(),
            },
            Some(Topology::Single(_)) => "in Redis".into(),
            Some(Topology::Cluster(_)) => "in Redis Cluster".into(),
            Some(Topology::Shards(urls)) => format!("in Redis, on {}", count(urls.len() as u64, "shard")),
            Some(Topology::Sentinel { master, .. }) => format!("in Redis, at Sentinel's master {master}"),
        };
        let mut rows = vec![
            vec!["listen".into(), format!("{scheme}://{}", self.listen)],
            vec!["workers".into(), self.workers.to_string()],
            vec!["clients".into(), format!("by {}", self.proxy.policy.client_keys().join(", else "))],
        ];
        rows.extend(self.proxy.login.jwt.iter().map(|jwt| vec!["jwt".into(), tokens(jwt)]));
        rows.extend(self.proxy.login.auth.iter().map(|auth| vec!["auth".into(), app(auth)]));
        rows.push(vec!["counters".into(), counters]);
        if let Some(admin) = &self.admin {
            let api = if admin.api_key.is_some() { "" } else { " (no api_key, so the API is off)" };
            rows.push(vec!["admin".into(), format!("http://{}{api}", admin.listen)]);
        }
        rows
    }

    fn route_row(&self, index: usize, route: &Route) -> Vec<String> {
        let or = |names: Vec<&str>, none: &str| if names.is_empty() { none.into() } else { names.join(",") };
        let host = route.host.as_ref().map(ToString::to_string).unwrap_or_default();
        let buckets = self.proxy.policy.buckets();
        let dialect = DIALECTS.iter().filter(|(_, dialect)| *dialect == self.proxy.routes[index].dialect);
        vec![
            or(route.methods.iter().map(Method::as_str).collect(), "any"),
            host + route.path.as_str(),
            or(route.buckets.iter().map(|&at| buckets[at].name.as_str()).collect(), "(unmetered)"),
            dialect.map(|(name, _)| *name).collect(),
            format!("-> {}", self.proxy.routes[index].storage),
            self.route_options(index, route),
        ]
    }

    /// What sets a route apart from the usual, such as "response timeout 1h, keeps %2F".
    fn route_options(&self, index: usize, route: &Route) -> String {
        let RouteSettings { storage, timeouts, websocket, .. } = &self.proxy.routes[index];
        let timeout = |name, own: Duration, usual| {
            (own != usual).then(|| format!("{name} timeout {}", humantime::format_duration(own)))
        };
        let options = [
            route.require_login.then(|| "requires login".into()),
            websocket
                .then(|| format!("WebSockets, idle for up to {}", humantime::format_duration(timeouts.websocket_idle))),
            matches!(storage, Target::Http(targets) if targets.first().rewrite_destination)
                .then(|| "rewrites Destination".into()),
            timeout("response", timeouts.response, self.proxy.timeouts.response),
            timeout("body_idle", timeouts.body_idle, self.proxy.timeouts.body_idle),
            route.keeps_encoded_slash.then(|| "keeps %2F".into()),
        ];
        options.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

fn tokens(jwt: &JwtSettings) -> String {
    let from: Vec<_> = jwt.from.iter().map(ToString::to_string).collect();
    let keys = match &jwt.keys {
        KeyOrigin::Fixed(keys) => count(keys.len() as u64, "key"),
        KeyOrigin::Url(url) => format!("keys at {url}"),
    };
    format!("from {}; named by {}; {keys}", from.join(", else "), jwt.rules.user_claims.join(" and "))
}

fn app(auth: &AuthSettings) -> String {
    match auth.cache {
        Some(time) => format!("asks {}, and remembers for {}", auth.url, humantime::format_duration(time)),
        None => format!("asks {} for every request", auth.url),
    }
}

fn tier_rows(tier: &Tier, buckets: &[Bucket]) -> Vec<Vec<String>> {
    let mut overrides: Vec<_> = tier.overrides.iter().collect();
    overrides.sort_by_key(|&(index, _)| index);
    let rows = overrides.into_iter().map(|(&index, own)| {
        vec![format!("  {}", buckets[index].name), own.as_ref().map_or_else(|| "exempt".into(), limits)]
    });
    std::iter::once(vec![
        tier.name.clone(),
        format!("{} listed{}", tier.members, if tier.blocked { ", blocked" } else { "" }),
    ])
    .chain(rows)
    .collect()
}

/// Such as "5 requests and 30MB up per 30s, files up to 20MB".
fn limits(limits: &Limits) -> String {
    let quotas = [
        limits.quota.requests.map(|requests| count(requests, "request")),
        limits.quota.upload.map(|bytes| format!("{} up", format_size(bytes))),
        limits.quota.download.map(|bytes| format!("{} down", format_size(bytes))),
    ];
    let quotas = quotas.into_iter().flatten().collect::<Vec<_>>().join(" and ");
    let period = match limits.calendar {
        Some(calendar) => format!("{} ({})", calendar.unit.name(), calendar.zone_name()),
        None => humantime::format_duration(Duration::from_micros(limits.period)).to_string(),
    };
    let parts = [
        Some(if quotas.is_empty() { "no quota".into() } else { format!("{quotas} per {period}") }),
        limits
            .calendar
            .map(|calendar| format!("reports {} back", count(calendar.history.into(), calendar.unit.name()))),
        limits.max_file_size.map(|bytes| format!("files up to {}", format_size(bytes))),
        limits.max_object_size.map(|bytes| format!("whole objects up to {}", format_size(bytes.get()))),
        limits.max_concurrent.map(|slots| format!("{slots} at once")),
        (limits.algorithm == Algorithm::Gcra).then(|| "gcra".into()),
        limits.paced.then(|| "paced".into()),
        (limits.max_delay > 0)
            .then(|| format!("delays up to {}", humantime::format_duration(Duration::from_micros(limits.max_delay)))),
        limits.shadow.then(|| "shadow".into()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn whose(bucket: &Bucket) -> String {
    let fixed = [bucket.per.client.then(|| "client".into()), bucket.per.ip.then(|| "ip".into())];
    let params = bucket.per.params.iter().map(|param| format!("{{{param}}}"));
    let parts: Vec<String> = fixed.into_iter().flatten().chain(params).collect();
    let owner =
        if parts.is_empty() { "shared by everyone".into() } else { format!("for each {}", parts.join(" and ")) };
    let refunds = bucket.refund_statuses.iter().flat_map(|statuses| statuses.iter()).map(|it| format!("refunds {it}"));
    [owner].into_iter().chain(bucket.global.then(|| "global".into())).chain(refunds).collect::<Vec<_>>().join(", ")
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Indented lines with their cells aligned.
fn columns(rows: Vec<Vec<String>>) -> String {
    const WIDEST: usize = 80;
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(WIDEST);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, &width)| format!("  {cell:width$}")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
