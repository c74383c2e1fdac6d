//! The `RateLimit` fields and problem document of draft-ietf-httpapi-ratelimit-headers-10.

use std::fmt::Write;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::Serialize;

use super::{Exceeded, QuotaStatus, Refusal};
use crate::quota::{Algorithm, Kind, SECOND};

const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const STATE: HeaderName = HeaderName::from_static("ratelimit");
/// Not in the draft: when a quota that refills evenly is full again, which `t` does not say.
const FULL: HeaderName = HeaderName::from_static("x-ratelimit-full");
const QUOTA_EXCEEDED: &str = "https://iana.org/assignments/http-problem-types#quota-exceeded";

/// Integers in structured fields have at most fifteen digits.
const LARGEST_INTEGER: u64 = 999_999_999_999_999;

fn policy_name(bucket: &str, exceeded: Exceeded) -> String {
    let suffix = match exceeded {
        Exceeded::Quota(Kind::Requests) | Exceeded::FailedLogins => "",
        Exceeded::Quota(Kind::Upload) => "-bytes",
        Exceeded::Quota(Kind::Download) => "-download-bytes",
        Exceeded::Concurrency => "-concurrent",
    };
    format!("{bucket}{suffix}")
}

/// Writes an item for each quota of each bucket. Bucket names hold nothing that needs escaping.
pub(super) fn add_quota_headers<'a>(
    headers: &mut HeaderMap,
    quotas: impl Iterator<Item = QuotaStatus<'a>>,
    refusal: Option<&Refusal>,
) {
    let (mut policies, mut states, mut full) = (String::new(), String::new(), String::new());
    for QuotaStatus { bucket, limits, usage, now } in quotas {
        for kind in Kind::ALL {
            let (Some(quota), Some(left)) = (usage.quota(limits, kind), usage.remaining(limits, kind, now)) else {
                continue;
            };
            let refills = limits.algorithm == Algorithm::Gcra;
            // The draft's `t` is the time until more quota is available, not until all of it is.
            let reset = match refusal {
                // The draft wants Retry-After to be no earlier than this.
                Some(Refusal::RateLimited { bucket: refuser, wait, exceeded, .. })
                    if refuser == bucket && *exceeded == Exceeded::Quota(kind) =>
                {
                    *wait
                }
                _ if refills => usage.wait_for_level(limits, kind, quota.saturating_sub(left + 1), now),
                _ => usage.expires_at(limits, now).saturating_sub(now),
            };
            let name = policy_name(bucket, Exceeded::Quota(kind));
            let unit = if kind == Kind::Requests { "" } else { ";qu=\"content-bytes\"" };
            let window = usage.interval(limits).div_ceil(SECOND);
            let _ = write!(policies, "\"{name}\";q={}{unit};w={window}, ", quota.min(LARGEST_INTEGER));
            let _ = write!(states, "\"{name}\";r={};t={}, ", left.min(LARGEST_INTEGER), reset.div_ceil(SECOND));
            if refills {
                let _ = write!(full, "\"{name}\";t={}, ", usage.wait_for_level(limits, kind, 0, now).div_ceil(SECOND));
            }
        }
        if let Some(most) = limits.max_concurrent {
            let name = policy_name(bucket, Exceeded::Concurrency);
            let _ = write!(policies, "\"{name}\";q={most};qu=\"concurrent-requests\", ");
            let _ = write!(states, "\"{name}\";r={}, ", most.saturating_sub(usage.in_flight));
        }
    }
    for (name, list) in [(POLICY, policies), (STATE, states), (FULL, full)] {
        if let Some(Ok(value)) = list.strip_suffix(", ").map(HeaderValue::from_str) {
            headers.insert(name, value);
        }
    }
}

/// An RFC 9457 problem document.
#[derive(Serialize)]
pub(super) struct Problem<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    detail: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(rename = "violated-policies", skip_serializing_if = "Option::is_none")]
    violated_policies: Option<[String; 1]>,
}

impl<'a> Problem<'a> {
    pub(super) fn new(refusal: &Refusal, status: StatusCode, detail: &'a str) -> Self {
        let (kind, title, violated_policies) = match refusal {
            Refusal::RateLimited { bucket, exceeded, .. } => {
                (QUOTA_EXCEEDED, "Quota exceeded", Some([policy_name(bucket, *exceeded)]))
            }
            _ => ("about:blank", status.canonical_reason().unwrap_or("Error"), None),
        };
        Self { kind, title, status: status.as_u16(), detail, reason: refusal.reason(), violated_policies }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quota::{Amounts, Limits, Usage};

    /// The two fields for a quota of 10 an hour, `elapsed` seconds after `used` were spent.
    fn fields(algorithm: Algorithm, used: u64, elapsed: u64) -> (String, Option<String>) {
        let mut limits = Limits::new(3600 * SECOND, algorithm);
        limits.quota.requests = Some(10);
        let (mut usage, now) = (Usage::default().advance(&limits, SECOND), (1 + elapsed) * SECOND);
        usage.spend(&limits, Amounts { requests: used, ..Amounts::default() });
        let status = QuotaStatus { bucket: "b", limits: &limits, usage: &usage.advance(&limits, now), now };
        let mut headers = HeaderMap::new();
        add_quota_headers(&mut headers, [status].into_iter(), None);
        let field = |name| headers.get(name).map(|value| value.to_str().unwrap().replace("\"b\";", ""));
        (field(STATE).unwrap(), field(FULL))
    }

    #[test]
    fn t_is_the_wait_until_r_grows() {
        for (used, elapsed, state, full) in [
            (10, 0, "r=0;t=360", "t=3600"),
            (10, 400, "r=1;t=320", "t=3200"),
            (12, 0, "r=0;t=1080", "t=4320"),
            (0, 0, "r=10;t=0", "t=0"),
        ] {
            assert_eq!(fields(Algorithm::Gcra, used, elapsed), (state.into(), Some(full.into())));
        }
        assert_eq!(fields(Algorithm::Window, 10, 400), ("r=0;t=3200".into(), None));
    }
}
