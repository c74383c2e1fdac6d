//! Where in its file a body goes, by the headers of tus, of S3's appends, and `Content-Range`.

use http::HeaderMap;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PositionError {
    #[error("{0} must be a number of bytes")]
    Number(&'static str),
    #[error("Content-Range must be like bytes 0-99/1000")]
    Range,
}

/// A body's place in its file. If headers disagree, each field has the largest value given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Position {
    pub offset: u64,
    /// The file is said to be at least this long.
    pub length: u64,
}

impl Position {
    /// `None` without any such header. The method does not matter: `X-HTTP-Method-Override` can make it any other.
    pub(super) fn of(headers: &HeaderMap) -> Result<Option<Self>, PositionError> {
        let mut found: Option<Self> = None;
        for (name, value) in headers {
            // CGI-style servers treat `_` as `-`, and PHP does the same with `.`.
            let folded = || name.as_str().bytes().map(|byte| if matches!(byte, b'_' | b'.') { b'-' } else { byte });
            let is = |header: &str| folded().eq(header.bytes());
            let text = value.to_str().unwrap_or_default();
            let (offset, length) = if is("upload-offset") {
                (number(text).ok_or(PositionError::Number("Upload-Offset"))?, 0)
            } else if is("x-amz-write-offset-bytes") {
                (number(text).ok_or(PositionError::Number("x-amz-write-offset-bytes"))?, 0)
            } else if is("upload-length") {
                (0, number(text).ok_or(PositionError::Number("Upload-Length"))?)
            } else if is("content-range") {
                range(text).ok_or(PositionError::Range)?
            } else if is("upload-defer-length") {
                (0, 0)
            } else {
                continue;
            };
            let other = found.unwrap_or_default();
            found = Some(Self { offset: other.offset.max(offset), length: other.length.max(length) });
        }
        Ok(found)
    }
}

/// A number that overflows becomes `u64::MAX`, which is above any cap.
fn number(text: &str) -> Option<u64> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().unwrap_or(u64::MAX))
}

/// The offset and the least length. Resumable uploads write `*` for the range, its end or the length where
/// they do not know it, and `0--1` for an empty file. Container registries take a bare `0-99`.
fn range(text: &str) -> Option<(u64, u64)> {
    // Any unit is read as bytes, since storage may not look at it.
    let is_unit = |unit: &str| unit.bytes().all(|byte| byte.is_ascii_alphabetic());
    let rest = text.split_once([' ', '=']).filter(|(unit, _)| is_unit(unit)).map_or(text, |(_, rest)| rest);
    let (range, length) = rest.split_once('/').unwrap_or((rest, "*"));
    let (first, last) = if matches!(range, "*" | "0--1") { ("0", "*") } else { range.split_once('-')? };
    let end = if last == "*" { 0 } else { number(last)?.saturating_add(1) };
    Some((number(first)?, end.max(if length == "*" { 0 } else { number(length)? })))
}
