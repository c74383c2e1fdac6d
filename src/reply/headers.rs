//! The headers that tell a client its quotas and usage.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Dialect, QuotaStatus, Refusal, ietf};
use crate::quota::Kind;

/// A header's name, for a map and as the start of a line.
struct Name {
    key: HeaderName,
    label: &'static str,
}

macro_rules! name {
    ($text:literal) => {
        Name { key: HeaderName::from_static($text), label: concat!($text, ": ") }
    };
}

const RESET: Name = name!("x-ratelimit-reset");
const MAX: Name = name!("x-ratelimit-max");
const LAST_RESET: Name = name!("x-ratelimit-last-reset");
const REQUEST_COUNT: Name = name!("x-ratelimit-request-count");
const BYTE_MAX: Name = name!("x-ratelimit-byte-max");
const SENT_BYTES: Name = name!("x-ratelimit-sent-bytes");
const BYTES_REMAINING: Name = name!("x-ratelimit-bytes-remaining");
const LIMIT: Name = name!("x-ratelimit-limit");
const REMAINING: Name = name!("x-ratelimit-remaining");
const BUCKET: Name = name!("x-ratelimit-bucket");
const GLOBAL: Name = name!("x-ratelimit-global");

/// The names a dialect may send, for `Access-Control-Expose-Headers`.
pub(super) fn names(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Eludris | Dialect::S3 => {
            "X-RateLimit-Reset, X-RateLimit-Max, X-RateLimit-Last-Reset, X-RateLimit-Request-Count, \
             X-RateLimit-Byte-Max, X-RateLimit-Sent-Bytes, X-RateLimit-Bytes-Remaining, Retry-After"
        }
        Dialect::Fluxer => {
            "X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, X-RateLimit-Bucket, X-RateLimit-Global, \
             X-RateLimit-Byte-Max, X-RateLimit-Sent-Bytes, X-RateLimit-Bytes-Remaining, Retry-After"
        }
        Dialect::Ietf => {
            "RateLimit-Policy, RateLimit, X-RateLimit-Full, X-RateLimit-Byte-Max, X-RateLimit-Sent-Bytes, \
             X-RateLimit-Bytes-Remaining, Retry-After"
        }
    }
}

/// Describes the bucket that refused, else the first of `quotas`, replacing storage's own headers. If `lines` is given,
/// numeric headers may be written there as HTTP/1 header lines instead of into `headers`.
pub(crate) fn add_quota_headers<'a>(
    headers: &mut HeaderMap,
    lines: Option<&mut Vec<u8>>,
    dialect: Dialect,
    quotas: impl Iterator<Item = QuotaStatus<'a>> + Clone,
    refusal: Option<&Refusal>,
) {
    let refuser = refusal.and_then(Refusal::bucket).and_then(|name| quotas.clone().find(|quota| quota.bucket == name));
    let Some(main) = refuser.or_else(|| quotas.clone().next()) else { return };
    let mut main_first = std::iter::once(main).chain(quotas.filter(move |quota| quota.bucket != main.bucket));
    let requests = main.quota(Kind::Requests);
    let has_none_to_replace = || !headers.keys().any(|name| name.as_str().starts_with("x-ratelimit-"));
    let out = &mut Output { lines: lines.filter(|_| has_none_to_replace()), headers };
    match &mut out.lines {
        Some(lines) => lines.reserve(320),
        None => out.headers.reserve(7),
    }
    match dialect {
        Dialect::Eludris | Dialect::S3 => {
            let interval = main.usage.interval(main.limits);
            out.set(RESET, Some(interval.div_ceil(1000)));
            out.set(MAX, requests);
            out.set(LAST_RESET, Some(main.full_at().saturating_sub(interval) / 1000));
            out.set(REQUEST_COUNT, Some(main.spent(Kind::Requests)));
        }
        Dialect::Fluxer => {
            out.set(LIMIT, requests);
            out.set(REMAINING, main.remaining(Kind::Requests));
            out.set(RESET, Some(main.full_at().div_ceil(1000)));
            if let Ok(bucket) = HeaderValue::from_str(main.bucket) {
                out.headers.insert(BUCKET.key, bucket);
            }
            if let Some(Refusal::RateLimited { global, .. }) = refusal {
                out.headers.insert(GLOBAL.key, HeaderValue::from_static(if *global { "true" } else { "false" }));
            }
        }
        Dialect::Ietf => ietf::add_quota_headers(out.headers, main_first.clone(), refusal),
    }
    if let Some(quota) = main_first.find(|quota| quota.limits.quota.upload.is_some()) {
        let (most, sent) = (quota.quota(Kind::Upload), quota.spent(Kind::Upload));
        out.set(BYTE_MAX, most);
        out.set(SENT_BYTES, Some(sent));
        let others = main_first.filter_map(|other| other.remaining(Kind::Upload));
        out.set(BYTES_REMAINING, most.map(|most| others.fold(most - sent, u64::min)));
    }
}

struct Output<'a> {
    headers: &'a mut HeaderMap,
    lines: Option<&'a mut Vec<u8>>,
}

impl Output<'_> {
    #[inline(always)]
    fn set(&mut self, name: Name, number: Option<u64>) {
        match (&mut self.lines, number) {
            (Some(lines), Some(number)) => {
                lines.extend_from_slice(name.label.as_bytes());
                end_line(lines, number);
            }
            (Some(_), None) => {}
            (None, Some(number)) => drop(self.headers.insert(name.key, number.into())),
            (None, None) => drop(self.headers.remove(name.key)),
        }
    }
}

fn end_line(lines: &mut Vec<u8>, number: u64) {
    lines.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    lines.extend_from_slice(b"\r\n");
}
