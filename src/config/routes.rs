//! `[[routes]]`.

use http::Method;

use super::ConfigError;
use super::buckets::Buckets;
use super::error::suggestion;
use super::node::Node;
use super::proxy::route_timeouts;
use super::storage::Storages;
use super::table::Table;
use crate::policy::{Identity, PathPattern, Per, Policy, Route};
use crate::proxy::{RouteSettings, Timeouts};
use crate::reply::Dialect;
use crate::storage::Target;

pub(super) const DIALECTS: &[(&str, Dialect)] =
    &[("eludris", Dialect::Eludris), ("fluxer", Dialect::Fluxer), ("ietf", Dialect::Ietf), ("s3", Dialect::S3)];

pub(super) const EXAMPLE: &str =
    r#"a [[routes]] table with path = "/*" and its buckets; `bytegate init` writes an example"#;

const KEYS: &[&str] = &[
    "methods",
    "host",
    "path",
    "require_login",
    "buckets",
    "global",
    "dialect",
    "storage",
    "timeouts",
    "encoded_slash",
    "websocket",
];

/// Whether storage is known to keep `%2F` in its segment.
const ENCODED_SLASHES: &[(&str, bool)] = &[("either", false), ("keep", true)];

/// The methods of HTTP and WebDAV. Others are allowed, with a warning.
const METHODS: &str =
    "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE QUERY PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK REPORT";

/// Each list has one entry per route.
#[derive(Default)]
pub(super) struct Routes<'a> {
    pub routes: Vec<Route>,
    pub settings: Vec<RouteSettings>,
    pub nodes: Vec<Node<'a>>,
}

impl Routes<'_> {
    /// Warns of the first route that uses the embedded store, for when clients are named by access key.
    pub(super) fn warn_of_unverified_keys(&self) {
        if let Some(index) = self.settings.iter().position(|route| !matches!(route.storage, Target::Http(_))) {
            self.nodes[index].place.warn(
                r#"the embedded store verifies no access key, so anyone can spend another's quota; use `url` with an S3 server, or remove "s3" from `key` in [client]"#,
            );
        }
    }
}

pub(super) fn read<'a>(
    root: &Table<'a>,
    buckets: &Buckets<'_>,
    identity: &Identity,
    dialect: Dialect,
    timeouts: &Timeouts,
) -> Result<Routes<'a>, ConfigError> {
    if let Some(node) = root.get("routes").filter(|node| !node.is_list()) {
        return Err(node.error("routes are a list; start each one with [[routes]], in double brackets"));
    }
    let mut storages = Storages::default();
    let usual = storages.top_level(root)?;
    let globals: Vec<usize> = (0..buckets.list.len()).filter(|&index| buckets.list[index].global).collect();
    let mut routes = Routes { nodes: root.list("routes")?, ..Routes::default() };
    for node in &routes.nodes {
        let table = node.table(KEYS)?;
        let path = table.require("path", r#""/uploads/*""#)?.parsed()?;
        let storage = table.read("storage", |node| storages.read(node))?.unwrap_or_else(|| usual.clone());
        let route = Route {
            methods: table.read("methods", |node| node.each(method))?.unwrap_or_default(),
            host: table.read("host", Node::parsed)?,
            buckets: route_buckets(&table, &path, buckets, &globals)?,
            keeps_encoded_slash: keeps_encoded_slash(&table, &path, &storage)?,
            require_login: table.read("require_login", |node| require_login(node, identity))?.unwrap_or(false),
            path,
        };
        if matches!(storage, Target::Bucket(_)) && takes_uploads(&route) && !route.require_login {
            let fix = match identity.has_login() {
                true => "set require_login = true",
                false => r#"put "jwt" or "auth" in `key` in [client], and set require_login = true"#,
            };
            node.place.warn(format!("anyone can upload into the S3 bucket through this route; {fix}"));
        }
        let websocket = table.read("websocket", |node| websocket(node, &route, &storage))?.unwrap_or(false);
        routes.routes.push(route);
        let dialect = table.read("dialect", |node| node.choice(DIALECTS))?.unwrap_or(dialect);
        routes.settings.push(RouteSettings {
            dialect,
            storage,
            timeouts: route_timeouts(&table, timeouts)?,
            websocket,
        });
    }
    Ok(routes)
}

fn takes_uploads(route: &Route) -> bool {
    route.methods.is_empty() || route.methods.iter().any(|method| matches!(*method, Method::PUT | Method::POST))
}

fn require_login(node: &Node<'_>, identity: &Identity) -> Result<bool, ConfigError> {
    match node.boolean()? {
        true if !identity.has_login() => {
            Err(node.error(r#"nobody could log in; put "jwt" or "auth" in `key` in [client], before any "ip""#))
        }
        required => Ok(required),
    }
}

fn websocket(node: &Node<'_>, route: &Route, storage: &Target) -> Result<bool, ConfigError> {
    match node.boolean()? {
        true if !matches!(storage, Target::Http(_)) => {
            Err(node
                .error(r#"needs a server to pass them to; set storage.url = "http://127.0.0.1:7160" on this route"#))
        }
        true if !route.methods.is_empty() && !route.methods.contains(&Method::GET) => {
            Err(node.error(r#"a WebSocket begins with a GET; add "GET" to `methods`"#))
        }
        passes => Ok(passes),
    }
}

fn keeps_encoded_slash(table: &Table<'_>, path: &PathPattern, storage: &Target) -> Result<bool, ConfigError> {
    let keeps = table.read("encoded_slash", |node| match node.choice(ENCODED_SLASHES)? {
        true if !matches!(storage, Target::Http(_)) => {
            Err(node.error("applies only to storage with a `url`, since ours reads %2F as a slash; remove it"))
        }
        keeps => Ok(keeps),
    })?;
    match (keeps.unwrap_or(false), table.get("path")) {
        (false, Some(node)) if path.has_encoded_slash() => Err(node.error(
            r#"no request can match a segment that holds %2F; write a slash, or set encoded_slash = "keep" if storage reads it as part of a segment"#,
        )),
        (keeps, _) => Ok(keeps),
    }
}

fn method(node: &Node<'_>) -> Result<Method, ConfigError> {
    let name = node.string()?.to_ascii_uppercase();
    let method = name.parse().ok().filter(|_| !matches!(name.as_str(), "*" | "ANY" | "ALL") && !name.contains('|'));
    let fix = r#"list methods one by one, as in ["POST", "PUT"], or remove `methods` to match any"#;
    let method = method.ok_or_else(|| node.error(fix))?;
    if !METHODS.split(' ').any(|known| known == name) {
        node.place.warn(format!("{name} is not a common method; {}", suggestion(&name, METHODS.split(' '))));
    }
    Ok(method)
}

/// The route's own buckets, then the global ones.
fn route_buckets(
    table: &Table<'_>,
    path: &PathPattern,
    buckets: &Buckets<'_>,
    globals: &[usize],
) -> Result<Vec<usize>, ConfigError> {
    let lacking = |index: usize| {
        let bucket = &buckets.list[index];
        let param = bucket.per.params.iter().find(|param| path.position(param).is_none())?;
        let (name, path) = (&bucket.name, path.as_str());
        Some(format!("bucket {name} is counted per {{{param}}}, which {path} lacks; add {{{param}}} to the path"))
    };
    let mut positions = Vec::new();
    for node in table.require("buckets", r#"["name"], or [] to pass unmetered"#)?.list()? {
        let index = buckets.position(&node.string()?, &node)?;
        if positions.contains(&index) {
            return Err(node.error("this bucket is listed twice; remove one"));
        }
        if let Some(problem) = lacking(index) {
            return Err(node.error(problem));
        }
        positions.push(index);
    }
    if table.read("global", Node::boolean)?.unwrap_or(true) {
        for &index in globals {
            if let Some(problem) = lacking(index) {
                return Err(table.place.error(format!("global {problem}, or set global = false on this route")));
            }
            if !positions.contains(&index) {
                positions.push(index);
            }
        }
    }
    Ok(positions)
}

/// Warns of routes that nothing reaches, and of those whose limits a made-up name escapes.
pub(super) fn warn_of_gaps(nodes: &[Node<'_>], policy: &Policy, names_can_be_invented: bool) {
    let per_address = Per { ip: true, ..Per::default() };
    for (index, (route, node)) in policy.routes().zip(nodes).enumerate() {
        if let Some(earlier) = policy.shadowed_by(index) {
            let line = nodes[earlier].place.line();
            node.place.warn(format!("never matches, because routes[{earlier}] on line {line} comes first; move it up"));
        }
        let mut enforced = route.buckets.iter().map(|&at| &policy.buckets()[at]).filter(|bucket| !bucket.limits.shadow);
        let by_name = enforced.clone().any(|bucket| bucket.per.client);
        if names_can_be_invented && !route.require_login && by_name && !enforced.any(|bucket| bucket.per == per_address)
        {
            node.place.warn(
                r#"a client gets a fresh quota for each header value or access key it invents; add a bucket with per = ["ip"]"#,
            );
        }
    }
}
