//! Where a PROXY header ends, and whom it names. No I/O.

use std::net::IpAddr;

use proxy_header::{Error, ParseConfig, ProxyHeader};

/// Version 2 allows 64 KiB of extensions. Balancers send some hundred bytes.
pub(super) const LARGEST: usize = 16 * 1024;
/// The longest version 1 header, by the specification.
const LONGEST_LINE: usize = 107;
const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// In version 2: the signature, a command, an address family, and the length of the rest.
const FIXED_PART: usize = SIGNATURE.len() + 4;
const LOCAL: u8 = 0x20;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub client: Option<IpAddr>,
    pub length: usize,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum HeaderError {
    #[error("the connection does not begin with a valid PROXY header")]
    Invalid,
    #[error("the PROXY header is longer than {LARGEST} bytes")]
    TooLarge,
}

/// The header at the start of `input`, or `None` if more input is needed. [`LARGEST`] bytes are always enough.
pub(super) fn parse(input: &[u8]) -> Result<Option<Header>, HeaderError> {
    // The length is checked here, because the parsing crate would wait for a header of any size, and for addresses that
    // do not fit the declared length.
    let Some(&[command, _family, high, low]) = input.strip_prefix(SIGNATURE).and_then(<[u8]>::first_chunk) else {
        return decode(&input[..input.len().min(LONGEST_LINE)]);
    };
    let length = FIXED_PART + usize::from(u16::from_be_bytes([high, low]));
    match input.get(..length) {
        _ if length > LARGEST => Err(HeaderError::TooLarge),
        None => Ok(None),
        // The specification says to ignore the address family of a LOCAL header.
        Some(_) if command == LOCAL => Ok(Some(Header { client: None, length })),
        Some(whole) => decode(whole)?.ok_or(HeaderError::Invalid).map(Some),
    }
}

fn decode(input: &[u8]) -> Result<Option<Header>, HeaderError> {
    match ProxyHeader::parse(input, ParseConfig { include_tlvs: false, allow_v1: true, allow_v2: true }) {
        Ok((header, length)) => Ok(Some(Header { client: header.proxied_address().map(|it| it.source.ip()), length })),
        Err(Error::BufferTooShort) => Ok(None),
        Err(_) => Err(HeaderError::Invalid),
    }
}
