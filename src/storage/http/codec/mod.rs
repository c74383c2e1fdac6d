//! HTTP/1.1 as a client speaks it: requests into bytes, and bytes into responses. No I/O.
//!
//! Framing is read strictly (RFC 9112, section 6.3). Whatever two parsers could read in two ways is an
//! error, because a wrong guess would hand one client the response that was meant for another.

mod body;
mod request;
mod response;

pub(crate) use body::{BodyDecoder, Decoded};
pub(crate) use request::{BodyEncoder, RequestHead};
pub(crate) use response::{HeadDecoder, ResponseHead};

/// For a response's head, and again for its trailers.
const MAX_HEAD_SIZE: usize = 128 * 1024;
const MAX_FIELDS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CodecError {
    #[error("the head or the trailers are not HTTP/1: {0}")]
    Syntax(#[from] httparse::Error),
    #[error("the head, the trailers or a chunk's size line are too long")]
    TooLong,
    #[error("Content-Length is not one number, or stands beside Transfer-Encoding")]
    Length,
    #[error("Transfer-Encoding is not plain chunked over HTTP/1.1")]
    TransferCoding,
    #[error("a chunk is badly framed")]
    Chunk,
    #[error("it switched protocols unasked")]
    Upgrade,
    #[error("the connection closed before the message was complete")]
    Incomplete,
    #[error("the request body does not have its declared length")]
    RequestLength,
}

/// The elements of a comma-separated field value.
fn elements(value: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

/// Accepts one or more digits and nothing else: no sign and no spaces.
fn parse_number(digits: &[u8], radix: u32) -> Option<u64> {
    let push = |sum: u64, &byte| sum.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into());
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}
