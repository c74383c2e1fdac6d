//! `[client]`.

use std::sync::Arc;

use http::HeaderName;

use super::node::Node;
use super::table::Table;
use super::{ConfigError, login, slips};
use crate::login::LoginSettings;
use crate::policy::{Identity, KeySource, Location, LocationError, Networks, parse_network};

pub(super) const KEYS: &[&str] =
    &["key", "trusted_proxies", "proxy_protocol", "ip_header", "ipv6_prefix", "jwt", "auth"];

/// Headers that mean something else, or that are removed before the client's address is read.
#[rustfmt::skip]
const NOT_IP_HEADERS: &[&str] = &[
    "authorization", "connection", "content-encoding", "content-length", "content-type", "cookie", "expect", "host",
    "keep-alive", "origin", "proxy-authorization", "proxy-connection", "range", "referer", "te", "trailer",
    "transfer-encoding", "upgrade", "user-agent", "via", "x-bytegate-client", "x-forwarded-host", "x-forwarded-port",
    "x-forwarded-proto",
];

pub(super) fn read(root: &Table<'_>) -> Result<(Identity, LoginSettings), ConfigError> {
    let table = root.section("client", KEYS)?;
    let proxies = table.list("trusted_proxies")?;
    let mut trusted = Networks::default();
    for node in &proxies {
        let expected = r#"expected an address or a network, such as "127.0.0.1" or "10.0.0.0/8""#;
        let network = parse_network(node.string()?.trim()).ok_or_else(|| node.error(expected))?;
        if network.prefix_len() == 0 {
            node.place.warn("trusts everyone, so any client can choose its address; list only your proxies");
        }
        trusted.add(network, ());
    }
    let proxy_protocol = table.read("proxy_protocol", Node::boolean)?.unwrap_or(false);
    if let Some(node) = table.get("proxy_protocol").filter(|_| proxy_protocol && proxies.is_empty()) {
        return Err(node.error("PROXY headers are read only from trusted proxies; list yours in trusted_proxies"));
    }
    let (sources, login) = sources(&table)?;
    let ip_header = table.read("ip_header", |node| ip_header(node, &login))?;
    if let Some(node) = table.get("ip_header").filter(|_| proxies.is_empty()) {
        node.place.warn("is read only from trusted proxies; list yours in trusted_proxies");
    }
    if let (Some(node), Some(name)) = (table.get("ip_header"), &ip_header)
        && sources.contains(&KeySource::Value(Location::Header(name.clone())))
    {
        node.place.warn("is also in `key`, but storage does not get it from clients that connect directly");
    }
    let ip_header = ip_header.unwrap_or(HeaderName::from_static("x-forwarded-for"));
    let ipv6_prefix = table.read("ipv6_prefix", |node| node.integer(1..=128))?.unwrap_or(64);
    Ok((Identity::new(sources, trusted, proxy_protocol, ip_header, ipv6_prefix), login))
}

fn ip_header(node: &Node<'_>, login: &LoginSettings) -> Result<HeaderName, ConfigError> {
    let fix = r#"name the header in which your proxy reports the client's address, such as "x-forwarded-for""#;
    let name = HeaderName::try_from(node.string()?.trim())
        .map_err(|_| node.error(format!("is not the name of a header; {fix}")))?;
    let from_app = login.auth.iter().flat_map(|auth| [auth.user_header.as_str(), auth.tier_header.as_str()]);
    // Spellings with `_` or `.` are removed along with the header itself.
    let plain = |name: &str| name.replace(['_', '.'], "-");
    if NOT_IP_HEADERS.iter().copied().chain(from_app).any(|taken| plain(taken) == plain(name.as_str())) {
        return Err(node.error(format!("this header has another purpose; {fix}")));
    }
    slips::warn_of_misspelt_ip_header(node, name.as_str());
    Ok(name)
}

fn sources(table: &Table<'_>) -> Result<(Vec<KeySource>, LoginSettings), ConfigError> {
    let jwt = table.read("jwt", login::jwt)?;
    let auth = table.read("auth", login::auth)?;
    // `None` is the address.
    let mut listed: Vec<Option<KeySource>> = Vec::new();
    for node in table.list("key")? {
        let source = source(&node)?;
        let fix = match source {
            _ if listed.contains(&source) => Some("is listed twice; remove one"),
            Some(KeySource::Jwt) if jwt.is_none() => {
                Some(r#"needs a key to verify tokens with; add jwt = { secret = "${JWT_SECRET}" } to [client]"#)
            }
            Some(KeySource::Auth) if auth.is_none() => {
                Some(r#"needs an app to ask; add auth = { url = "http://127.0.0.1:3000/auth" } to [client]"#)
            }
            _ => None,
        };
        if let Some(fix) = fix {
            return Err(node.error(fix));
        }
        if listed.contains(&None) {
            node.place.warn(r#"is never used, because "ip" always yields a value; put "ip" last"#);
        }
        listed.push(source);
    }
    for (key, source) in [("jwt", KeySource::Jwt), ("auth", KeySource::Auth)] {
        if let Some(node) = table.get(key).filter(|_| !listed.contains(&Some(source))) {
            node.place.warn(format!(r#"is not used; list it in `key`, as in key = ["{key}"], or remove it"#));
        }
    }
    let sources: Vec<_> = listed.into_iter().map_while(|source| source).collect();
    let jwt = jwt.filter(|_| sources.contains(&KeySource::Jwt)).map(Arc::new);
    let auth = auth.filter(|_| sources.contains(&KeySource::Auth)).map(Arc::new);
    Ok((sources, LoginSettings { jwt, auth }))
}

fn source(node: &Node<'_>) -> Result<Option<KeySource>, ConfigError> {
    let text = node.string()?;
    match (text.trim().to_ascii_lowercase().as_str(), text.parse()) {
        ("ip", _) => Ok(None),
        ("jwt", _) => Ok(Some(KeySource::Jwt)),
        ("auth", _) => Ok(Some(KeySource::Auth)),
        ("s3", _) => Ok(Some(KeySource::S3)),
        (_, Ok(location)) => Ok(Some(KeySource::Value(location))),
        (_, Err(LocationError::Kind)) => {
            Err(node.error(r#"expected "jwt", "auth", "s3", "header:NAME", "cookie:NAME", "query:NAME" or "ip""#))
        }
        (_, Err(error)) => Err(node.error(error)),
    }
}

/// Whether any source of a name looks at cookies.
pub(super) fn reads_cookies(sources: &[KeySource], login: &LoginSettings) -> bool {
    let values = sources.iter().filter_map(|source| if let KeySource::Value(at) = source { Some(at) } else { None });
    let mut locations = login.jwt.iter().flat_map(|jwt| &jwt.from).chain(values);
    login.auth.is_some() || locations.any(|location| matches!(location, Location::Cookie(_)))
}
