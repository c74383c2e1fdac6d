//! A refusal as each dialect says it.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde::Serialize;

use super::{Dialect, Refusal, ietf};
use crate::quota::{Micros, SECOND};

const JSON: &str = "application/json";
/// The longest wait sent as `SlowDown`. S3 clients retry a 503, and some silently sleep for its `Retry-After`, so a
/// longer wait is sent as a 403.
const LONGEST_SLOW_DOWN: Micros = 15 * 60 * SECOND;

impl Refusal {
    /// Status, body and `Retry-After`. Quota headers are added by [`add_quota_headers`](super::add_quota_headers).
    pub(crate) fn render(&self, dialect: Dialect) -> Response<Bytes> {
        let (status, wait) = match (self, dialect) {
            (Refusal::RateLimited { wait, .. }, Dialect::S3) if *wait > LONGEST_SLOW_DOWN => {
                (StatusCode::FORBIDDEN, Some(*wait))
            }
            (Refusal::RateLimited { wait, .. }, Dialect::S3) => (StatusCode::SERVICE_UNAVAILABLE, Some(*wait)),
            (Refusal::RateLimited { wait, .. }, _) => (StatusCode::TOO_MANY_REQUESTS, Some(*wait)),
            (Refusal::TooLarge { .. }, Dialect::S3) => (StatusCode::BAD_REQUEST, None),
            (Refusal::TooLarge { .. }, _) => (StatusCode::PAYLOAD_TOO_LARGE, None),
            (Refusal::Login(login), _) => (login.status_code(), None),
            (Refusal::Failed { status, .. }, _) => (*status, None),
        };
        let wait = wait.or((status == StatusCode::SERVICE_UNAVAILABLE).then_some(SECOND));
        let mut message = String::with_capacity(128);
        let _ = fmt::write(&mut message, format_args!("{self}"));
        let mut response = match dialect {
            Dialect::Eludris => json(&self.eludris(status, &message)),
            Dialect::Fluxer => json(&self.fluxer(status, &message)),
            Dialect::Ietf => document("application/problem+json", to_json(&ietf::Problem::new(self, status, &message))),
            Dialect::S3 => document("application/xml", self.s3(status, &message).into_bytes()),
        };
        *response.status_mut() = status;
        match self {
            Refusal::Failed { headers: Some(headers), .. } => response.headers_mut().extend(HeaderMap::clone(headers)),
            Refusal::Login(login) => login.add_challenge(response.headers_mut()),
            _ => {}
        }
        if let Some(wait) = wait {
            response.headers_mut().insert(RETRY_AFTER, wait.div_ceil(SECOND).into());
        }
        response
    }

    fn eludris<'a>(&self, status: StatusCode, message: &'a str) -> EludrisError<'a> {
        let reason = self.reason();
        let plain = |kind| EludrisError { kind, status: status.as_u16(), message, reason, ..EludrisError::default() };
        let invalid = |name| EludrisError { value_name: Some(name), info: Some(message), ..plain("VALIDATION") };
        match (self, status) {
            (Refusal::RateLimited { wait, .. }, _) => {
                EludrisError { retry_after: Some(wait.div_ceil(1000)), ..plain("RATE_LIMITED") }
            }
            (_, StatusCode::PAYLOAD_TOO_LARGE) => invalid("file"),
            (_, StatusCode::NOT_FOUND) => plain("NOT_FOUND"),
            (_, StatusCode::UNAUTHORIZED) => plain("UNAUTHORIZED"),
            (_, StatusCode::FORBIDDEN) => plain("FORBIDDEN"),
            (_, StatusCode::CONFLICT) => EludrisError { item: Some("file"), ..plain("CONFLICT") },
            _ if status.is_client_error() => invalid("request"),
            _ => EludrisError { info: Some(message), ..plain("SERVER") },
        }
    }

    fn fluxer<'a>(&self, status: StatusCode, message: &'a str) -> FluxerError<'a> {
        let reason = self.reason();
        let plain = |code: Cow<'static, str>| FluxerError { code, message, reason, retry_after: None, global: None };
        match self {
            Refusal::RateLimited { wait, global, .. } => FluxerError {
                retry_after: Some(wait.div_ceil(1000) as f64 / 1000.0),
                global: Some(*global),
                ..plain("RATE_LIMITED".into())
            },
            Refusal::TooLarge { .. } => plain("FILE_SIZE_TOO_LARGE".into()),
            Refusal::Login(_) | Refusal::Failed { .. } => {
                plain(status.canonical_reason().unwrap_or("error").to_ascii_uppercase().replace(' ', "_").into())
            }
        }
    }

    fn s3(&self, status: StatusCode, message: &str) -> String {
        let mut message = Cow::from(message);
        let code = match (self, status) {
            (Refusal::RateLimited { wait, .. }, StatusCode::FORBIDDEN) => {
                let wait = humantime::format_duration(Duration::from_secs(wait.div_ceil(60 * SECOND) * 60));
                message = format!("{message}; try again in {wait}").into();
                "QuotaExceeded"
            }
            (Refusal::RateLimited { .. }, _) => "SlowDown",
            (Refusal::TooLarge { .. }, _) => "EntityTooLarge",
            (_, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => "AccessDenied",
            (_, StatusCode::NOT_FOUND) => "NoSuchKey",
            (_, StatusCode::METHOD_NOT_ALLOWED) => "MethodNotAllowed",
            (_, StatusCode::REQUEST_TIMEOUT) => "RequestTimeout",
            (_, StatusCode::RANGE_NOT_SATISFIABLE) => "InvalidRange",
            (_, StatusCode::SERVICE_UNAVAILABLE) => "ServiceUnavailable",
            _ if status.is_client_error() => "InvalidRequest",
            _ => "InternalError",
        };
        let message =
            message.replace(char::is_control, " ").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let reason = self.reason().map(|reason| format!("<Reason>{reason}</Reason>")).unwrap_or_default();
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error><Code>{code}</Code><Message>{message}</Message>{reason}</Error>"
        )
    }
}

#[derive(Default, Serialize)]
struct EludrisError<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    status: u16,
    message: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_name: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    item: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    info: Option<&'a str>,
}

#[derive(Serialize)]
struct FluxerError<'a> {
    code: Cow<'static, str>,
    message: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    global: Option<bool>,
}

/// A 200 with `value` as its body.
pub(crate) fn json(value: &impl Serialize) -> Response<Bytes> {
    document(JSON, to_json(value))
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    let mut text = Vec::with_capacity(256);
    // Writing to a vector cannot fail, and all our maps have string keys.
    let _ = serde_json::to_writer(&mut text, value);
    text
}

fn document(content_type: &'static str, body: Vec<u8>) -> Response<Bytes> {
    let mut response = Response::new(Bytes::from(body));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quota::Kind;
    use crate::reply::Exceeded;

    #[test]
    fn waits_are_rounded_up_in_every_unit() {
        let exceeded = Exceeded::Quota(Kind::Upload);
        let refusal = Refusal::RateLimited { bucket: "a".into(), global: false, exceeded, wait: 2_000_001 };
        let field = |dialect| {
            let response = refusal.render(dialect);
            assert_eq!(response.headers()[RETRY_AFTER], "3");
            serde_json::from_slice::<serde_json::Value>(response.body()).unwrap()["retry_after"].clone()
        };
        assert_eq!(field(Dialect::Eludris), 2001);
        assert_eq!(field(Dialect::Fluxer), 2.001);
    }

    #[test]
    fn in_s3_only_a_short_wait_invites_a_retry() {
        let render = |wait| {
            let exceeded = Exceeded::Quota(Kind::Upload);
            Refusal::RateLimited { bucket: "a".into(), global: false, exceeded, wait }.render(Dialect::S3)
        };
        assert_eq!(render(LONGEST_SLOW_DOWN).status(), 503);
        let long = render(LONGEST_SLOW_DOWN + 1);
        assert_eq!((long.status().as_u16(), long.headers()[RETRY_AFTER].to_str().unwrap()), (403, "901"));
        assert!(long.body().ends_with(b"in bucket a; try again in 16m</Message></Error>"));
    }

    #[test]
    fn a_message_stays_text_in_xml() {
        let response = Refusal::invalid(StatusCode::CONFLICT, "<a>&\0").render(Dialect::S3);
        assert!(response.body().ends_with(b"<Message>&lt;a&gt;&amp; </Message></Error>"));
    }
}
