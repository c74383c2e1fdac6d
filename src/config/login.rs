//! `jwt` and `auth` in `[client]`.

use std::time::Duration;

use http::HeaderName;
use http::header::{self, AUTHORIZATION};

use super::ConfigError;
use super::node::Node;
use super::table::Table;
use crate::login::{AuthSettings, ClaimRules, JwtKey, JwtSettings, KeyOrigin};
use crate::policy::{Location, LocationError};
use crate::storage::http::HttpUrl;

const KEY_ORIGINS: &[&str] = &["secret", "public_key", "jwks_file", "jwks_url"];
const JWT_KEYS: &[&str] =
    &["ca_file", "from", "issuer", "audience", "audience_claim", "require_claims", "claim", "tier_claim", "leeway"];
const AUTH_KEYS: &[&str] = &["url", "ca_file", "user_header", "tier_header", "cache", "timeout"];

const AUTH_TIMEOUT: Duration = Duration::from_secs(5);

/// Providers that sign the tokens of all their customers with the same keys.
const SHARED_PROVIDERS: &[&str] = &[".googleapis.com", ".microsoftonline.com", ".apple.com"];

pub(super) fn jwt(node: &Node<'_>) -> Result<JwtSettings, ConfigError> {
    let table = node.table(&[KEY_ORIGINS, JWT_KEYS].concat())?;
    let from = table.read("from", |node| node.each(token_location))?;
    let from = from.unwrap_or_else(|| vec![Location::Header(AUTHORIZATION)]);
    Ok(JwtSettings { from, keys: keys(&table)?, rules: rules(&table)? })
}

fn token_location(node: &Node<'_>) -> Result<Location, ConfigError> {
    let text = node.string()?;
    match text.parse() {
        _ if text.trim().eq_ignore_ascii_case("authorization") => Ok(Location::Header(AUTHORIZATION)),
        Err(LocationError::Kind) => {
            Err(node.error(r#"expected "authorization", "cookie:NAME", "query:NAME" or "header:NAME""#))
        }
        parsed => parsed.map_err(|error| node.error(error)),
    }
}

fn keys(table: &Table<'_>) -> Result<KeyOrigin, ConfigError> {
    let (kind, node) = table.one_of(KEY_ORIGINS, r#"secret = "${JWT_SECRET}""#)?;
    let keys = match (kind, table.get("ca_file")) {
        ("jwks_url", _) => return jwks_url(table, node).map(KeyOrigin::Url),
        (_, Some(needless)) => return Err(needless.error("applies only to `jwks_url`; remove it")),
        ("secret", _) => JwtKey::from_secret(&node.string()?).map(|key| vec![key]),
        ("public_key", _) => JwtKey::from_pem(&node.pem()?).map(|key| vec![key]),
        _ if node.string()?.contains("://") => return Err(node.error("this is a URL; write jwks_url instead")),
        _ => JwtKey::from_key_set(node.file()?.as_bytes()),
    };
    keys.map(KeyOrigin::Fixed).map_err(|error| node.error(error))
}

fn jwks_url(table: &Table<'_>, node: &Node<'_>) -> Result<HttpUrl, ConfigError> {
    let url = url(table, node)?;
    if !url.is_trustworthy() {
        return Err(node.error("whoever can change the keys on their way can log in as anyone; use https://"));
    }
    if node.string()?.ends_with("/openid-configuration") {
        return Err(node.error("this is the provider's discovery document; give the jwks_uri that stands in it"));
    }
    let is_shared = SHARED_PROVIDERS.iter().any(|domain| url.host().to_ascii_lowercase().ends_with(domain));
    if is_shared && table.get("audience").is_none() {
        node.place.warn("these keys also sign the tokens of other people's apps; set `audience` to yours");
    }
    Ok(url)
}

/// The URL in `node`, with the `ca_file` beside it.
fn url(table: &Table<'_>, node: &Node<'_>) -> Result<HttpUrl, ConfigError> {
    let roots = table.read("ca_file", super::services::roots)?;
    HttpUrl::new(node.string()?.trim(), roots.as_deref().map(str::as_bytes)).map_err(|error| node.error(error))
}

fn rules(table: &Table<'_>) -> Result<ClaimRules, ConfigError> {
    let strings = |key| table.read(key, |node| node.each(Node::string));
    let required = table.map("require_claims")?;
    let required = required.entries().iter().map(|(name, node)| Ok((name.to_string(), claim_values(node)?)));
    let rules = ClaimRules {
        issuers: strings("issuer")?.unwrap_or_default(),
        audiences: strings("audience")?.unwrap_or_default(),
        audience_claims: strings("audience_claim")?.unwrap_or_else(|| vec!["aud".into()]),
        required: required.collect::<Result<_, ConfigError>>()?,
        user_claims: strings("claim")?.unwrap_or_else(|| vec!["sub".into()]),
        tier_claim: table.read("tier_claim", Node::string)?,
        leeway: table.read("leeway", Node::duration_or_zero)?.unwrap_or_default().as_secs(),
    };
    let warn = |key, applies: bool, message| table.get(key).filter(|_| applies).map(|node| node.place.warn(message));
    warn(
        "issuer",
        rules.issuers.len() > 1 && !rules.user_claims.iter().any(|claim| claim == "iss"),
        r#"users of two issuers share a counter if they have the same name; set claim = ["iss", "sub"]"#,
    );
    warn(
        "claim",
        rules.user_claims == ["iss"],
        r#"all users of an issuer would be one client; set claim = ["iss", "sub"]"#,
    );
    warn("audience_claim", rules.audiences.is_empty(), "has no effect without `audience`; add that");
    warn(
        "tier_claim",
        rules.tier_claim.as_ref().is_some_and(|claim| claim.contains("user_metadata")),
        "users can usually edit their own user_metadata, and so choose their tier; use app_metadata",
    );
    Ok(rules)
}

fn claim_values(node: &Node<'_>) -> Result<Vec<String>, ConfigError> {
    match [true, false].into_iter().find(|&switch| node.is(switch)) {
        Some(switch) => Ok(vec![switch.to_string()]),
        None if node.list().is_ok() => node.each(Node::string),
        None => node.integer(i64::MIN..=i64::MAX).map(|number| vec![number.to_string()]).map_err(|_| {
            node.error(r#"expected true, false, an integer, a string or a list of strings; a path goes in quotes, as in "a.b" = "c""#)
        }),
    }
}

pub(super) fn auth(node: &Node<'_>) -> Result<AuthSettings, ConfigError> {
    let table = node.table(AUTH_KEYS)?;
    let header = |key, default| Ok(table.read(key, answer_header)?.unwrap_or(HeaderName::from_static(default)));
    let cache = |node: &Node<'_>| if node.is(false) { Ok(Duration::ZERO) } else { node.duration_or_zero() };
    Ok(AuthSettings {
        url: url(&table, table.require("url", r#""http://127.0.0.1:3000/auth""#)?)?,
        user_header: header("user_header", "remote-user")?,
        tier_header: header("tier_header", "remote-tier")?,
        cache: table.read("cache", cache)?.filter(|time| !time.is_zero()),
        timeout: table.read("timeout", |node| node.short_timeout(120))?.unwrap_or(AUTH_TIMEOUT),
    })
}

/// A header of the app's answer. It is removed from every request, so it must not be one that requests need.
fn answer_header(node: &Node<'_>) -> Result<HeaderName, ConfigError> {
    let needed = [AUTHORIZATION, header::COOKIE, header::HOST, header::ORIGIN, header::TRANSFER_ENCODING];
    let name = node.string()?.trim().parse::<HeaderName>().ok();
    name.filter(|name| !needed.contains(name) && !name.as_str().starts_with("content-"))
        .ok_or_else(|| node.error(r#"expected the name of a header that has no other use, such as "Remote-User""#))
}
