//! What a query says of an S3 multipart upload.
//!
//! Servers parse queries differently. A query that any of them might read as a part counts as a part, and one that they
//! might read as different parts is an error.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode;

const LAST_PART: u16 = 10_000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum QueryError {
    #[error("The query has uploadId or partNumber more than once")]
    Repeated,
    #[error("partNumber must be a number up to {LAST_PART}, without a sign or leading zeros")]
    PartNumber,
    #[error("uploadId must not be a path")]
    UploadId,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct UploadId<'a> {
    pub as_sent: &'a [u8],
    /// The same for all spellings that storage is known to take for one id.
    pub folded: Vec<u8>,
}

/// The upload and the number of the part, if the query has both.
pub(super) fn part(query: &[u8]) -> Result<Option<(UploadId<'_>, u16)>, QueryError> {
    let values = |wanted: &'static [u8]| {
        let pairs = query.split(|byte| b"&;".contains(byte)).map(split_pair);
        pairs.filter(move |(name, _)| decode(name).eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
    };
    let (mut ids, mut numbers) = (values(b"uploadId"), values(b"partNumber"));
    let (Some(id), Some(number)) = (ids.next(), numbers.next()) else { return Ok(None) };
    if ids.next().is_some() || numbers.next().is_some() {
        return Err(QueryError::Repeated);
    }
    Ok(Some((upload_id(id)?, part_number(&decode(number)).ok_or(QueryError::PartNumber)?)))
}

/// The upload, if the query names that and nothing else but a signature. Any further parameter, such as
/// `tagging`, could make the request another operation, whose success says nothing of the upload.
pub(super) fn upload_alone(query: &[u8]) -> Option<UploadId<'_>> {
    let is_signature = |name: &[u8]| {
        name.starts_with(b"X-Amz-") || matches!(name, b"x-id" | b"AWSAccessKeyId" | b"Signature" | b"Expires")
    };
    let mut others = query.split(|byte| b"&;".contains(byte)).map(split_pair).filter(|(name, _)| !is_signature(name));
    match (others.next(), others.next()) {
        (Some((b"uploadId", id @ [_, ..])), None) => upload_id(id).ok(),
        _ => None,
    }
}

fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    pair.iter().position(|&byte| byte == b'=').map_or((pair, &[]), |at| (&pair[..at], &pair[at + 1..]))
}

fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    percent_decode(text).into()
}

/// Accepts only the canonical spelling, because some parsers read `010` as 8.
fn part_number(text: &[u8]) -> Option<u16> {
    let number: u16 = str::from_utf8(text).ok()?.parse().ok()?;
    (number <= LAST_PART && number.to_string().as_bytes() == text).then_some(number)
}

/// Storage that parses its ids as UUIDs takes them in either case, without hyphens, in braces and as URNs.
fn upload_id(as_sent: &[u8]) -> Result<UploadId<'_>, QueryError> {
    let decoded = decode(as_sent);
    let id = wrapped_id(&decoded).map_or(decoded, Cow::Owned);
    // Some storage uses the id in a file path.
    if id.split(|byte| b"/\\".contains(byte)).any(|segment| segment == b"..") {
        return Err(QueryError::UploadId);
    }
    let folded: Vec<_> = id.iter().filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase).collect();
    Ok(UploadId { as_sent, folded: folded.strip_prefix(b"urnuuid").unwrap_or(&folded).to_vec() })
}

/// MinIO's ids are the base64 of `DEPLOYMENT.ID`, and it takes any text for the first half.
fn wrapped_id(id: &[u8]) -> Option<Vec<u8>> {
    let lenient = GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let text: Vec<_> = id.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let decoded = GeneralPurpose::new(&base64::alphabet::URL_SAFE, lenient).decode(text).ok()?;
    let inner = decoded.splitn(2, |&byte| byte == b'.').nth(1)?;
    let fits =
        |(at, byte): (usize, &u8)| if [8, 13, 18, 23].contains(&at) { *byte == b'-' } else { byte.is_ascii_hexdigit() };
    inner.windows(36).any(|uuid| uuid.iter().enumerate().all(fits)).then(|| inner.to_vec())
}
