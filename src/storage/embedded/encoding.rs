//! Refuses bodies that are an encoding or a part of the file. A name is written only once, so a wrong body would stay.

use http::header::{CONTENT_ENCODING, CONTENT_RANGE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::Rejection;

/// hyper undoes the last `chunked`, and leaves any coding before it in place (RFC 9112, section 6.1).
pub(super) fn check_transfer_codings(request: &HeaderMap) -> Result<(), Rejection> {
    let mut codings = elements(request, TRANSFER_ENCODING);
    if codings.next().is_none_or(|first| first.eq_ignore_ascii_case(b"chunked")) && codings.next().is_none() {
        return Ok(());
    }
    let message = "this Transfer-Encoding is not supported: the store takes only chunked, applied once";
    Err(Rejection::new(StatusCode::NOT_IMPLEMENTED, message))
}

pub(super) fn check_put(request: &HeaderMap) -> Result<(), Rejection> {
    if request.contains_key(CONTENT_RANGE) {
        return Err(Rejection::invalid("a PUT must carry the whole file: Content-Range is not supported"));
    }
    // Some S3 clients announce `aws-chunked` only in `x-amz-content-sha256`.
    let streams = request.get("x-amz-content-sha256").is_some_and(|hash| hash.as_bytes().starts_with(b"STREAMING-"));
    if streams || elements(request, CONTENT_ENCODING).any(|coding| coding.eq_ignore_ascii_case(b"aws-chunked")) {
        return Err(Rejection::invalid("this store is not S3: the aws-chunked encoding is not supported"));
    }
    Ok(())
}

/// Upload widgets send a large file as several forms, each with its `Content-Range`.
pub(super) fn check_post(request: &HeaderMap) -> Result<(), Rejection> {
    if request.get_all(CONTENT_RANGE).iter().all(spans_whole_file) {
        return Ok(());
    }
    Err(Rejection::invalid("a form must carry the whole file: a partial Content-Range is not supported"))
}

fn spans_whole_file(range: &HeaderValue) -> bool {
    let spans = || {
        let (last, length) = range.to_str().ok()?.strip_prefix("bytes 0-")?.split_once('/')?;
        Some(last.parse::<u64>().ok()?.checked_add(1)? == length.parse::<u64>().ok()?)
    };
    spans().unwrap_or(false)
}

/// The elements of a list header, over all its lines.
fn elements(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(name).into_iter();
    let elements = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    elements.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(name: HeaderName, values: &[&'static str]) -> HeaderMap {
        values.iter().map(|value| (name.clone(), HeaderValue::from_static(value))).collect()
    }

    #[test]
    fn only_one_chunked_is_a_known_transfer_coding() {
        for known in [&[][..], &["chunked"], &["Chunked"], &["", " ,chunked"]] {
            assert!(check_transfer_codings(&lines(TRANSFER_ENCODING, known)).is_ok(), "{known:?}");
        }
        for unknown in [&["gzip"][..], &["GZIP,chunked"], &["gzip", "chunked"], &["chunked", "chunked"]] {
            let rejection = check_transfer_codings(&lines(TRANSFER_ENCODING, unknown)).unwrap_err();
            assert_eq!(rejection.status, 501, "{unknown:?}");
        }
    }

    #[test]
    fn a_form_may_name_a_range_only_if_that_is_the_whole_file() {
        assert!(check_post(&lines(CONTENT_RANGE, &["bytes 0-9/10"])).is_ok());
        for range in ["bytes 0-8/10", "bytes 1-9/10", "bytes 0-9/*", "bytes 0-18446744073709551615/0", ""] {
            assert!(check_post(&lines(CONTENT_RANGE, &[range])).is_err(), "{range}");
        }
    }
}
