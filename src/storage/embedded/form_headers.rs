//! What the headers of a form and of its parts say (RFC 7578).

use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;

use super::Rejection;
use super::address::MAX_SEGMENT;
use super::parameters::{self, Value};

/// RFC 2046 allows 70 characters; some clients take more.
const MAX_BOUNDARY: usize = 256;
const UNNAMED: &str = "attachment";

pub(super) fn boundary(request: &HeaderMap) -> Result<String, Rejection> {
    let boundary = request
        .get(CONTENT_TYPE)
        .map(HeaderValue::as_bytes)
        .filter(|header| parameters::kind(header).eq_ignore_ascii_case(b"multipart/form-data"))
        .and_then(|header| parameters::find(header, "boundary")?.text());
    match boundary {
        Some(boundary) if (1..=MAX_BOUNDARY).contains(&boundary.len()) => Ok(boundary),
        Some(_) => Err(Rejection::invalid(format!("the form's boundary must have 1 to {MAX_BOUNDARY} characters"))),
        None => Err(Rejection::invalid("a POST must be multipart/form-data, with a boundary and a field named `file`")),
    }
}

pub(super) fn field_name(part: &HeaderMap) -> Option<String> {
    parameters::find(disposition(part), "name")?.text()
}

/// Whether a quote that is never closed may hide the part's name.
pub(super) fn has_unclosed_quote(part: &HeaderMap) -> bool {
    parameters::all(disposition(part)).any(|(_, value)| value == Value::Unclosed)
}

/// The name to keep for the part's file. Some clients send its whole path.
pub(super) fn file_name(part: &HeaderMap) -> Result<String, Rejection> {
    let parameter = |name| parameters::find(disposition(part), name);
    let path = parameter("filename*").and_then(decode_extended).or_else(|| parameter("filename")?.path());
    let name = path.as_deref().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default();
    if name.len() > MAX_SEGMENT {
        return Err(Rejection::invalid(format!("the file's name is longer than {MAX_SEGMENT} bytes")));
    }
    Ok(if matches!(name, "" | "." | "..") { UNNAMED.to_owned() } else { name.replace(char::is_control, "_") })
}

/// Refuses a part whose bytes are an encoding of the file, which would be stored in its place.
pub(super) fn check_not_encoded(part: &HeaderMap) -> Result<(), Rejection> {
    let given = part.get("content-transfer-encoding").map(|header| parameters::kind(header.as_bytes()));
    let is_given = |encoding: &&str| given.is_some_and(|given| given.eq_ignore_ascii_case(encoding.as_bytes()));
    match ["base64", "quoted-printable"].into_iter().find(is_given) {
        Some(encoding) => Err(Rejection::invalid(format!(
            "the Content-Transfer-Encoding {encoding} is not supported: send the file as it is"
        ))),
        None => Ok(()),
    }
}

fn disposition(part: &HeaderMap) -> &[u8] {
    part.get(CONTENT_DISPOSITION).map_or(&[], HeaderValue::as_bytes)
}

/// `UTF-8'language'percent-encoded` (RFC 8187).
fn decode_extended(value: Value<'_>) -> Option<String> {
    let text = value.text()?;
    let mut pieces = text.splitn(3, '\'');
    let (charset, _language, encoded) = (pieces.next()?, pieces.next()?, pieces.next()?);
    charset.eq_ignore_ascii_case("UTF-8").then(|| percent_decode_str(encoded).decode_utf8_lossy().into_owned())
}
