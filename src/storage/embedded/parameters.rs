//! The `; name=value` parameters of `Content-Type` and `Content-Disposition` (RFC 9110, section 5.6.6).
//!
//! multer looks for `name` anywhere in the header, also within quotes, and `mime` takes neither
//! escapes nor a space before `;`. Beyond the grammar, this takes what clients are known to send:
//! spaces around `=`, a missing `;`, and any byte in a value.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Value<'h> {
    Bare(&'h [u8]),
    /// What stands between the quotes, with its escapes.
    Quoted(&'h [u8]),
    /// Its quote is never closed, so there is no telling where it ends.
    Unclosed,
}

impl Value<'_> {
    /// `None` if it is not UTF-8, or unclosed.
    pub(super) fn text(self) -> Option<String> {
        self.unescaped(|_| true)
    }

    /// Like [`Value::text`], but keeps the backslashes of a Windows path, which browsers do not escape.
    pub(super) fn path(self) -> Option<String> {
        self.unescaped(|byte| matches!(byte, b'"' | b'\\'))
    }

    fn unescaped(self, can_be_escaped: fn(u8) -> bool) -> Option<String> {
        let text = match self {
            Value::Bare(text) => text.to_vec(),
            Value::Quoted(text) => {
                let mut bytes = text.iter().copied().peekable();
                let next = || match bytes.next()? {
                    b'\\' => bytes.next_if(|&byte| can_be_escaped(byte)).or(Some(b'\\')),
                    byte => Some(byte),
                };
                std::iter::from_fn(next).collect()
            }
            Value::Unclosed => return None,
        };
        String::from_utf8(text).ok()
    }
}

/// What stands before the parameters, such as `multipart/form-data`.
pub(super) fn kind(header: &[u8]) -> &[u8] {
    split_where(header.trim_ascii_start(), is_separator).0
}

/// The first parameter called `name`, in any case.
pub(super) fn find<'h>(header: &'h [u8], name: &str) -> Option<Value<'h>> {
    all(header).find(|(found, _)| found.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| value)
}

/// The names and values in `header`. Words without `=`, such as the first, are passed over.
pub(super) fn all(mut header: &[u8]) -> impl Iterator<Item = (&[u8], Value<'_>)> {
    std::iter::from_fn(move || {
        while !header.is_empty() {
            let word = split_where(header, |byte| !is_separator(byte)).1;
            let (name, rest) = split_where(word, |byte| byte == b'=' || is_separator(byte));
            header = rest;
            if let Some(rest) = rest.trim_ascii_start().strip_prefix(b"=") {
                let (value, rest) = split_value(rest.trim_ascii_start());
                header = rest;
                return Some((name, value));
            }
        }
        None
    })
}

fn split_value(text: &[u8]) -> (Value<'_>, &[u8]) {
    let Some(quoted) = text.strip_prefix(b"\"") else {
        // A bare value may contain spaces, unless the text after a space is a parameter whose `;` is missing.
        let (first_word, after_word) = split_where(text, is_separator);
        return match split_where(after_word, |byte| matches!(byte, b';' | b'=')) {
            (_, [b'=', ..]) => (Value::Bare(first_word), after_word),
            (more, rest) => (Value::Bare(text[..first_word.len() + more.len()].trim_ascii_end()), rest),
        };
    };
    let mut escaped = false;
    let closes = |byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    };
    match split_where(quoted, closes) {
        (value, [_quote, rest @ ..]) => (Value::Quoted(value), rest),
        (_, []) => (Value::Unclosed, &[]),
    }
}

fn split_where(text: &[u8], ends: impl FnMut(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().copied().position(ends).unwrap_or(text.len()))
}

fn is_separator(byte: u8) -> bool {
    byte == b';' || byte.is_ascii_whitespace()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_is_found_however_it_is_written() {
        let headers = [
            "form-data; name=file",
            "form-data;NAME=\"file\"",
            "form-data \t;\t Name = \"file\" ;",
            "form-data;; name=file\t; other",
            r#"form-data; name="f\il\e""#,
            r#"form-data; filename="my name.txt"; name="file""#,
            r#"form-data; filename="a; name=\"x\""; name="file""#,
            r#"form-data; filename="a\\"; name="file""#,
            r#"form-data; names=x; x-name=y; name*=z; name; name=file; name=second"#,
            r#"form-data; filename="a" name="file""#,
        ];
        for header in headers {
            assert_eq!(kind(header.as_bytes()), b"form-data", "{header}");
            assert_eq!(find(header.as_bytes(), "name").and_then(Value::text).as_deref(), Some("file"), "{header}");
        }
    }

    /// It would not finish if each value were searched to the end of the header.
    #[test]
    fn many_parameters_without_semicolons_are_read_in_one_pass() {
        assert_eq!(all(&b"a=b ".repeat(200_000)).filter(|(_, value)| *value == Value::Bare(b"b")).count(), 200_000);
    }

    #[test]
    fn nothing_is_found_within_quotes() {
        assert_eq!(find(br#"form-data; filename="; name=file""#, "name"), None);
        assert_eq!(all(br#"x; a="b\"; name=file"#).collect::<Vec<_>>(), [(&b"a"[..], Value::Unclosed)]);
    }

    #[test]
    fn a_path_keeps_backslashes_that_escape_no_quote_or_backslash() {
        let value = Value::Quoted(br#"C:\a\\b \"c\""#);
        assert_eq!(value.path().unwrap(), r#"C:\a\b "c""#);
        assert_eq!(value.text().unwrap(), r#"C:a\b "c""#);
    }
}
