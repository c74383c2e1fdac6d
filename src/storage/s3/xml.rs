//! The few values that are read from S3's and STS's XML.

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

/// A reply's body, which may be anything at all.
#[derive(Default)]
pub(super) struct Document(String);

impl Document {
    pub(super) fn new(body: Vec<u8>) -> Self {
        Self(String::from_utf8(body).unwrap_or_default())
    }

    /// Whether the outermost element has this name.
    pub(super) fn is(&self, name: &str) -> bool {
        let mut reader = self.reader();
        loop {
            match reader.read_event() {
                Ok(Event::Start(root) | Event::Empty(root)) => return root.local_name().as_ref() == name,
                Ok(Event::Eof) | Err(_) => return false,
                Ok(_) => {}
            }
        }
    }

    /// The text of the first element with this name, at any depth.
    pub(super) fn text(&self, name: &str) -> Option<String> {
        let mut reader = self.reader();
        loop {
            match reader.read_event().ok()? {
                Event::Start(element) if element.local_name().as_ref() == name => {
                    let escaped = reader.read_text(element.name()).ok()?;
                    return Some(unescape(escaped.trim()).ok()?.into_owned()).filter(|text| !text.is_empty());
                }
                Event::Eof => return None,
                _ => {}
            }
        }
    }

    /// Like `Document::text`, but only if the text is a short name that is safe to log.
    pub(super) fn word(&self, name: &str) -> Option<String> {
        self.text(name).filter(|text| is_word(text))
    }

    /// While S3 completes an upload, it keeps the connection alive with white space.
    fn reader(&self) -> Reader<&[u8]> {
        Reader::from_str(self.0.trim_start())
    }
}

pub(super) fn is_word(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn document(text: &str) -> Document {
        Document::new(text.into())
    }

    #[test]
    fn values_are_found_behind_white_space_and_unescaped() {
        let reply = document(
            " \n<?xml version=\"1.0\"?>\n <s3:Result xmlns:s3=\"x\"><A><ETag>&quot;a&#34;</ETag></A></s3:Result>",
        );
        assert!(reply.is("Result") && !reply.is("A"));
        assert_eq!(reply.text("ETag").as_deref(), Some("\"a\""));
        assert_eq!((reply.word("ETag"), reply.text("Code")), (None, None));
    }

    #[test]
    fn what_is_not_whole_xml_has_no_values() {
        for text in ["", "Bad Gateway", "<Error><Code>Slow", "<Error><Code>&bad;</Code>", &"<a>".repeat(100_000)] {
            assert_eq!(document(text).text("Code"), None);
        }
    }
}
