//! What the body of a reply says, in any dialect.

use http::header::LOCATION;
use http::{Response, StatusCode};
use serde_json::Value;

const MAX_CHARACTERS: usize = 300;

/// The status, and the server's explanation if it gave one.
pub(super) fn describe(reply: &Response<Vec<u8>>) -> String {
    let location = reply.headers().get(LOCATION).and_then(|value| value.to_str().ok());
    let explanation = match location.filter(|_| reply.status().is_redirection()) {
        Some(url) => format!("redirects are not followed; this one leads to {}", url.split('?').next().unwrap_or(url)),
        None => explanation(&String::from_utf8_lossy(reply.body())),
    };
    match explanation.trim() {
        "" => reply.status().to_string(),
        text => format!("{}: {}", reply.status(), text.chars().take(MAX_CHARACTERS).collect::<String>()),
    }
}

fn explanation(body: &str) -> String {
    if let Ok(json) = serde_json::from_str::<Value>(body) {
        let field = |name| json.get(name).and_then(Value::as_str);
        let mut parts: Vec<_> = ["message", "title", "info", "detail"].into_iter().filter_map(field).collect();
        parts.dedup();
        return if parts.is_empty() { body.to_owned() } else { parts.join(": ") };
    }
    match body.split_once("<Message>").and_then(|(_, rest)| rest.split_once("</Message>")) {
        Some((message, _)) => message.to_owned(),
        // A page of HTML says no more than its status.
        None if body.trim_start().starts_with('<') => String::new(),
        None => body.to_owned(),
    }
}

/// S3 answers 400 rather than 413 for a file that is too large.
pub(super) fn is_too_large(reply: &Response<Vec<u8>>) -> bool {
    reply.status() == StatusCode::PAYLOAD_TOO_LARGE
        || String::from_utf8_lossy(reply.body()).contains("<Code>EntityTooLarge</Code>")
}

/// Where Effis serves the file that `body` describes. Older versions give the id as a string.
pub(super) fn effis_path(body: &[u8]) -> Option<String> {
    let file: Value = serde_json::from_slice(body).ok()?;
    let id = file.get("id")?;
    let id = id.as_str().map_or_else(|| id.to_string(), str::to_owned);
    Some(format!("/{}/{id}", file.get("bucket")?.as_str()?))
}
