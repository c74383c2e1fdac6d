//! A request's head and body into bytes.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::{CodecError, elements, parse_number};

/// These decide how a request is framed, routed or authorized, which must not change after its body.
#[rustfmt::skip]
const NEVER_TRAILERS: [&str; 12] = [
    "authorization", "cache-control", "content-encoding", "content-length", "content-range", "content-type",
    "host", "max-forwards", "set-cookie", "te", "trailer", "transfer-encoding",
];

const ROOM_FOR_A_FIELD: usize = 64;
/// For the request line, and for the fields that are added.
const ROOM_FOR_THE_REST: usize = 256;

/// A head that is being written, and can still take fields.
pub(crate) struct RequestHead {
    bytes: Vec<u8>,
    body: BodyEncoder,
    /// It has `Upgrade`, so 101 is a valid answer.
    pub asks_upgrade: bool,
}

impl RequestHead {
    /// A `length` of `None` makes the body chunked. It overrules `head`, whose framing fields are kept
    /// only where they agree with it: they may be signed. `own_host` serves if `head` has no `Host`.
    pub(crate) fn new(head: &Parts, length: Option<u64>, own_host: &HeaderValue, rewrite_host: bool) -> Self {
        Self::with_host(head, length, Some(own_host), rewrite_host)
    }

    /// Without `own_host`, a missing or rewritten `Host` is left to [`RequestHead::replace_end`].
    pub(crate) fn with_host(
        head: &Parts,
        length: Option<u64>,
        own_host: Option<&HeaderValue>,
        rewrite_host: bool,
    ) -> Self {
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let mut bytes = Vec::with_capacity(target.len() + head.headers.len() * ROOM_FOR_A_FIELD + ROOM_FOR_THE_REST);
        bytes.extend_from_slice(head.method.as_str().as_bytes());
        bytes.push(b' ');
        // An absolute target may have a query and no path.
        bytes.extend(target.starts_with('?').then_some(b'/'));
        bytes.extend_from_slice(target.as_bytes());
        bytes.extend_from_slice(b" HTTP/1.1\r\n");
        let body = BodyEncoder { remaining: length, declared_trailers: Vec::new() };
        let mut this = Self { bytes, body, asks_upgrade: false };
        let mut framed = false;
        let mut has_host = false;
        for (name, value) in &head.headers {
            match *name {
                HOST if rewrite_host => continue,
                HOST => has_host = true,
                UPGRADE => this.asks_upgrade = true,
                CONTENT_LENGTH if framed || length.is_none() || parse_number(value.as_bytes(), 10) != length => {
                    continue;
                }
                CONTENT_LENGTH => framed = true,
                TRANSFER_ENCODING if length.is_some() => continue,
                TRANSFER_ENCODING => {
                    framed = elements(value.as_bytes())
                        .next_back()
                        .is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"));
                }
                TRAILER => {
                    this.body.declared_trailers.extend(elements(value.as_bytes()).map(<[u8]>::to_ascii_lowercase))
                }
                _ => {}
            }
            this.add(name.as_str(), value);
        }
        match length {
            None if !framed => this.add("transfer-encoding", &HeaderValue::from_static("chunked")),
            Some(length @ 1..) if !framed => this.add("content-length", &length.into()),
            _ => {}
        }
        if let Some(own_host) = own_host.filter(|_| !has_host) {
            this.add("host", own_host);
        }
        this
    }

    /// `name` must be a valid field name.
    #[inline(always)]
    pub(crate) fn add(&mut self, name: &str, value: &HeaderValue) {
        write_field(&mut self.bytes, name, value);
    }

    /// Adds raw bytes. Together they must make valid fields, each with its line end.
    #[inline]
    pub(crate) fn add_lines(&mut self, lines: &[u8]) {
        self.bytes.extend_from_slice(lines);
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Takes a `finished` head back to when it had this `size`, and ends it with `fields`.
    pub(crate) fn replace_end<'a>(
        finished: &mut Vec<u8>,
        size: usize,
        fields: impl Iterator<Item = (&'a str, &'a HeaderValue)>,
    ) {
        finished.truncate(size);
        fields.for_each(|(name, value)| write_field(finished, name, value));
        finished.extend_from_slice(b"\r\n");
    }

    pub(crate) fn finish(mut self) -> (Vec<u8>, BodyEncoder) {
        self.bytes.extend_from_slice(b"\r\n");
        (self.bytes, self.body)
    }
}

/// Frames one body. Only [`BodyEncoder::end`] writes the last chunk, so storage can tell that a cut body is incomplete.
#[derive(Default)]
pub(crate) struct BodyEncoder {
    /// `None` while a chunked body goes on.
    remaining: Option<u64>,
    declared_trailers: Vec<Vec<u8>>,
}

impl BodyEncoder {
    pub(crate) fn is_complete(&self) -> bool {
        self.remaining == Some(0)
    }

    pub(crate) fn data(&mut self, data: Bytes, out: &mut impl Extend<Bytes>) -> Result<(), CodecError> {
        match self.remaining {
            _ if data.is_empty() => {}
            None => out.extend([format!("{:x}\r\n", data.len()).into(), data, Bytes::from_static(b"\r\n")]),
            Some(_) => self.skip(data.len()).map(|()| out.extend([data]))?,
        }
        Ok(())
    }

    /// Counts bytes of a declared body that the caller sends by other means.
    pub(crate) fn skip(&mut self, count: usize) -> Result<(), CodecError> {
        let remaining = self.remaining.and_then(|remaining| remaining.checked_sub(count as u64));
        self.remaining = Some(remaining.ok_or(CodecError::RequestLength)?);
        Ok(())
    }

    /// Of `trailers`, only those that the head declared are sent.
    pub(crate) fn end(&mut self, trailers: &HeaderMap, out: &mut impl Extend<Bytes>) -> Result<(), CodecError> {
        if let Some(remaining) = self.remaining {
            return if remaining == 0 { Ok(()) } else { Err(CodecError::RequestLength) };
        }
        let mut bytes = b"0\r\n".to_vec();
        for (name, value) in trailers.iter().map(|(name, value)| (name.as_str(), value)) {
            if self.declared_trailers.iter().any(|known| known == name.as_bytes()) && !NEVER_TRAILERS.contains(&name) {
                write_field(&mut bytes, name, value);
            }
        }
        bytes.extend_from_slice(b"\r\n");
        out.extend([bytes.into()]);
        self.remaining = Some(0);
        Ok(())
    }
}

#[inline(always)]
fn write_field(out: &mut Vec<u8>, name: &str, value: &HeaderValue) {
    out.reserve(name.len() + value.len() + 4);
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_bytes());
    out.extend_from_slice(b"\r\n");
}
