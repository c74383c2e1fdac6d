//! Looks at request heads before hyper does, for two things.
//!
//! A `#` in a target: hyper cuts the target off there, so `DELETE /dir/#x` would delete `/dir/`, and it keeps no
//! trace of having done so. And a request that may have more fields than hyper has room for by default.
//!
//! This follows the framing just far enough to know where each head is. It checks nothing: hyper closes the
//! connection at anything that is ambiguous.

use memchr::{memchr, memchr2};

/// Of a line that spans reads only the start is kept, which is where a length would be.
const LONGEST_LINE: usize = 256;

/// A little below hyper's default limit of 100.
const MANY_FIELDS: usize = 96;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    RequestLine,
    /// With the body's length so far, or `None` if it is chunked.
    Fields(Option<u64>),
    Body(u64),
    ChunkSize,
    ChunkData(u64),
    Trailers,
}

#[derive(Default)]
pub(super) struct Scanner {
    state: State,
    /// Request lines that have ended, and the fields after the last.
    requests: u64,
    fields: usize,
    partial: Vec<u8>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Findings {
    /// The number, from 1, of the first request that has a `#`. It ends the search.
    pub fragment: Option<u64>,
    /// The first line feed in a head that turns out to have many fields, or to allow trailers.
    pub many_fields_at: Option<usize>,
}

impl Scanner {
    /// For input that starts after the connection's first `requests`.
    pub(super) fn after(requests: u64) -> Self {
        Self { requests, ..Self::default() }
    }

    pub(super) fn scan(&mut self, all: &[u8]) -> Findings {
        let (mut input, mut found) = (all, Findings::default());
        while !input.is_empty() {
            if let State::Body(remaining) | State::ChunkData(remaining) = &mut self.state {
                let count = (*remaining).min(input.len() as u64);
                *remaining -= count;
                input = &input[count as usize..];
                match self.state {
                    State::Body(0) => self.state = State::RequestLine,
                    State::ChunkData(0) => self.state = State::ChunkSize,
                    _ => {}
                }
                continue;
            }
            let end = match (self.state, input) {
                (_, [b'\r', b'\n', ..]) => Some(1),
                (State::RequestLine, _) => memchr2(b'\n', b'#', input),
                _ => memchr(b'\n', input),
            };
            let Some(end) = end else {
                keep_start(&mut self.partial, input);
                break;
            };
            if input[end] == b'#' {
                return Findings { fragment: Some(self.requests + 1), ..found };
            }
            if self.end_line(&input[..end]) {
                found.many_fields_at.get_or_insert(all.len() - input.len() + end);
            }
            input = &input[end + 1..];
        }
        found
    }

    /// Takes the `rest` of a line, and says whether it shows that the request may have many fields.
    #[inline]
    fn end_line(&mut self, rest: &[u8]) -> bool {
        let mut line = rest;
        if !self.partial.is_empty() {
            keep_start(&mut self.partial, rest);
            line = &self.partial;
        }
        let mut has_many = false;
        match (&mut self.state, line) {
            (State::Fields(Some(0)) | State::Trailers, b"" | b"\r") => self.state = State::RequestLine,
            (State::Fields(length), b"" | b"\r") => self.state = length.map_or(State::ChunkSize, State::Body),
            (State::Fields(length), _) => {
                if let Some(value) = field(line, b"content-length:") {
                    *length = length.map(|_| number(value.trim_ascii_start(), 10));
                } else if field(line, b"transfer-encoding:").is_some() {
                    *length = None;
                }
                self.fields += 1;
                has_many = self.fields >= MANY_FIELDS || length.is_none();
            }
            (State::RequestLine, b"" | b"\r") => {}
            (State::RequestLine, _) => {
                (self.state, self.requests, self.fields) = (State::Fields(Some(0)), self.requests + 1, 0)
            }
            (State::ChunkSize, _) => {
                self.state = match number(line, 16) {
                    0 => State::Trailers,
                    // With the line end after the data.
                    size => State::ChunkData(size.saturating_add(2)),
                }
            }
            _ => {}
        }
        self.partial.clear();
        has_many
    }
}

/// Appends to the start of a line, without the blanks and leading zeros that could push a number out of it.
fn keep_start(partial: &mut Vec<u8>, more: &[u8]) {
    for &byte in more {
        if partial.len() == LONGEST_LINE {
            return;
        }
        let after_leading_zero = partial == b"0" || partial.ends_with(b":0");
        if !(matches!(byte, b' ' | b'\t') || (byte == b'0' && after_leading_zero)) {
            partial.push(byte);
        }
    }
}

/// The value, if `line` starts with `name`. Setting one bit ignores the case of any name that hyper accepts.
fn field<'a, const N: usize>(line: &'a [u8], name: &[u8; N]) -> Option<&'a [u8]> {
    let (start, value) = line.split_first_chunk::<N>()?;
    (start[0] | 0x20 == name[0] && start.map(|byte| byte | 0x20) == *name).then_some(value)
}

/// The digits that `text` starts with.
fn number(text: &[u8], radix: u32) -> u64 {
    let digits = text.iter().map_while(|&byte| char::from(byte).to_digit(radix));
    digits.fold(0, |sum: u64, digit| sum.saturating_mul(radix.into()).saturating_add(digit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const DECOY: &str = "\r\n\r\nGET /in#body HTTP/1.1\r\n\r\n";

    fn find_in_pieces(input: &str, size: usize) -> Option<u64> {
        let mut scanner = Scanner::default();
        input.as_bytes().chunks(size).find_map(|piece| scanner.scan(piece).fragment)
    }

    #[test]
    fn many_fields_are_counted_for_each_head_and_a_chunked_body_may_bring_more() {
        let at = |input: &str| Scanner::default().scan(input.as_bytes()).many_fields_at;
        let start = format!("GET / HTTP/1.1\r\n{}", "a: b\r\n".repeat(MANY_FIELDS - 1));
        assert_eq!(at(&format!("{start}\r\n{start}\r\n")), None);
        assert_eq!(at(&format!("{start}a: b\r\nc: d\r\n\r\n")), Some(start.len() + "a: b\r".len()));
        let chunked = "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r";
        assert_eq!(at(&format!("{chunked}\n\r\n0\r\n\r\n")), Some(chunked.len()));
    }

    #[test]
    fn only_a_request_line_counts_however_the_input_is_cut() {
        let size = DECOY.len();
        let sound = [
            "GET /a%23 HTTP/1.1\r\nReferer: /page#part\r\n\r\n".to_owned(),
            format!(
                "PUT /b HTTP/1.1\nCookie: {}\ncontent-LENGTH:{}{size:0300} \n\n{DECOY}\r\n",
                "#".repeat(300),
                " \t".repeat(150)
            ),
            format!(
                "PUT /c HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n{size:X};a=#\r\n{DECOY}\r\n0\r\nT: #\r\n\r\n"
            ),
            format!(
                "PUT /d HTTP/1.1\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n{size:0300x}\r\n{DECOY}\r\n0\r\n\r\n"
            ),
        ];
        let sound = sound.concat();
        let with_fragment = format!("{sound}DELETE /{}?b#c HTTP/1.1\r\n\r\n", "a".repeat(300));
        for size in 1..=with_fragment.len() {
            assert_eq!((find_in_pieces(&sound, size), find_in_pieces(&with_fragment, size)), (None, Some(5)), "{size}");
        }
    }
}
