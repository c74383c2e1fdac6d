//! The `path` and `host` of a route.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

/// Everything but `-._~` and alphanumerics.
pub(super) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Bounds the depth of a search.
const MOST_SEGMENTS: usize = 64;

/// The longest name DNS allows.
const LONGEST_HOST: usize = 253;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PatternError {
    #[error("a path starts with /")]
    Relative,
    #[error("routes match the path alone; remove the ? or # and what follows, or write it as %3F or %23")]
    Query,
    #[error("* stands only as the whole last segment, as in /files/*; write {{name}} for any one segment")]
    Star,
    #[error("a parameter is a whole segment named with letters, digits, _ and -, as in /channels/{{channel_id}}")]
    Param,
    #[error("write the parameter as {{{0}}}, or %3A for a segment that really starts with a colon")]
    ColonParam(String),
    #[error("{{{0}}} appears twice; rename one")]
    Repeated(String),
    #[error("no request can match a segment that is . or .., also beside a %2F, or holds %00; remove it")]
    Unmatchable,
    #[error("a path has at most {MOST_SEGMENTS} segments; end it with /*")]
    TooDeep,
    #[error("expected a host such as cdn.example.com or *.example.com, without scheme, port or path")]
    Host,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Segment {
    /// The parameter it gives a value to.
    name: Option<String>,
    /// The one decoded value it matches; `None` matches any.
    pub literal: Option<Vec<u8>>,
}

/// Such as `/channels/{channel_id}/*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PathPattern {
    text: String,
    pub(super) segments: Vec<Segment>,
    /// It ends in `*`.
    pub(super) open_ended: bool,
}

impl PathPattern {
    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    /// Which segment is the parameter `name`.
    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.segments.iter().position(|segment| segment.name.as_deref() == Some(name))
    }

    /// Whether a segment holds `%2F`, which can match only where that is no separator.
    pub(crate) fn has_encoded_slash(&self) -> bool {
        self.segments.iter().filter_map(|segment| segment.literal.as_ref()).any(|literal| literal.contains(&b'/'))
    }

    pub(super) fn matches(&self, segments: &[impl AsRef<[u8]>]) -> bool {
        let fits = segments.len() == self.segments.len() || (self.open_ended && segments.len() > self.segments.len());
        let mut pairs = self.segments.iter().zip(segments);
        fits && pairs.all(|(own, given)| own.literal.as_ref().is_none_or(|literal| literal == given.as_ref()))
    }

    /// A path that matches, with `folder` for parameters and `file` for what varies at the end.
    pub(crate) fn sample(&self, folder: &str, file: &str) -> String {
        let mut literals: Vec<_> = self.segments.iter().map(|segment| segment.literal.as_deref()).collect();
        if self.open_ended {
            // The embedded store keeps no file outside a folder.
            literals.resize((literals.len() + 1).max(2), None);
        }
        let part = |(at, literal): (usize, &Option<&[u8]>)| match literal {
            Some(literal) => percent_encode(literal, ESCAPED).to_string(),
            None => if at + 1 < literals.len() { folder } else { file }.into(),
        };
        format!("/{}", literals.iter().enumerate().map(part).collect::<Vec<_>>().join("/"))
    }

    pub(crate) fn is_param_name(name: &str) -> bool {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
    }
}

impl FromStr for PathPattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        if !text.starts_with('/') {
            return Err(PatternError::Relative);
        }
        if text.contains(['?', '#']) {
            return Err(PatternError::Query);
        }
        let mut parts: Vec<&str> = text.split('/').filter(|part| !part.is_empty()).collect();
        let open_ended = parts.pop_if(|last| *last == "*").is_some();
        if parts.len() > MOST_SEGMENTS {
            return Err(PatternError::TooDeep);
        }
        let mut pattern = Self { text: text.into(), segments: Vec::new(), open_ended };
        for part in parts {
            let segment = parse_segment(part)?;
            if let Some(name) = segment.name.as_ref().filter(|name| pattern.position(name).is_some()) {
                return Err(PatternError::Repeated(name.clone()));
            }
            pattern.segments.push(segment);
        }
        Ok(pattern)
    }
}

/// `literal`, `{name}` or `{name=literal}`.
fn parse_segment(part: &str) -> Result<Segment, PatternError> {
    if let Some(name) = part.strip_prefix(':').filter(|name| PathPattern::is_param_name(name)) {
        return Err(PatternError::ColonParam(name.into()));
    }
    let (name, literal) = match part.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        Some(inner) => inner.split_once('=').map_or((Some(inner), None), |(name, value)| (Some(name), Some(value))),
        None => (None, Some(part)),
    };
    if name.is_some_and(|name| !PathPattern::is_param_name(name)) {
        return Err(PatternError::Param);
    }
    Ok(Segment { name: name.map(String::from), literal: literal.map(parse_literal).transpose()? })
}

fn parse_literal(text: &str) -> Result<Vec<u8>, PatternError> {
    if text.contains('*') {
        return Err(PatternError::Star);
    }
    if text.is_empty() || text.contains(['{', '}']) {
        return Err(PatternError::Param);
    }
    let literal: Vec<u8> = percent_decode_str(text).collect();
    if literal.split(|&byte| byte == b'/').any(|piece| matches!(piece, b"." | b"..")) || literal.contains(&0) {
        return Err(PatternError::Unmatchable);
    }
    Ok(literal)
}

/// A lower-case host name, or every name below one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HostPattern {
    /// With a leading dot if it was written `*.name`.
    pub(super) key: String,
}

impl FromStr for HostPattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let text = text.strip_suffix('.').unwrap_or(text);
        let (name, key) = text.strip_prefix("*.").map_or((text, text), |name| (name, &text[1..]));
        let is_ipv6 = |inner: &str| inner.parse::<std::net::Ipv6Addr>().is_ok();
        let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).is_some_and(is_ipv6);
        let valid = text.len() <= LONGEST_HOST && (bracketed || name.split('.').all(PathPattern::is_param_name));
        valid.then(|| Self { key: key.to_ascii_lowercase() }).ok_or(PatternError::Host)
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.key.starts_with('.') { "*" } else { "" }, self.key)
    }
}

/// The name in a `Host` header, without port or final dot. Of an overlong name, only its end.
pub(super) fn host_name(authority: &str) -> &[u8] {
    let authority = authority.rsplit_once('@').map_or(authority, |(_, host)| host).trim_ascii();
    let end = if authority.starts_with('[') { authority.find(']').map(|at| at + 1) } else { authority.find(':') };
    let name = authority[..end.unwrap_or(authority.len())].trim_end_matches('.').as_bytes();
    &name[name.len().saturating_sub(LONGEST_HOST + 1)..]
}
