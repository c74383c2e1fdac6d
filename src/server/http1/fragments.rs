//! Finds a `#` in a request's target.
//!
//! hyper cuts the target off there, so `DELETE /dir/#x` would delete `/dir/`, and it keeps no trace of
//! having done so. This follows the framing of what hyper reads just far enough to know where each
//! request line is. It checks nothing else: hyper closes the connection at anything that is ambiguous.

use memchr::{memchr, memchr2};

/// Of a line that spans reads only the start is kept, which is where a length would be.
const LONGEST_LINE: usize = 256;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    RequestLine,
    /// In the header fields, with the body's length so far, or `None` if it is chunked.
    Fields(Option<u64>),
    Body(u64),
    ChunkSize,
    ChunkData(u64),
    Trailers,
}

#[derive(Default)]
pub(super) struct FragmentFinder {
    state: State,
    /// Request lines that have ended.
    requests: u64,
    partial: Vec<u8>,
}

impl FragmentFinder {
    /// For input that starts after the connection's first `requests`.
    pub(super) fn after(requests: u64) -> Self {
        Self { requests, ..Self::default() }
    }

    /// The number, from 1, of the first request that has a `#` within `input`. Do not call again after a match.
    pub(super) fn scan(&mut self, mut input: &[u8]) -> Option<u64> {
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
            let mut line = &input[..end.unwrap_or(input.len())];
            if end.is_some_and(|end| input[end] == b'#') {
                return Some(self.requests + 1);
            }
            if end.is_none() || !self.partial.is_empty() {
                keep_start(&mut self.partial, line);
                line = &self.partial;
            }
            input = &input[end? + 1..];
            let next = self.state.after_line(line.strip_suffix(b"\r").unwrap_or(line));
            self.requests += u64::from(matches!((self.state, next), (State::RequestLine, State::Fields(_))));
            self.state = next;
            self.partial.clear();
        }
        None
    }
}

impl State {
    fn after_line(self, line: &[u8]) -> Self {
        match (self, line.is_empty()) {
            (State::RequestLine, false) => State::Fields(Some(0)),
            (State::Fields(Some(0)) | State::Trailers, true) => State::RequestLine,
            (State::Fields(Some(length)), true) => State::Body(length),
            (State::Fields(None), true) => State::ChunkSize,
            (State::Fields(Some(_)), false) if matches!(line[0], b'c' | b'C') => field(line, b"content-length:")
                .map_or(self, |value| State::Fields(Some(number(value.trim_ascii_start(), 10)))),
            (State::Fields(_), false) if field(line, b"transfer-encoding:").is_some() => State::Fields(None),
            (State::ChunkSize, _) => match number(line, 16) {
                0 => State::Trailers,
                // The CRLF after the data is skipped with it.
                size => State::ChunkData(size.saturating_add(2)),
            },
            _ => self,
        }
    }
}

/// Appends to the kept start of a line. Drops blanks and leading zeros, which could push a length past the part kept.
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
    (start.map(|byte| byte | 0x20) == *name).then_some(value)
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
        let mut finder = FragmentFinder::default();
        input.as_bytes().chunks(size).find_map(|piece| finder.scan(piece))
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
