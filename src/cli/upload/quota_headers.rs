//! Reads the quota headers of every dialect.
//!
//! The server's timestamps are only ever compared with its own `Date`, never with our clock. `Date`
//! is rounded down to a second, so a wait may come out that much too long, but not too short.

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, Response};

/// Keeps a nonsensical header from overflowing the clock.
const LONGEST_WAIT: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    Requests,
    Bytes,
}

/// The state of one quota, as one reply gives it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Reading {
    /// Empty in the dialects that describe only one bucket.
    pub name: String,
    pub unit: Unit,
    pub capacity: u64,
    pub remaining: u64,
    pub whole_in: Duration,
}

pub(super) fn readings(headers: &HeaderMap) -> Vec<Reading> {
    if headers.contains_key("ratelimit") {
        return ietf(headers);
    }
    let Some(whole_in) = whole_in(headers) else { return Vec::new() };
    let field = |name| number(headers, name);
    let left = |(capacity, used): (u64, u64)| (capacity, capacity.saturating_sub(used));
    let eludris = field("x-ratelimit-max").zip(field("x-ratelimit-request-count")).map(left);
    let fluxer = field("x-ratelimit-limit").zip(field("x-ratelimit-remaining"));
    let bytes = field("x-ratelimit-byte-max").zip(field("x-ratelimit-sent-bytes")).map(left);
    let reading = |(unit, amounts): (Unit, Option<(u64, u64)>)| {
        // A bucket that does not limit requests may say so with a zero.
        let (capacity, remaining) = amounts.filter(|(capacity, _)| *capacity > 0)?;
        Some(Reading { name: String::new(), unit, capacity, remaining, whole_in })
    };
    [(Unit::Requests, eludris.or(fluxer)), (Unit::Bytes, bytes)].into_iter().filter_map(reading).collect()
}

/// How long a refusal says to wait.
pub(super) fn retry_after(reply: &Response<Vec<u8>>) -> Option<Duration> {
    let headers = reply.headers();
    let by_date = || Some(unix_ms(headers, "retry-after")?.saturating_sub(unix_ms(headers, "date")?));
    // Eludris itself sends no Retry-After. Its body has milliseconds, and Fluxer's has seconds.
    let by_body = || {
        let json: serde_json::Value = serde_json::from_slice(reply.body()).ok()?;
        let scale = if json.get("code").is_some() { 1000.0 } else { 1.0 };
        Some((json.get("retry_after")?.as_f64()? * scale).ceil() as u64)
    };
    number(headers, "retry-after")
        .map(|seconds| seconds.saturating_mul(1000))
        .or_else(by_date)
        .or_else(by_body)
        .map(wait)
}

/// `X-RateLimit-Reset` is the interval's length for Eludris, and its end for Fluxer.
fn whole_in(headers: &HeaderMap) -> Option<Duration> {
    let (reset, now) = (number(headers, "x-ratelimit-reset")?, unix_ms(headers, "date"));
    let milliseconds = match number(headers, "x-ratelimit-last-reset") {
        Some(start) => reset.saturating_sub(now.unwrap_or(start).saturating_sub(start)),
        None => reset.saturating_sub(now?),
    };
    Some(wait(milliseconds))
}

fn ietf(headers: &HeaderMap) -> Vec<Reading> {
    let (policies, refills) = (items(headers, "ratelimit-policy"), items(headers, "x-ratelimit-full"));
    let reading = |state: Item<'_>| {
        let policy = policies.iter().find(|policy| policy.name == state.name)?;
        let unit = match policy.parameter("qu").unwrap_or("requests") {
            "requests" => Unit::Requests,
            // The draft has one unit for both directions.
            "content-bytes" if !state.name.ends_with("-download-bytes") => Unit::Bytes,
            _ => return None,
        };
        // Where a quota refills evenly, its own `t` is only the wait for the next unit.
        let until_whole = refills.iter().find(|refill| refill.name == state.name).unwrap_or(&state);
        let whole_in = wait(until_whole.number("t").or(policy.number("w"))?.saturating_mul(1000));
        Some(Reading {
            name: state.name.to_owned(),
            unit,
            capacity: policy.number("q")?,
            remaining: state.number("r")?,
            whole_in,
        })
    };
    items(headers, "ratelimit").into_iter().filter_map(reading).collect()
}

/// A member of a structured-field list (RFC 9651).
struct Item<'a> {
    name: &'a str,
    parameters: Vec<(&'a str, &'a str)>,
}

impl Item<'_> {
    fn parameter(&self, key: &str) -> Option<&str> {
        self.parameters.iter().rfind(|(name, _)| *name == key).map(|(_, value)| value.trim_matches('"'))
    }

    fn number(&self, key: &str) -> Option<u64> {
        self.parameter(key)?.parse().ok()
    }
}

fn items<'a>(headers: &'a HeaderMap, name: &str) -> Vec<Item<'a>> {
    let lists = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let item = |member| {
        let mut parts = split_outside_quotes(member, ';');
        Some(Item {
            name: parts.next()?.trim_matches('"'),
            parameters: parts.filter_map(|p| p.split_once('=')).collect(),
        })
    };
    lists.flat_map(|list| split_outside_quotes(list, ',')).filter_map(item).collect()
}

fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    let splits = move |character| {
        quoted ^= character == '"' && !escaped;
        escaped = quoted && !escaped && character == '\\';
        character == separator && !quoted
    };
    text.split(splits).map(str::trim)
}

fn number(headers: &HeaderMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

fn unix_ms(headers: &HeaderMap, name: &str) -> Option<u64> {
    let date = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(date.duration_since(UNIX_EPOCH).ok()?.as_secs() * 1000)
}

fn wait(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds).min(LONGEST_WAIT)
}

#[cfg(test)]
mod tests {
    use super::Unit::{Bytes, Requests};
    use super::*;

    /// 1,000 seconds after the epoch: far from the clock of any machine that runs this.
    const DATE: &str = "date: Thu, 01 Jan 1970 00:16:40 GMT";

    fn reply(lines: &[&str], body: &str) -> Response<Vec<u8>> {
        let headers = lines.iter().map(|line| line.split_once(": ").unwrap());
        headers.fold(Response::builder(), |reply, (name, value)| reply.header(name, value)).body(body.into()).unwrap()
    }

    fn read(lines: &[&str]) -> Vec<(Unit, u64, u64, u128)> {
        let readings = readings(reply(lines, "").headers());
        readings.iter().map(|r| (r.unit, r.capacity, r.remaining, r.whole_in.as_millis())).collect()
    }

    #[test]
    fn eludris_is_timed_by_the_servers_date_or_else_by_the_whole_interval() {
        let headers = [
            DATE,
            "x-ratelimit-reset: 30000",
            "x-ratelimit-last-reset: 990000",
            "x-ratelimit-max: 5",
            "x-ratelimit-request-count: 2",
            "x-ratelimit-byte-max: 100",
            "x-ratelimit-sent-bytes: 130",
        ];
        assert_eq!(read(&headers), [(Requests, 5, 3, 20_000), (Bytes, 100, 0, 20_000)]);
        assert_eq!(read(&headers[1..5]), [(Requests, 5, 3, 30_000)]);
    }

    #[test]
    fn fluxer_needs_the_servers_date() {
        let headers = [DATE, "x-ratelimit-limit: 10", "x-ratelimit-remaining: 4", "x-ratelimit-reset: 1002500"];
        assert_eq!(read(&headers), [(Requests, 10, 4, 2500)]);
        assert_eq!(read(&headers[1..]), []);
    }

    #[test]
    fn ietf_gives_a_reading_for_each_quota_that_an_upload_spends() {
        let headers = [
            r#"ratelimit-policy: "a\",;b";q=5;w=30, "up-bytes";q=100;qu="content-bytes";w=60"#,
            r#"ratelimit-policy: "up-download-bytes";q=9;qu="content-bytes";w=1, "n";q=2;qu="concurrent-requests""#,
            r#"ratelimit: "up-bytes";r=40, "a\",;b"; r=1; t=7, "up-download-bytes";r=0;t=1, "n";r=1, "unknown";r=0;t=1"#,
        ];
        assert_eq!(read(&headers), [(Bytes, 100, 40, 60_000), (Requests, 5, 1, 7000)]);
    }

    #[test]
    fn an_even_refill_is_whole_later_than_its_next_unit() {
        let headers =
            [r#"ratelimit-policy: "a";q=10;w=60"#, r#"ratelimit: "a";r=0;t=6"#, r#"x-ratelimit-full: "a";t=60"#];
        assert_eq!(read(&headers), [(Requests, 10, 0, 60_000)]);
    }

    #[test]
    fn a_wait_is_found_wherever_the_refusal_puts_it() {
        let wait = |lines, body| retry_after(&reply(lines, body)).map(|wait| wait.as_millis());
        assert_eq!(wait(&["retry-after: 3"], ""), Some(3000));
        assert_eq!(wait(&[DATE, "retry-after: Thu, 01 Jan 1970 00:16:45 GMT"], ""), Some(5000));
        assert_eq!(wait(&[], r#"{"type":"RATE_LIMITED","retry_after":1234}"#), Some(1234));
        assert_eq!(wait(&[], r#"{"code":"RATE_LIMITED","retry_after":1.5}"#), Some(1500));
        assert_eq!(wait(&["retry-after: 18446744073709551615"], ""), Some(LONGEST_WAIT.as_millis()));
        assert_eq!(wait(&["retry-after: soon"], "<html>"), None);
    }
}
