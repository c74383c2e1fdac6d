//! A bucket as configured, and the request target of each of its objects.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::CredentialSource;
use crate::storage::HttpTarget;
use crate::storage::target::TargetError;

const MIB: u64 = 1 << 20;
/// S3 takes no smaller part, except as the last.
pub(crate) const PART_SIZES: RangeInclusive<u64> = 5 * MIB..=1024 * MIB;
const LONGEST_KEY: usize = 1024;
const LARGEST_PUT: u64 = 5 * 1024 * MIB;
const LARGEST_PUT_ON_R2: u64 = LARGEST_PUT - 5 * MIB;

/// What a signature leaves unescaped. Sending exactly this spelling leaves a server nothing to read differently.
pub(super) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const ESCAPED_IN_KEY: &AsciiSet = &ESCAPED.remove(b'/');

#[derive(Debug, thiserror::Error)]
pub(crate) enum EndpointError {
    #[error("the URL has a path or query; keep only scheme, host and port, and name the rest in `bucket` and `prefix`")]
    HasPath,
    #[error("the URL has a user name or password; give them as `access_key` and `secret_key`")]
    HasCredentials,
    #[error("with path_style = false the bucket's name goes before the host's, so this cannot be an address")]
    Address,
    #[error(transparent)]
    Other(TargetError),
}

impl From<TargetError> for EndpointError {
    fn from(error: TargetError) -> Self {
        match error {
            TargetError::HasPath => Self::HasPath,
            TargetError::HasCredentials => Self::HasCredentials,
            other => Self::Other(other),
        }
    }
}

/// The server that a bucket's requests go to.
#[derive(Clone, PartialEq)]
pub(crate) struct Endpoint {
    /// As configured.
    pub service: HttpTarget,
    /// The host to connect to: `service`, with the bucket's name in front unless `path_style` is set.
    pub(super) server: HttpTarget,
    /// What comes before a key in a request's path.
    root: String,
}

impl Endpoint {
    /// `bucket` must have passed [`S3Target::is_name`].
    pub(crate) fn new(url: &str, ca_pem: Option<&[u8]>, bucket: &str, path_style: bool) -> Result<Self, EndpointError> {
        let service = HttpTarget::new(url, ca_pem, true)?;
        if path_style {
            return Ok(Self { server: service.clone(), service, root: format!("/{bucket}/") });
        }
        if service.host.parse::<IpAddr>().is_ok() {
            return Err(EndpointError::Address);
        }
        let url = service.to_string().replacen("://", &format!("://{bucket}."), 1);
        Ok(Self { server: HttpTarget::new(&url, ca_pem, true)?, service, root: "/".into() })
    }

    /// In lower case.
    pub(crate) fn host(&self) -> String {
        self.service.host.to_ascii_lowercase()
    }

    /// The domain of AWS's services, if this is one of them.
    pub(crate) fn aws_domain(&self) -> Option<&'static str> {
        ["amazonaws.com", "amazonaws.com.cn"].into_iter().find(|domain| self.host().ends_with(&format!(".{domain}")))
    }
}

#[derive(PartialEq)]
pub(crate) struct S3Target {
    pub endpoint: Endpoint,
    pub bucket: String,
    pub region: String,
    pub prefix: String,
    pub credentials: CredentialSource,
    pub part_size: u64,
    pub buffer_limit: u64,
    pub conditional_writes: bool,
}

/// An object below the prefix, as the path of a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(pub(super) String);

impl S3Target {
    /// Whether a bucket's or a region's name can stand in a host name, a path and a signature as it is.
    pub(crate) fn is_name(name: &str) -> bool {
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.len() <= 255
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    }

    /// Whether no server or proxy could resolve `path` into another. A server on Windows also splits at backslashes.
    pub(crate) fn is_plain_path(path: &str) -> bool {
        let has_dots = path.split(['/', '\\']).any(|segment| matches!(segment, "." | ".."));
        !has_dots && !path.starts_with('/') && !path.contains("//") && !path.contains(char::is_control)
    }

    /// The object `path` below the prefix. `None` if that is too long for S3, or not plain.
    pub(crate) fn key(&self, path: &str) -> Option<Key> {
        let key = format!("{}{path}", self.prefix);
        (!path.is_empty() && key.len() <= LONGEST_KEY && Self::is_plain_path(&key))
            .then(|| Key(format!("{}{}", self.endpoint.root, utf8_percent_encode(&key, ESCAPED_IN_KEY))))
    }

    /// The most that one `PutObject` may carry.
    pub(crate) fn largest_put(&self) -> u64 {
        if self.endpoint.host().ends_with(".r2.cloudflarestorage.com") { LARGEST_PUT_ON_R2 } else { LARGEST_PUT }
    }
}

impl fmt::Display for S3Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{} at {}", self.bucket, self.prefix, self.endpoint.service)
    }
}

/// Leaves out the keys.
impl fmt::Debug for S3Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::storage::s3::fixed_keys;

    pub(crate) fn target(url: &str, prefix: &str, path_style: bool) -> S3Target {
        S3Target {
            endpoint: Endpoint::new(url, None, "files", path_style).unwrap(),
            bucket: "files".into(),
            region: "us-east-1".into(),
            prefix: prefix.into(),
            credentials: CredentialSource::Fixed(fixed_keys("key", "secret", None)),
            part_size: 8 * MIB,
            buffer_limit: 256 * MIB,
            conditional_writes: true,
        }
    }

    #[test]
    fn a_key_is_escaped_once_and_keeps_its_slashes() {
        let key = target("http://s3.test", "up/", true).key("a/b c+é?acl#%2F~.png").unwrap();
        assert_eq!(key.0, "/files/up/a/b%20c%2B%C3%A9%3Facl%23%252F~.png");
    }

    #[test]
    fn without_path_style_the_bucket_is_in_the_host() {
        let target = target("http://s3.test:9000", "", false);
        assert_eq!(target.endpoint.server.to_string(), "http://files.s3.test:9000");
        assert_eq!(target.key("a/b").unwrap().0, "/a/b");
        assert!(matches!(Endpoint::new("http://[::1]", None, "files", false), Err(EndpointError::Address)));
    }

    #[test]
    fn no_key_names_the_bucket_or_leaves_the_prefix() {
        let target = target("http://s3.test", "up/", true);
        for path in ["", "../a", "a/../../b", "a/..\\..\\b", "a//b", "/a", "a/./b", "a\nb", &"x".repeat(1022)] {
            assert_eq!(target.key(path), None, "{path}");
        }
        assert!(target.key(&"x".repeat(1021)).is_some() && target.key("a/..b\\c..").is_some());
    }

    #[test]
    fn r2_takes_a_little_less_in_one_request() {
        assert_eq!(target("http://s3.test", "", true).largest_put(), 5 << 30);
        assert_eq!(target("http://id.eu.R2.cloudflarestorage.com", "", true).largest_put(), (5 << 30) - (5 << 20));
    }
}
