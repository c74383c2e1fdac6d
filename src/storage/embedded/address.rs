//! From a request path to the place of a file.
//!
//! Paths are decoded and split as routes are, so an upload lands in the bucket it was charged for.

use std::ops::Range;

use http::HeaderValue;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::Rejection;

/// The bucket that `POST /` and `GET /{id}` mean.
pub(super) const DEFAULT_BUCKET: &str = "attachments";
/// What common file systems allow for one name, in bytes.
pub(super) const MAX_SEGMENT: usize = 255;
const MAX_PATH: usize = 1024;
const MAX_DEPTH: usize = 32;
/// A file's id has sixteen digits, and is exact as a JavaScript number.
pub(super) const IDS: Range<u64> = 10_u64.pow(15)..1 << 53;

/// Everything but RFC 3986's unreserved characters.
pub(super) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The decoded segments of `raw_path`, each of them safe to use as a file name.
pub(super) fn segments(raw_path: &str) -> Result<Vec<String>, Rejection> {
    let path = percent_decode_str(raw_path).decode_utf8().map_err(|_| Rejection::invalid("the path is not UTF-8"))?;
    if path.len() > MAX_PATH {
        return Err(Rejection::invalid(format!("the path is longer than {MAX_PATH} bytes")));
    }
    if path.contains(char::is_control) {
        return Err(Rejection::invalid("the path contains a control character"));
    }
    let segments: Vec<_> = path.split('/').filter(|part| !matches!(*part, "" | ".")).map(str::to_owned).collect();
    if segments.iter().any(|segment| segment == "..") {
        return Err(Rejection::invalid("the path contains a `..` segment"));
    }
    if segments.iter().any(|segment| segment.len() > MAX_SEGMENT) {
        return Err(Rejection::invalid(format!("a segment of the path is longer than {MAX_SEGMENT} bytes")));
    }
    if segments.len() > MAX_DEPTH {
        return Err(Rejection::invalid(format!("the path has more than {MAX_DEPTH} segments")));
    }
    Ok(segments)
}

/// The id that `text` spells, if it is one the store could have given out.
pub(super) fn parse_id(text: &str) -> Option<u64> {
    text.parse().ok().filter(|id| IDS.contains(id) && text.len() == 16)
}

/// The value of `Allow` for `path`.
pub(super) fn allowed_methods(path: &[String]) -> &'static str {
    match path {
        [first, ..] if parse_id(first).is_some() => "GET, HEAD",
        [] | [_] => "POST",
        _ => "GET, HEAD, PUT",
    }
}

/// The bucket that a form sent to `path` goes to.
pub(super) fn form_bucket(path: Vec<String>) -> Result<String, Rejection> {
    let bucket = path.into_iter().next().unwrap_or_else(|| DEFAULT_BUCKET.to_owned());
    check_bucket(&bucket)?;
    Ok(bucket)
}

/// Dotted names are the store's own, and a bucket named like an id would hide `/{id}/download`.
fn check_bucket(bucket: &str) -> Result<(), Rejection> {
    if bucket.starts_with('.') || parse_id(bucket).is_some() {
        return Err(Rejection::invalid("a bucket's name cannot start with a dot or look like a file id"));
    }
    Ok(())
}

/// A bucket, any folders, and a file name.
#[derive(Clone, Debug)]
pub(super) struct Address {
    /// Never empty: the bucket comes first.
    folders: Vec<String>,
    file_name: String,
}

impl Address {
    pub(super) fn for_put(mut path: Vec<String>) -> Result<Self, Rejection> {
        let (Some(file_name), Some(bucket)) = (path.pop(), path.first()) else {
            return Err(Rejection::invalid("a PUT needs a bucket and a name, as in /attachments/photo.jpg"));
        };
        check_bucket(bucket)?;
        Ok(Self { folders: path, file_name })
    }

    pub(super) fn of_id(bucket: &str, id: u64) -> Self {
        Self { folders: vec![bucket.to_owned()], file_name: id.to_string() }
    }

    pub(super) fn bucket(&self) -> &str {
        &self.folders[0]
    }

    pub(super) fn folders(&self) -> &[String] {
        &self.folders
    }

    pub(super) fn file_name(&self) -> &str {
        &self.file_name
    }

    /// The path within the bucket.
    pub(super) fn name(&self) -> String {
        self.parts().skip(1).collect::<Vec<_>>().join("/")
    }

    pub(super) fn location(&self) -> HeaderValue {
        let path: String = self.parts().map(|part| format!("/{}", utf8_percent_encode(part, ESCAPED))).collect();
        HeaderValue::try_from(path).expect("percent-encoded text is a valid header value")
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        self.folders.iter().chain([&self.file_name]).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(path: &str) -> Result<Address, Rejection> {
        Address::for_put(segments(path)?)
    }

    #[test]
    fn spellings_of_one_path_name_one_file() {
        for path in ["/up/a/b c", "//up//a/b%20c", "/%75p/a%2Fb%20c", "/./up/a/./b c/"] {
            let address = put(path).unwrap();
            assert_eq!((address.bucket(), address.name().as_str()), ("up", "a/b c"));
            assert_eq!(address.location(), "/up/a/b%20c");
        }
    }

    #[test]
    fn a_path_is_decoded_only_once() {
        assert_eq!(put("/up/%252e%252e").unwrap().name(), "%2e%2e");
    }

    #[test]
    fn unsafe_paths_are_refused_with_the_cause() {
        let cases = [
            ("/a/../b/c", "`..`"),
            ("/a/%2e%2e%2fb/c", "`..`"),
            ("/a/b%00", "control"),
            ("/a/b%0d%0a", "control"),
            ("/a/%ff", "UTF-8"),
            ("/.bytegate/format", "dot"),
            ("/%2Ebytegate/format", "dot"),
            ("/1234567890123456/download", "file id"),
            ("/a", "needs a bucket and a name"),
            ("/", "needs a bucket and a name"),
            (&format!("/a/{}", "é".repeat(128)), "255 bytes"),
            (&"/a".repeat(33), "32 segments"),
            (&format!("/{}", "a".repeat(250)).repeat(5), "1024 bytes"),
        ];
        for (path, cause) in cases {
            let rejection = put(path).unwrap_err();
            assert!(rejection.status == 400 && rejection.message.contains(cause), "{path}: {rejection:?}");
        }
    }
}
