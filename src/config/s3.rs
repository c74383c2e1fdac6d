//! `storage.s3`, and the `AWS_*` variables that stand in for its keys.

use super::ConfigError;
use super::node::Node;
use super::table::Table;
use super::units::format_size;
use crate::storage::HttpTarget;
use crate::storage::s3::{CredentialSource, Endpoint, PART_SIZES, S3Target, WebIdentity, fixed_keys};

const KEYS: &[&str] = &[
    "url",
    "bucket",
    "region",
    "access_key",
    "secret_key",
    "session_token",
    "prefix",
    "path_style",
    "part_size",
    "buffer_limit",
    "conditional_writes",
];

const PART_SIZE: u64 = 8 << 20;
const BUFFER_LIMIT: u64 = 256 << 20;
const LARGEST_BUFFER_LIMIT: u64 = 1 << 40;
/// Half of the longest object key, so that records and most names fit behind the prefix.
const LONGEST_PREFIX: usize = 512;
const NOT_A_NAME: &str = "may hold only letters, digits, dots, dashes and underscores";
const NOT_A_KEY: &str = "holds a space or a character outside ASCII, which no key does";

pub(super) fn read(node: &Node<'_>, ca_pem: Option<&[u8]>) -> Result<S3Target, ConfigError> {
    let table = node.table(KEYS)?;
    let bucket = bucket(table.require("bucket", r#""files""#)?)?;
    let region = region(&table)?;
    let endpoint = endpoint(&table, ca_pem, &bucket, &region)?;
    let part_size = table.read("part_size", |node| node.size(PART_SIZES))?.unwrap_or(PART_SIZE);
    let buffer_limit = table.read("buffer_limit", |node| match node.size(1..=LARGEST_BUFFER_LIMIT)? {
        limit if limit >= 2 * part_size => Ok(limit),
        _ => Err(node.error(format!("must hold two parts; write {} or more", format_size(2 * part_size)))),
    })?;
    Ok(S3Target {
        prefix: table.read("prefix", prefix)?.unwrap_or_default(),
        credentials: credentials(&table, &endpoint, &region, ca_pem)?,
        buffer_limit: buffer_limit.unwrap_or(BUFFER_LIMIT.max(2 * part_size)),
        conditional_writes: table.read("conditional_writes", Node::boolean)?.unwrap_or(true),
        endpoint,
        bucket,
        region,
        part_size,
    })
}

/// The first of these variables that has a value, with its name.
fn variable(table: &Table<'_>, names: &[&'static str]) -> Option<(&'static str, String)> {
    let value = |name| (table.place.source.environment)(name).map(|value| value.trim().to_owned());
    names.iter().find_map(|&name| Some((name, value(name).filter(|value| !value.is_empty())?)))
}

fn bucket(node: &Node<'_>) -> Result<String, ConfigError> {
    match node.string()? {
        name if S3Target::is_name(&name) => Ok(name),
        _ => Err(node.error(format!("{NOT_A_NAME}; give the bucket's name alone, and any folder as `prefix`"))),
    }
}

fn region(table: &Table<'_>) -> Result<String, ConfigError> {
    match (table.get("region"), variable(table, &["AWS_REGION", "AWS_DEFAULT_REGION"])) {
        (Some(node), _) => Some(node.string()?).filter(|name| S3Target::is_name(name)).ok_or(node.error(NOT_A_NAME)),
        (None, Some((_, name))) if S3Target::is_name(&name) => Ok(name),
        (None, Some((variable, _))) => Err(table.place.error(format!("{variable} {NOT_A_NAME}"))),
        (None, None) => Ok("us-east-1".into()),
    }
}

fn endpoint(table: &Table<'_>, ca_pem: Option<&[u8]>, bucket: &str, region: &str) -> Result<Endpoint, ConfigError> {
    let path_style = table.read("path_style", Node::boolean)?.unwrap_or(true);
    let endpoint = match (table.get("url"), variable(table, &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"])) {
        (Some(node), _) => {
            Endpoint::new(&node.string()?, ca_pem, bucket, path_style).map_err(|error| node.error(error))
        }
        (None, Some((variable, url))) => Endpoint::new(&url, ca_pem, bucket, path_style)
            .map_err(|error| table.place.error(format!("{variable}: {error}"))),
        (None, None) => {
            Err(table.missing("url", format_args!(r#"url = "https://s3.{region}.amazonaws.com", or your server's"#)))
        }
    }?;
    if endpoint.host().starts_with(&format!("{bucket}.s3")) {
        table.place.warn("`url` seems to name the bucket already, which would then be named twice; remove it there");
    }
    let host = endpoint.host();
    let named = host.strip_prefix("s3.").and_then(|rest| rest.strip_suffix(".amazonaws.com"));
    if let Some(named) = named.map(|name| name.trim_start_matches("dualstack.")).filter(|&name| name != region) {
        table.place.warn(format!("`url` is in {named}, but requests are signed for {region}; set region = {named:?}"));
    }
    if !path_style && bucket.contains('.') && endpoint.service.is_secure() {
        table.place.warn("a wildcard certificate does not cover a bucket with a dot; set path_style = true");
    }
    Ok(endpoint)
}

fn prefix(node: &Node<'_>) -> Result<String, ConfigError> {
    // A variable that is empty by mistake must not open the whole bucket.
    let prefix = if node.is_empty_string() { String::new() } else { node.string()? };
    if prefix.len() > LONGEST_PREFIX {
        return Err(node.error(format!("is longer than {LONGEST_PREFIX} bytes")));
    }
    if !S3Target::is_plain_path(&prefix) {
        let fix = r#"write it like "uploads/", without a first slash, "//", "." or "..""#;
        return Err(node.error(format!("servers would not agree on what this names; {fix}")));
    }
    if !prefix.is_empty() && !prefix.ends_with('/') {
        node.place.warn("is joined to each path as it is, so clients can reach every folder whose name starts so; end it with a slash");
    }
    Ok(prefix)
}

/// Takes keys from the file, else from `AWS_*` variables, else from a web identity token.
fn credentials(
    table: &Table<'_>,
    endpoint: &Endpoint,
    region: &str,
    ca_pem: Option<&[u8]>,
) -> Result<CredentialSource, ConfigError> {
    let is_key = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    if ["access_key", "secret_key", "session_token"].iter().any(|key| table.get(key).is_some()) {
        // A secret that comes from a file often ends in a line break.
        let key = |node: &Node<'_>| {
            Some(node.string()?.trim().to_owned()).filter(|key| is_key(key)).ok_or(node.error(NOT_A_KEY))
        };
        let access_key = key(table.require("access_key", r#""${S3_ACCESS_KEY}""#)?)?;
        let secret_key = key(table.require("secret_key", r#""${S3_SECRET_KEY}""#)?)?;
        return Ok(CredentialSource::Fixed(fixed_keys(&access_key, &secret_key, table.read("session_token", key)?)));
    }
    let key = |name| match variable(table, &[name]) {
        Some((_, key)) if !is_key(&key) => Err(table.place.error(format!("{name} {NOT_A_KEY}"))),
        found => Ok(found.map(|(_, key)| key)),
    };
    match (key("AWS_ACCESS_KEY_ID")?, key("AWS_SECRET_ACCESS_KEY")?) {
        (Some(access_key), Some(secret_key)) => {
            Ok(CredentialSource::Fixed(fixed_keys(&access_key, &secret_key, key("AWS_SESSION_TOKEN")?)))
        }
        (None, None) => {
            web_identity(table, endpoint, region, ca_pem).map(|it| CredentialSource::WebIdentity(it.into()))
        }
        _ => Err(table.place.error("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both")),
    }
}

fn web_identity(
    table: &Table<'_>,
    endpoint: &Endpoint,
    region: &str,
    ca_pem: Option<&[u8]>,
) -> Result<WebIdentity, ConfigError> {
    let Some((_, token_file)) = variable(table, &["AWS_WEB_IDENTITY_TOKEN_FILE"]) else {
        return Err(table.place.error(
            "there are no keys; add `access_key` and `secret_key`, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
             or AWS_WEB_IDENTITY_TOKEN_FILE and AWS_ROLE_ARN. Profiles and instance metadata are not read",
        ));
    };
    let (_, role) = variable(table, &["AWS_ROLE_ARN"])
        .ok_or_else(|| table.place.error("AWS_WEB_IDENTITY_TOKEN_FILE is set without AWS_ROLE_ARN; set both"))?;
    let server = match (variable(table, &["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"]), endpoint.aws_domain()) {
        (Some((variable, url)), _) => HttpTarget::new(&url, ca_pem.filter(|_| url.starts_with("https")), true)
            .map_err(|error| table.place.error(format!("{variable}: {error}")))?,
        (None, Some(domain)) => HttpTarget::new(&format!("https://sts.{region}.{domain}"), None, true)
            .map_err(|error| table.place.error(error))?,
        // MinIO and Ceph answer STS's calls themselves.
        (None, None) => endpoint.service.clone(),
    };
    let session_name = variable(table, &["AWS_ROLE_SESSION_NAME"]).map_or_else(|| "bytegate".into(), |(_, name)| name);
    Ok(WebIdentity { server, token_file: token_file.into(), role, session_name })
}
