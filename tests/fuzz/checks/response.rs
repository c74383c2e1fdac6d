//! Storage's bytes decode to the same response however they are cut into reads.

#[path = "../../../src/storage/http/codec/mod.rs"]
#[allow(dead_code, unused_imports, reason = "requests are encoded only by tests/codec.rs")]
pub mod codec;

use bytes::BytesMut;
use codec::{CodecError, Decoded, HeadDecoder};
use http::HeaderMap;

/// All that was decoded, up to the end or the error.
#[derive(Debug, Default, PartialEq)]
pub struct Response {
    pub interim: Vec<u16>,
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
    pub keep_alive: bool,
    /// What follows the response on the connection.
    pub rest: Vec<u8>,
    pub error: Option<CodecError>,
}

/// Decodes one response from `reads`, after which the connection closes.
pub fn decode<'a>(answers_head: bool, mut reads: impl Iterator<Item = &'a [u8]>) -> Response {
    let mut response = Response::default();
    let mut input = BytesMut::new();
    let mut read = |input: &mut BytesMut| reads.next().map(|bytes| input.extend_from_slice(bytes));
    let mut run = || {
        let mut decoder = HeadDecoder::new(answers_head, HeaderMap::new());
        let mut head = loop {
            match decoder.decode(&mut input)? {
                Some(head) if head.status.is_informational() => response.interim.push(head.status.as_u16()),
                Some(head) => break head,
                None => read(&mut input).ok_or(CodecError::Incomplete)?,
            }
        };
        response.status = head.status.as_u16();
        response.headers = head.headers;
        response.keep_alive = head.keep_alive;
        loop {
            match head.body.decode(&mut input)? {
                Decoded::Data(data) => response.body.extend_from_slice(&data),
                Decoded::Trailers(trailers) => response.trailers = trailers,
                Decoded::NeedsInput => read(&mut input).map_or_else(|| head.body.close(), Ok)?,
                Decoded::End => break,
            }
        }
        while read(&mut input).is_some() {}
        response.rest = input.to_vec();
        Ok(())
    };
    response.error = run().err();
    response
}

pub fn check(input: &[u8]) {
    let starts: [&[u8]; 3] = [b"", b"HTTP/1.1 200 OK\r\n", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"];
    for (start, answers_head) in starts.into_iter().flat_map(|start| [(start, false), (start, true)]) {
        let input = [start, input].concat();
        let whole = decode(answers_head, [&input[..]].into_iter());
        for size in [1, 7] {
            let cut = decode(answers_head, input.chunks(size));
            // A head that is bad and also unfinished may be called either.
            assert!(cut == whole || (whole.status == 0 && cut.status == 0 && cut.error.is_some()), "{cut:?} {whole:?}");
        }
        let lengths: Vec<_> = whole.headers.get_all("content-length").iter().collect();
        assert!(lengths.len() <= 1 && !whole.headers.contains_key("transfer-encoding"));
        if answers_head || matches!(whole.status, 204 | 304) {
            assert!(whole.body.is_empty());
        } else if let (Some(length), None) = (lengths.first(), whole.error) {
            assert_eq!(length.to_str().unwrap().parse(), Ok(whole.body.len()));
        }
        assert!(input.ends_with(&whole.rest));
    }
}
