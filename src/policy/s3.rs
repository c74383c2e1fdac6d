//! The access key that an S3 request claims to be signed with. The signature is storage's to check.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The access key in SigV4 or SigV2 `Authorization` lines or a presigned query.
///
/// Beside a header, a query counts only if it is signed too: otherwise storage cannot accept its key.
/// A request that still names two different keys yields none. Servers differ in which they verify,
/// and the other's owner must not be charged.
pub(super) fn access_key<'a>(authorization: impl Iterator<Item = &'a [u8]>, query: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    let mut in_headers = authorization.flat_map(header_claims).map(Cow::Borrowed).peekable();
    let query = if in_headers.peek().is_none() || is_signed(query) { query } else { &[] };
    let mut claims = in_headers.chain(query_claims(query));
    let key = claims.next()?;
    let plausible = !key.is_empty() && key.iter().all(u8::is_ascii_graphic);
    (plausible && claims.all(|other| other == key)).then_some(key)
}

fn header_claims(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    // A key may hold colons, and a signature cannot.
    let v2 = strip_prefix(line, b"AWS ").map(|rest| split_last(rest, b':').map_or(rest, |(key, _)| key).trim_ascii());
    v2.into_iter().chain(strip_prefix(line, b"AWS4-").into_iter().flat_map(credentials).map(without_scope))
}

/// The value of each `Credential` field. It runs to the end of its scope, because a key may hold commas.
fn credentials(fields: &[u8]) -> impl Iterator<Item = &[u8]> {
    const NAME: &[u8] = b"Credential=";
    let is_separator = |byte: &u8| b", \t".contains(byte);
    let begins_field = move |at: usize| at == 0 || is_separator(&fields[at - 1]);
    let is_start = move |&at: &usize| begins_field(at) && strip_prefix(&fields[at..], NAME).is_some();
    let mut starts = (0..fields.len()).filter(is_start).peekable();
    std::iter::from_fn(move || {
        let text = &fields[starts.next()? + NAME.len()..starts.peek().copied().unwrap_or(fields.len())];
        let mut ends = (0..=text.len()).filter(|&at| text.get(at).is_none_or(is_separator));
        let end = ends.clone().find(|&at| text[..at].ends_with(b"/aws4_request")).or_else(|| ends.next())?;
        Some(&text[..end])
    })
}

/// A key may hold slashes, so the scope is counted off from the right: `DATE/REGION/SERVICE/aws4_request`, or
/// in SigV4A the same without a region. The date tells which, since the algorithm's name may be stated twice.
fn without_scope(credential: &[u8]) -> &[u8] {
    let cuts = std::iter::successors(split_last(credential, b'/'), |(rest, _)| split_last(rest, b'/'));
    let dated = cuts.skip(2).take(2).filter(|(_, part)| part.len() == 8 && part.iter().all(u8::is_ascii_digit));
    dated.last().map_or_else(|| before(credential, b'/'), |(key, _)| key)
}

fn query_claims(query: &[u8]) -> impl Iterator<Item = Cow<'_, [u8]>> {
    query.split(|&byte| byte == b'&').filter_map(|pair| {
        let raw_name = before(pair, b'=');
        let value = percent_decode(pair.get(raw_name.len() + 1..)?);
        let name = Cow::from(percent_decode(raw_name));
        if name.eq_ignore_ascii_case(b"X-Amz-Credential") {
            Some(without_scope(&Cow::from(value)).to_vec().into())
        } else {
            name.eq_ignore_ascii_case(b"AWSAccessKeyId").then(|| value.into())
        }
    })
}

fn is_signed(query: &[u8]) -> bool {
    let mut names = query.split(|&byte| byte == b'&').map(|pair| Cow::from(percent_decode(before(pair, b'='))));
    names.any(|name| name.eq_ignore_ascii_case(b"Signature") || name.eq_ignore_ascii_case(b"X-Amz-Signature"))
}

fn strip_prefix<'a>(text: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn split_last(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    text.iter().rposition(|&byte| byte == separator).map(|at| (&text[..at], &text[at + 1..]))
}

fn before(text: &[u8], separator: u8) -> &[u8] {
    text.iter().position(|&byte| byte == separator).map_or(text, |at| &text[..at])
}
