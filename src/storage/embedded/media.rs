//! What kind of file this is, and how a browser may be given it.

use std::io::{self, Read, Seek};

use http::header::{CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue};
use imagesize::ImageSize;
use percent_encoding::utf8_percent_encode;
use serde::{Deserialize, Serialize};

use super::address::ESCAPED;
use super::picture;

pub(super) const BINARY: &str = "application/octet-stream";
const TEXT: &str = "text/plain";
const SNIFFED_BYTES: u64 = 4096;
/// No script and no access to our origin, while pictures and players still show.
const SANDBOX: &str = "sandbox; default-src 'none'; img-src 'self' data:; media-src 'self'; style-src 'unsafe-inline'";

/// Effis's `metadata`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "SCREAMING_SNAKE_CASE")]
pub(super) enum Media {
    Text,
    Image { width: usize, height: usize },
    Video,
    Other,
}

/// The content type that the extension of `name` suggests.
pub(super) fn type_by_name(name: &str) -> &'static str {
    mime_guess::from_path(name).first_raw().unwrap_or(BINARY)
}

/// Like `type_by_name`, but never a type that could run script if the bucket were served without our headers.
pub(super) fn passive_type_by_name(name: &str) -> &'static str {
    Some(type_by_name(name)).filter(|named| is_passive(named)).unwrap_or(BINARY)
}

/// What a file's content says of its kind.
pub(super) struct Sample {
    picture: Option<(&'static str, ImageSize)>,
    is_text: bool,
}

impl Sample {
    /// Blocks if `file` does.
    pub(super) fn of(mut file: impl Read + Seek) -> io::Result<Self> {
        file.rewind()?;
        let picture = picture::measure(&mut file);
        let mut start = Vec::new();
        file.rewind()?;
        file.take(SNIFFED_BYTES).read_to_end(&mut start)?;
        Ok(Self { picture, is_text: is_text(&start) })
    }

    /// The file's content type and metadata. Pictures and text are told by content, the rest by `name`.
    pub(super) fn examine(&self, name: &str) -> (&'static str, Media) {
        if let Some((content_type, size)) = self.picture {
            return (content_type, Media::Image { width: size.width, height: size.height });
        }
        match type_by_name(name) {
            video @ ("video/mp4" | "video/webm" | "video/quicktime") => (video, Media::Video),
            BINARY if self.is_text => (TEXT, Media::Text),
            named if self.is_text && named != "application/pdf" && !named.starts_with("image/") => (named, Media::Text),
            named => (named, Media::Other),
        }
    }
}

/// Whether a browser can show this type without running any of it.
fn is_passive(content_type: &str) -> bool {
    content_type == TEXT
        || ["image/", "audio/", "video/"].iter().any(|kind| content_type.starts_with(kind))
            && !content_type.ends_with("xml")
}

fn is_text(start: &[u8]) -> bool {
    // The sample may end within a character.
    let utf8 = str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none());
    utf8 && !start.contains(&0)
}

/// Sets the headers that name and type a file, such that no upload can run as script.
pub(super) fn describe(headers: &mut HeaderMap, name: &str, content_type: &str, download: bool) {
    // With `nosniff`, this keeps an upload out of `<script src>`.
    let script = content_type.contains("javascript") || content_type.contains("ecmascript");
    let content_type = if script { TEXT } else { content_type };
    let passive = is_passive(content_type);
    let content_type = if content_type == TEXT { "text/plain; charset=utf-8" } else { content_type };
    headers.insert(CONTENT_TYPE, content_type.try_into().unwrap_or(HeaderValue::from_static(BINARY)));
    headers.insert(CONTENT_DISPOSITION, disposition(if passive && !download { "inline" } else { "attachment" }, name));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(SANDBOX));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
}

/// RFC 6266: a plain name for every client, and the exact one where that differs.
fn disposition(kind: &str, name: &str) -> HeaderValue {
    let plain = name.replace(|c| !matches!(c, ' '..='~') || matches!(c, '"' | '\\' | '%' | ';'), "_");
    let mut value = format!("{kind}; filename=\"{plain}\"");
    if plain != name {
        value += &format!("; filename*=UTF-8''{}", utf8_percent_encode(name, ESCAPED));
    }
    HeaderValue::try_from(value).expect("printable ASCII is a valid header value")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_outranks_the_name() {
        let gif = b"GIF89a\x03\x00\x02\x00\x00\x00\x00;";
        let cases: [(&[u8], _, _, _); 7] = [
            (gif, "page.html", "image/gif", Media::Image { width: 3, height: 2 }),
            (b"\xff\xd8\xff\xe0 cut short \0", "a.jpg", "image/jpeg", Media::Other),
            ("héllo".as_bytes(), "README", "text/plain", Media::Text),
            (b"{}", "a.json", "application/json", Media::Text),
            (b"<svg/>", "a.svg", "image/svg+xml", Media::Other),
            (b"\0\0\0\x18ftypmp42", "a.mp4", "video/mp4", Media::Video),
            (b"\0\x01", "a", BINARY, Media::Other),
        ];
        for (content, name, content_type, media) in cases {
            assert_eq!(Sample::of(io::Cursor::new(content)).unwrap().examine(name), (content_type, media), "{name}");
        }
    }

    #[test]
    fn a_name_cannot_break_out_of_its_header() {
        assert_eq!(disposition("inline", "a b.txt"), "inline; filename=\"a b.txt\"");
        assert_eq!(
            disposition("inline", "é\";\r\n.txt"),
            "inline; filename=\"_____.txt\"; filename*=UTF-8''%C3%A9%22%3B%0D%0A.txt"
        );
    }
}
