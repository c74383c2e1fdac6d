//! One counter's limits and use, as the JSON endpoints show them.

use std::num::NonZeroU64;

use serde::Serialize;

use super::{Algorithm, Kind, Limits, Micros, SECOND, Usage};

/// Limits carry the names they have in the configuration; those not set are left out.
#[derive(Debug, Serialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    limits: PublishedLimits,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_file_size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_object_size: Option<NonZeroU64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    download_limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_concurrent: Option<u32>,
    algorithm: Algorithm,
    /// The parts of `limit` and `file_size_limit` that were granted.
    #[serde(skip_serializing_if = "Option::is_none")]
    granted_requests: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    granted_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    requests_remaining: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_remaining: Option<u64>,
    request_count: u64,
    sent_bytes: u64,
    downloaded_bytes: u64,
    in_flight: u32,
    /// Milliseconds until every quota is full again; 0 if no window has started.
    resets_in: u64,
}

impl Report {
    pub(crate) fn new(limits: &Limits, usage: &Usage, now: Micros) -> Self {
        let level = |kind| usage.level(limits, kind, now);
        let started = usage.grant.exists() || usage.period.is_some() || Kind::ALL.into_iter().any(|it| level(it) > 0);
        let granted = |kind| limits.quota[kind].and(Some(usage.grant.of(kind))).filter(|&amount| amount > 0);
        Self {
            limits: PublishedLimits::new(limits, usage),
            max_file_size: limits.max_file_size,
            max_object_size: limits.max_object_size,
            download_limit: limits.quota.download,
            max_concurrent: limits.max_concurrent,
            algorithm: limits.algorithm,
            granted_requests: granted(Kind::Requests),
            granted_bytes: granted(Kind::Upload),
            requests_remaining: usage.remaining(limits, Kind::Requests, now),
            bytes_remaining: usage.remaining(limits, Kind::Upload, now),
            request_count: level(Kind::Requests),
            sent_bytes: level(Kind::Upload),
            downloaded_bytes: level(Kind::Download),
            // In a period, memory counts requests in flight even without `max_concurrent`. Redis does not, so show 0.
            in_flight: if usage.period.is_some() && limits.max_concurrent.is_none() { 0 } else { usage.in_flight },
            resets_in: if started { usage.expires_at(limits, now).saturating_sub(now).div_ceil(1000) } else { 0 },
        }
    }
}

/// A bucket in the shape of Eludris's `RateLimitConf` and `EffisRateLimitConf`.
#[derive(Debug, Serialize)]
pub(crate) struct PublishedLimits {
    /// Seconds: an integer wherever the interval is whole seconds.
    reset_after: serde_json::Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file_size_limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    period: Option<String>,
    /// The start of `period` in Unix milliseconds, as in `X-RateLimit-Last-Reset`.
    #[serde(skip_serializing_if = "Option::is_none")]
    last_reset: Option<u64>,
}

impl PublishedLimits {
    fn new(limits: &Limits, usage: &Usage) -> Self {
        let interval = usage.interval(limits);
        Self {
            reset_after: match interval % SECOND {
                0 => (interval / SECOND).into(),
                _ => (interval as f64 / SECOND as f64).into(),
            },
            limit: usage.quota(limits, Kind::Requests),
            file_size_limit: usage.quota(limits, Kind::Upload),
            period: usage.period.map(|period| period.to_string()),
            last_reset: usage.bounds(limits).map(|bounds| bounds.start / 1000),
        }
    }
}

impl Limits {
    pub(crate) fn published(&self, now: Micros) -> PublishedLimits {
        let period = self.calendar.map(|calendar| calendar.at(now).period);
        PublishedLimits::new(self, &Usage { period, ..Usage::default() })
    }
}
