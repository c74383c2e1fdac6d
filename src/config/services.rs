//! `tls`, `state`, `[redis]` and `[admin]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::ConfigError;
use super::node::Node;
use super::table::Table;
use crate::admin::AdminSettings;
use crate::ledger::{LedgerSettings, OnFailure, RedisSettings, Topology, check_redis_url};
use crate::net::tls::{self, ServerTls, TlsError};
use crate::proxy::RouteSettings;
use crate::storage::Target;
use crate::storage::embedded::PRIVATE_FOLDER;

pub(super) const TOPOLOGIES: &[&str] = &["url", "cluster", "shards", "sentinel"];
const FAILURE_MODES: &[(&str, OnFailure)] =
    &[("local", OnFailure::Local), ("allow", OnFailure::Allow), ("deny", OnFailure::Deny)];

pub(super) fn tls(node: &Node<'_>) -> Result<ServerTls, ConfigError> {
    let table = node.table(&["cert", "key"])?;
    let (cert, key) = (table.require("cert", r#""cert.pem""#)?, table.require("key", r#""key.pem""#)?);
    let tls = tls::server_config(cert.pem()?.as_bytes(), key.pem()?.as_bytes()).map_err(|error| match error {
        TlsError::Key | TlsError::KeyMismatch => key.error(error),
        _ => cert.error(error),
    })?;
    match tls.expiry.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds)) {
        Some(expiry) if expiry >= SystemTime::now() => {}
        Some(expiry) => {
            cert.place.warn(format!("expired at {}, so clients will refuse it", humantime::format_rfc3339(expiry)));
        }
        None => cert.place.warn("has no valid dates, so clients may refuse it"),
    }
    Ok(tls)
}

/// The certificates of a `ca_file`, once they are known to be usable.
pub(super) fn roots(node: &Node<'_>) -> Result<String, ConfigError> {
    let pem = node.pem()?;
    tls::client_config(Some(pem.as_bytes())).map_err(|error| node.error(error))?;
    Ok(pem)
}

pub(super) fn ledger(
    root: &Table<'_>,
    max_counters: usize,
    routes: &[RouteSettings],
) -> Result<LedgerSettings, ConfigError> {
    let redis = root.read("redis", redis)?;
    // The shipped file has `state`, so adding Redis to it must not be a mistake.
    let is_off = |node: &Node<'_>| node.is(false) || node.text().as_deref() == Some("false");
    let state = root.get("state").filter(|node| !is_off(node) && redis.is_none());
    Ok(LedgerSettings { max_counters, state: state.map(|node| state_folder(node, routes)).transpose()?, redis })
}

fn state_folder(node: &Node<'_>, routes: &[RouteSettings]) -> Result<PathBuf, ConfigError> {
    if node.is(true) {
        return Err(node.error(r#"expected a folder, such as "state", or false"#));
    }
    let folder = node.folder()?;
    let real = real_path(&folder);
    for RouteSettings { storage, .. } in routes {
        if let Target::Directory(store) = storage
            && real.strip_prefix(real_path(store)).is_ok_and(|inside| !inside.starts_with(PRIVATE_FOLDER))
        {
            let private = store.join(PRIVATE_FOLDER).join("state");
            let fix = format!("choose a folder outside it, or {}", private.display());
            return Err(node.error(format!("this is in the embedded store, so clients could download it; {fix}")));
        }
    }
    Ok(folder)
}

/// Resolves links and dots. Unlike `canonicalize`, it also works for a path that does not exist yet.
fn real_path(path: &Path) -> PathBuf {
    let step = |so_far: PathBuf, part: Component<'_>| match part {
        Component::ParentDir => so_far.parent().unwrap_or(&so_far).into(),
        _ => so_far.join(part).canonicalize().unwrap_or_else(|_| so_far.join(part)),
    };
    std::path::absolute(path).unwrap_or_else(|_| path.into()).components().fold(PathBuf::new(), step)
}

fn redis(node: &Node<'_>) -> Result<RedisSettings, ConfigError> {
    let table = node.table(&[TOPOLOGIES, &["prefix", "timeout", "on_failure", "ca_file"]].concat())?;
    let topology = match table.one_of(TOPOLOGIES, r#"url = "redis://127.0.0.1:6379""#)? {
        ("url", node) => Topology::Single(redis_url(node)?),
        ("cluster", node) => Topology::Cluster(redis_urls(node)?),
        ("shards", node) => Topology::Shards(redis_urls(node)?),
        (_, node) => {
            let sentinel = node.table(&["nodes", "master"])?;
            Topology::Sentinel {
                nodes: redis_urls(sentinel.require("nodes", r#"["redis://127.0.0.1:26379"]"#)?)?,
                master: sentinel.require("master", r#""mymaster""#)?.string()?,
            }
        }
    };
    let defaults = RedisSettings::new(topology);
    Ok(RedisSettings {
        prefix: table.read("prefix", prefix)?.unwrap_or(defaults.prefix),
        timeout: table.read("timeout", |node| node.short_timeout(10))?.unwrap_or(defaults.timeout),
        on_failure: table.read("on_failure", |node| node.choice(FAILURE_MODES))?.unwrap_or(defaults.on_failure),
        ca_pem: table.read("ca_file", roots)?.map(String::into_bytes),
        topology: defaults.topology,
    })
}

fn redis_url(node: &Node<'_>) -> Result<String, ConfigError> {
    let url = node.string()?;
    check_redis_url(&url).map_err(|error| node.error(error))?;
    Ok(url)
}

fn redis_urls(node: &Node<'_>) -> Result<Vec<String>, ConfigError> {
    let urls = node.each(redis_url)?;
    match (0..urls.len()).find(|&index| urls[..index].contains(&urls[index])) {
        Some(index) => Err(node.list()?[index].error("this server is listed twice; remove one")),
        None => Ok(urls),
    }
}

fn prefix(node: &Node<'_>) -> Result<String, ConfigError> {
    let prefix = node.string()?;
    if prefix.contains(['{', '}']) {
        return Err(node.error("braces would put every key in one Redis Cluster slot; remove them"));
    }
    Ok(prefix)
}

pub(super) fn admin(node: &Node<'_>, public: SocketAddr, reuse_port: bool) -> Result<AdminSettings, ConfigError> {
    let table = node.table(&["listen", "api_key", "metrics"])?;
    let listen = table.read("listen", Node::socket_address)?.unwrap_or((Ipv4Addr::LOCALHOST, 8081).into());
    // With `reuse_port` the system would not object, and one listener would get the other's clients.
    let overlaps = reuse_port && (listen.ip().is_unspecified() || public.ip().is_unspecified());
    if listen.port() == public.port() && listen.port() != 0 && (listen == public || overlaps) {
        let message = format!("the proxy listens on {public} too; give the admin listener another port");
        return Err(table.get("listen").unwrap_or(node).error(message));
    }
    Ok(AdminSettings {
        listen,
        api_key: table.read("api_key", api_key)?,
        metrics: table.read("metrics", Node::boolean)?.unwrap_or(true),
    })
}

fn api_key(node: &Node<'_>) -> Result<String, ConfigError> {
    let key = node.string()?;
    if key.trim() != key || key.contains(char::is_control) {
        return Err(node.error("no header can carry this key; remove line breaks, and spaces at either end"));
    }
    Ok(key)
}
