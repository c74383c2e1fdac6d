//! Bytes into a response's body: of a declared length, chunked, or ended by the connection's close.

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::Error;

use super::{CodecError, MAX_FIELDS, MAX_HEAD_SIZE, parse_number};

/// The longest chunk size line, including its extensions, which are dropped.
const MAX_SIZE_LINE: usize = 4096;
/// Less than this is copied, so that a few bytes in some queue do not keep a whole read buffer alive.
const SMALL_DATA: usize = 1024;

#[derive(Debug, PartialEq)]
pub(crate) enum Decoded {
    Data(Bytes),
    Trailers(HeaderMap),
    /// All input that can be decoded so far has been.
    NeedsInput,
    End,
}

enum State {
    Length(u64),
    UntilClose,
    ChunkSize,
    ChunkData(u64),
    /// The line end after a chunk's data.
    ChunkEnd,
    /// With the fields so far and their size.
    Trailers(Box<HeaderMap>, usize),
}

/// Takes one body off the front of its input, and not a byte more.
pub(crate) struct BodyDecoder(State);

impl BodyDecoder {
    pub(super) fn with_length(length: u64) -> Self {
        Self(State::Length(length))
    }

    pub(super) fn chunked() -> Self {
        Self(State::ChunkSize)
    }

    pub(super) fn until_close() -> Self {
        Self(State::UntilClose)
    }

    /// What is still to come, if that is known. It is zero once any body has ended.
    pub(crate) fn remaining(&self) -> Option<u64> {
        if let State::Length(remaining) = self.0 { Some(remaining) } else { None }
    }

    /// Counts bytes of a declared body that the caller has read by other means.
    pub(crate) fn skip(&mut self, count: usize) {
        if let State::Length(remaining) = &mut self.0 {
            *remaining = remaining.saturating_sub(count as u64);
        }
    }

    pub(crate) fn decode(&mut self, input: &mut BytesMut) -> Result<Decoded, CodecError> {
        loop {
            self.0 = match &mut self.0 {
                State::Length(0) => return Ok(Decoded::End),
                State::ChunkData(0) => State::ChunkEnd,
                _ if input.is_empty() => return Ok(Decoded::NeedsInput),
                State::UntilClose => return Ok(take_data(input, input.len())),
                State::Length(remaining) | State::ChunkData(remaining) => {
                    let count = (*remaining).min(input.len() as u64);
                    *remaining -= count;
                    return Ok(take_data(input, count as usize));
                }
                State::ChunkEnd => match take_line(input, 2).map_err(|_| CodecError::Chunk)? {
                    Some(_) => State::ChunkSize,
                    None => return Ok(Decoded::NeedsInput),
                },
                State::ChunkSize => match take_line(input, MAX_SIZE_LINE)?.map(|line| chunk_size(&line)).transpose()? {
                    Some(0) => State::Trailers(Box::default(), 0),
                    Some(size) => State::ChunkData(size),
                    None => return Ok(Decoded::NeedsInput),
                },
                State::Trailers(fields, size) => {
                    let Some(line) = take_line(input, MAX_HEAD_SIZE - *size)? else { return Ok(Decoded::NeedsInput) };
                    *size += line.len() + 2;
                    if !line.is_empty() {
                        add_trailer(fields, &line)?;
                        continue;
                    }
                    let fields = std::mem::take(&mut **fields);
                    self.0 = State::Length(0);
                    return Ok(if fields.is_empty() { Decoded::End } else { Decoded::Trailers(fields) });
                }
            };
        }
    }

    /// The input has ended, after [`Decoded::NeedsInput`]. That is an error unless it is how this body ends.
    pub(crate) fn close(&mut self) -> Result<(), CodecError> {
        if !matches!(self.0, State::UntilClose) {
            return Err(CodecError::Incomplete);
        }
        self.0 = State::Length(0);
        Ok(())
    }
}

fn take_data(input: &mut BytesMut, count: usize) -> Decoded {
    if count >= SMALL_DATA {
        return Decoded::Data(input.split_to(count).freeze());
    }
    let data = Bytes::copy_from_slice(&input[..count]);
    input.advance(count);
    Decoded::Data(data)
}

/// A line of at most `limit` bytes with its CRLF, which is cut off. A lone CR or LF is an error.
fn take_line(input: &mut BytesMut, limit: usize) -> Result<Option<BytesMut>, CodecError> {
    let Some(end) = input.iter().take(limit).position(|&byte| byte == b'\n') else {
        return if input.len() < limit { Ok(None) } else { Err(CodecError::TooLong) };
    };
    if end == 0 || input.iter().position(|&byte| byte == b'\r') != Some(end - 1) {
        return Err(CodecError::Chunk);
    }
    let line = input.split_to(end - 1);
    input.advance(2);
    Ok(Some(line))
}

fn chunk_size(line: &[u8]) -> Result<u64, CodecError> {
    let (digits, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let next = rest.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    parse_number(digits, 16).filter(|_| matches!(next, None | Some(b';'))).ok_or(CodecError::Chunk)
}

fn add_trailer(fields: &mut HeaderMap, line: &[u8]) -> Result<(), CodecError> {
    if fields.len() >= MAX_FIELDS {
        return Err(Error::TooManyHeaders.into());
    }
    let colon = line.iter().position(|&byte| byte == b':').ok_or(Error::HeaderName)?;
    let name = HeaderName::from_bytes(&line[..colon]).map_err(|_| Error::HeaderName)?;
    fields.append(name, HeaderValue::from_bytes(line[colon + 1..].trim_ascii()).map_err(|_| Error::HeaderValue)?);
    Ok(())
}
