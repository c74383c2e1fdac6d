//! Finding a token or a name in a request's headers, cookies or query.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use http::header::{AUTHORIZATION, COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

/// A request's head, as something that may say who sent it.
#[derive(Clone, Copy)]
pub(crate) struct Credentials<'a> {
    pub head: &'a Parts,
    /// It is a write by a page on an origin that we do not know. The browser adds its user's cookies
    /// to such a request, though the user may never have meant it.
    pub cross_origin: bool,
}

/// Where in a request a value is carried.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Header(HeaderName),
    Cookie(String),
    Query(String),
}

/// Why a location yields no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Absent {
    Missing,
    /// There are several values that differ, and storage might use another one than we do.
    Conflicting,
    CrossOrigin,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LocationError {
    #[error(r#"expected "header:NAME", "cookie:NAME" or "query:NAME""#)]
    Kind,
    #[error(r#"expected a header's name after "header:", as in "header:X-API-Key""#)]
    Header,
    #[error(r#"expected a cookie's name after "cookie:", as in "cookie:session""#)]
    Cookie,
    #[error(r#"expected a parameter's name after "query:", as in "query:token""#)]
    Query,
}

impl FromStr for Location {
    type Err = LocationError;

    fn from_str(text: &str) -> Result<Self, LocationError> {
        let (kind, name) = text.split_once(':').ok_or(LocationError::Kind)?;
        let name = name.trim();
        let plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic() && !b"=;&".contains(&byte));
        match kind.trim().to_ascii_lowercase().as_str() {
            "header" => name.parse().map(Location::Header).map_err(|_| LocationError::Header),
            "cookie" => plain.then(|| Location::Cookie(name.into())).ok_or(LocationError::Cookie),
            "query" => plain.then(|| Location::Query(name.into())).ok_or(LocationError::Query),
            _ => Err(LocationError::Kind),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Location::Header(name) => write!(f, "header:{name}"),
            Location::Cookie(name) => write!(f, "cookie:{name}"),
            Location::Query(name) => write!(f, "query:{name}"),
        }
    }
}

impl<'a> Credentials<'a> {
    /// The value at `location`, which is never empty.
    pub(crate) fn value(self, location: &Location) -> Result<Cow<'a, [u8]>, Absent> {
        match location {
            Location::Header(name) => header_value(&self.head.headers, name).map(Cow::from),
            Location::Cookie(name) => match only(cookies(&self.head.headers, name)) {
                Ok(_) if self.cross_origin => Err(Absent::CrossOrigin),
                found => found.map(Cow::from),
            },
            Location::Query(name) => {
                let pairs = form_urlencoded::parse(self.head.uri.query().unwrap_or("").as_bytes());
                only(pairs.filter(|(key, _)| key == name).map(|(_, value)| value.into_owned().into_bytes().into()))
            }
        }
    }

    /// The value at `location` without a `Bearer` prefix. The prefix is optional, since Eludris clients send none.
    pub(crate) fn token(self, location: &Location) -> Result<Cow<'a, [u8]>, Absent> {
        match self.value(location)? {
            Cow::Owned(value) => Ok(without_bearer(&value).unwrap_or(&value).to_vec().into()),
            Cow::Borrowed(value) => match without_bearer(value) {
                // Basic, AWS and other schemes are storage's business, or the app's.
                None if *location == Location::Header(AUTHORIZATION) && value.contains(&b' ') => Err(Absent::Missing),
                token => Ok(token.unwrap_or(value).into()),
            },
        }
    }
}

/// A header's value, unless it is empty or its lines disagree.
pub(crate) fn header_value<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a [u8], Absent> {
    only(lines(headers, name).map(<[u8]>::trim_ascii))
}

fn without_bearer(value: &[u8]) -> Option<&[u8]> {
    let after = |scheme: &str| {
        let (start, token) = value.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme.as_bytes()).then(|| token.trim_ascii())
    };
    // Frameworks escape the space when they set a cookie.
    after("bearer ").or_else(|| after("bearer%20"))
}

/// Each value of the cookie `name`, without the quotes that it may stand in (RFC 6265, section 4.1.1).
fn cookies<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let pairs = lines(headers, &COOKIE).flat_map(|line| {
        let mut start = 0;
        let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
        ends.map(move |end| &line[std::mem::replace(&mut start, end + 1)..end])
    });
    pairs.filter_map(move |pair| {
        let value = pair.trim_ascii().strip_prefix(name.as_bytes())?.trim_ascii().strip_prefix(b"=")?.trim_ascii();
        Some(value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\"")).unwrap_or(value))
    })
}

pub(super) fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().map(HeaderValue::as_bytes)
}

fn only<T: AsRef<[u8]>>(mut values: impl Iterator<Item = T>) -> Result<T, Absent> {
    let first = values.next().ok_or(Absent::Missing)?;
    if values.any(|other| other.as_ref() != first.as_ref()) {
        return Err(Absent::Conflicting);
    }
    if first.as_ref().is_empty() { Err(Absent::Missing) } else { Ok(first) }
}
