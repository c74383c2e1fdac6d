//! The URL that files go to.

use http::uri::{Authority, PathAndQuery, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::SetupError;

const NAME_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub(super) struct Destination {
    secure: bool,
    authority: Authority,
    target: PathAndQuery,
}

impl Destination {
    pub(super) fn parse(url: &str) -> Result<Self, SetupError> {
        let secure = match url.split_once("://") {
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("http") => false,
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("https") => true,
            _ => return Err(SetupError::Url("comes before the files, and must start with http:// or https://")),
        };
        let malformed = SetupError::Url("is malformed: it needs a host, and spaces must be written as %20");
        let parts = url.parse::<Uri>().map(Uri::into_parts).unwrap_or_default();
        let (authority, target) = parts.authority.zip(parts.path_and_query).ok_or(malformed)?;
        if authority.as_str().contains('@') {
            return Err(SetupError::Url("cannot hold a user or password: send them with -H 'Authorization: ...'"));
        }
        if authority.port_u16().is_none() && authority.as_str() != authority.host() {
            return Err(SetupError::Url("has an invalid port"));
        }
        Ok(Self { secure, authority, target })
    }

    pub(super) fn is_secure(&self) -> bool {
        self.secure
    }

    pub(super) fn is_folder(&self) -> bool {
        self.target.path().ends_with('/')
    }

    /// The last segment of the path, still percent-encoded.
    pub(super) fn file_name(&self) -> &str {
        self.target.path().rsplit('/').next().unwrap_or_default()
    }

    pub(super) fn authority(&self) -> &str {
        self.authority.as_str()
    }

    pub(super) fn host_and_port(&self) -> (&str, u16) {
        let port = self.authority.port_u16().unwrap_or(if self.secure { 443 } else { 80 });
        (self.authority.host().trim_matches(['[', ']']), port)
    }

    /// The request target, with `name`, which may be a path, appended if there is one and the URL ends in a slash.
    pub(super) fn target(&self, name: Option<&str>) -> String {
        let name = utf8_percent_encode(name.filter(|_| self.is_folder()).unwrap_or_default(), NAME_ESCAPES);
        let query = self.target.query().map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}{name}{query}", self.target.path())
    }

    /// The whole URL of `target` for people to see: without its query, which may be a signature.
    pub(super) fn display(&self, target: &str) -> String {
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        format!("{}://{}{path}", if self.secure { "https" } else { "http" }, self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_appended_only_to_a_folder() {
        let target = |url| Destination::parse(url).unwrap().target(Some("a b?.txt"));
        assert_eq!(target("http://localhost/up/?sig=1"), "/up/a%20b%3F.txt?sig=1");
        assert_eq!(target("http://localhost"), "/a%20b%3F.txt");
        assert_eq!(target("http://localhost/up/given?sig=/"), "/up/given?sig=/");
    }

    #[test]
    fn the_port_defaults_by_scheme() {
        assert_eq!(Destination::parse("https://[::1]/").unwrap().host_and_port(), ("::1", 443));
        assert_eq!(Destination::parse("HTTP://localhost/").unwrap().host_and_port(), ("localhost", 80));
        assert!(Destination::parse("http://localhost:99999/").is_err());
    }
}
