//! The storage client's codec, with hyper as the other party and against framing that must be refused.

#[path = "fuzz/checks/response.rs"]
mod response;

use std::convert::Infallible;
use std::sync::Mutex;

use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use response::codec::{CodecError, RequestHead};
use response::{Response, decode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

static HOST: HeaderValue = HeaderValue::from_static("storage");
const NEXT: &[u8] = b"HTTP/1.1 200 OK\r\n\r\n";

/// What a request or a response holds, apart from its framing.
#[derive(Clone, Debug, Default, PartialEq)]
struct Content {
    headers: HeaderMap,
    body: Vec<u8>,
    trailers: HeaderMap,
}

/// A message's content, the pieces that its body is written in, and its length unless it is chunked.
fn any_message(random: &mut Rng) -> (Content, Vec<Bytes>, Option<u64>) {
    let fields = |random: &mut Rng| -> HeaderMap {
        let values: [&[u8]; 5] = [b"", b"a", b"two  words, \"quoted\"", b"caf\xe9", b"0\tchunked"];
        let field = |_| {
            let name = HeaderName::try_from(format!("x-{}", random.lowercase())).unwrap();
            (name, HeaderValue::from_bytes(random.choice(values).unwrap()).unwrap())
        };
        (0..3).map(field).collect()
    };
    // Bodies are made of what framing is made of.
    let piece = |random: &mut Rng| -> Bytes {
        let most = random.choice([1, 20, 20, 20, 1100]).unwrap();
        (0..random.usize(..=most)).map(|_| random.choice(*b"\r\n\r\n0a;").unwrap()).collect()
    };
    let pieces: Vec<_> = (0..random.usize(..4)).map(|_| piece(random)).collect();
    let mut content = Content { headers: fields(random), body: pieces.concat(), trailers: HeaderMap::new() };
    let length = random.bool().then_some(content.body.len() as u64);
    if length.is_none() && random.bool() {
        content.trailers = fields(random);
        let names: Vec<_> = content.trailers.keys().map(HeaderName::as_str).collect();
        content.headers.insert("trailer", names.join(", ").try_into().unwrap());
    }
    (content, pieces, length)
}

fn without(mut headers: HeaderMap, names: &[&str]) -> HeaderMap {
    names.iter().for_each(|&name| _ = headers.remove(name));
    headers
}

/// Has hyper's server read `reads` one at a time and answer each request with `respond`. Returns the
/// requests that it read whole, and all that it wrote.
async fn through_hyper<B>(
    reads: &[&[u8]],
    respond: impl Fn() -> http::Response<B>,
) -> (Vec<(Method, String, Content)>, Vec<u8>)
where
    B: hyper::body::Body<Data = Bytes, Error = Infallible> + 'static,
{
    let requests = Mutex::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| async {
        let (head, body) = request.into_parts();
        let body = body.collect().await?;
        let trailers = body.trailers().cloned().unwrap_or_default();
        let headers = without(head.headers, &["content-length", "transfer-encoding", "host"]);
        let content = Content { headers, body: body.to_bytes().into(), trailers };
        requests.lock().unwrap().push((head.method, head.uri.to_string(), content));
        Ok::<_, hyper::Error>(respond())
    });
    let (mut ours, theirs) = tokio::io::duplex(1 << 16);
    let mut builder = hyper::server::conn::http1::Builder::new();
    let server = builder.half_close(true).auto_date_header(false).serve_connection(TokioIo::new(theirs), service);
    let client = async {
        for read in reads {
            ours.write_all(read).await.unwrap();
            tokio::task::yield_now().await;
        }
        ours.shutdown().await.unwrap();
        let mut written = Vec::new();
        ours.read_to_end(&mut written).await.unwrap();
        written
    };
    let (written, _) = tokio::join!(client, server);
    (requests.into_inner().unwrap(), written)
}

fn empty() -> http::Response<http_body_util::Empty<Bytes>> {
    http::Response::default()
}

#[tokio::test]
async fn hyper_reads_what_is_encoded_at_every_split_and_never_a_cut_request() {
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let (content, pieces, length) = any_message(&mut random);
        let method = random.choice([Method::PUT, Method::GET, Method::from_bytes(b"MOVE").unwrap()]).unwrap();
        let target = random.choice(["/", "//a/%2F/..?b=%20&", "/a?"]).unwrap();
        let (mut head, ()) = Request::builder().method(&method).uri(target).body(()).unwrap().into_parts();
        head.headers = content.headers.clone();
        // Framing that disagrees with the length must not get through.
        let claims = [("content-length", "7"), ("content-length", "0"), ("transfer-encoding", "chunked")];
        for (name, value) in claims.into_iter().filter(|_| random.bool()) {
            head.headers.append(name, HeaderValue::from_static(value));
        }

        let (bytes, mut encoder) = RequestHead::new(&head, length, &HOST, true).finish();
        let mut encoded = vec![Bytes::from(bytes)];
        pieces.into_iter().for_each(|piece| encoder.data(piece, &mut encoded).unwrap());
        encoder.end(&content.trailers, &mut encoded).unwrap();
        assert!(encoder.is_complete());
        let encoded = encoded.concat();

        // Twice, so that a request that ends a byte early or late spoils the next.
        let expected = vec![(method, target.to_owned(), content); 2];
        for split in 0..encoded.len() {
            let (first, second) = encoded.split_at(split);
            assert_eq!(through_hyper(&[first, second, &encoded], empty).await.0, expected, "seed {seed}, at {split}");
            assert_eq!(through_hyper(&[first], empty).await.0, [], "seed {seed}, cut at {split}");
        }
    }
}

#[tokio::test]
async fn what_hyper_writes_is_decoded_at_every_split_and_never_whole_when_cut() {
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let (content, pieces, length) = any_message(&mut random);
        let status = random.choice([200, 200, 200, 404, 204, 304]).unwrap();
        let method = random.choice(["GET", "GET", "GET", "HEAD"]).unwrap();
        let version = random.choice(["1.1", "1.1", "1.1", "1.0"]).unwrap();
        let respond = || {
            let trailers = Some(content.trailers.clone()).filter(|trailers| !trailers.is_empty());
            let frames = pieces.clone().into_iter().map(Frame::data).chain(trailers.map(Frame::trailers));
            let mut response = http::Response::new(StreamBody::new(futures_util::stream::iter(frames.map(Ok))));
            *response.status_mut() = status.try_into().unwrap();
            *response.headers_mut() = content.headers.clone();
            response.headers_mut().extend(length.map(|length| (http::header::CONTENT_LENGTH, length.into())));
            response
        };
        let request = format!("{method} / HTTP/{version}\r\nTE: trailers\r\n\r\n");
        let written = through_hyper(&[request.as_bytes()], respond).await.1;

        let has_body = method == "GET" && !matches!(status, 204 | 304);
        let ends_with_close = has_body && length.is_none() && version == "1.0";
        let rest = if ends_with_close { &[][..] } else { NEXT };
        let announces_body = status == 204 && length > Some(0);
        let expected = Response {
            status,
            headers: without(content.headers.clone(), &["trailer"]),
            body: if has_body { content.body.clone() } else { Vec::new() },
            trailers: if has_body && version == "1.1" { content.trailers.clone() } else { HeaderMap::new() },
            keep_alive: version == "1.1" && !announces_body,
            rest: rest.to_vec(),
            ..Response::default()
        };
        for split in 0..written.len() {
            let (first, second) = written.split_at(split);
            let decoded = decode(method == "HEAD", [first, &[second, rest].concat()].into_iter());
            let headers = without(decoded.headers, &["content-length", "trailer"]);
            assert_eq!(Response { headers, ..decoded }, expected, "seed {seed}, at {split}");
            let cut = decode(method == "HEAD", [first].into_iter());
            let could_be_whole = ends_with_close && cut.status != 0;
            assert!(could_be_whole || cut.error == Some(CodecError::Incomplete), "seed {seed}, cut at {split}");
        }
        response::check(&written);
    }
}

#[test]
fn framing_that_is_in_doubt_is_refused_with_its_cause() {
    use httparse::Error::{HeaderName, HeaderValue, TooManyHeaders, Version};
    let head = |fields: &str| format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n");
    let chunked = |body: &str| head("Transfer-Encoding: chunked") + body;
    let cases = [
        (head("Content-Length: 1\r\nContent-Length: 2"), CodecError::Length),
        (head("Content-Length: 1, 2"), CodecError::Length),
        (head("Content-Length: 1,"), CodecError::Length),
        (head("Content-Length:"), CodecError::Length),
        (head("Content-Length: +1"), CodecError::Length),
        (head("Content-Length: 0x1"), CodecError::Length),
        (head("Content-Length: 18446744073709551615"), CodecError::Length),
        (head("Content-Length: 0\r\nTransfer-Encoding: chunked"), CodecError::Length),
        (head("Transfer-Encoding: gzip, chunked"), CodecError::TransferCoding),
        (head("Transfer-Encoding: identity"), CodecError::TransferCoding),
        (head("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked"), CodecError::TransferCoding),
        (chunked("0\r\n\r\n").replace("1.1", "1.0"), CodecError::TransferCoding),
        (head("Content-Length : 1"), HeaderName.into()),
        (head("A: b\r\n folded"), HeaderName.into()),
        (head("A: \0"), HeaderValue.into()),
        (head(&"A: b\r\n".repeat(1025)), TooManyHeaders.into()),
        (head(&format!("A: {}", "b".repeat(128 * 1024))), CodecError::TooLong),
        ("\r\n".repeat(64 * 1024), CodecError::TooLong),
        ("HTTP/2 200\r\n\r\n".into(), Version.into()),
        ("HTTP/1.1 101 Switching Protocols\r\n\r\n".into(), CodecError::Upgrade),
        (chunked("\r\n"), CodecError::Chunk),
        (chunked("-1\r\n"), CodecError::Chunk),
        (chunked("0x1\r\n"), CodecError::Chunk),
        (chunked("1 1\r\n"), CodecError::Chunk),
        (chunked("10000000000000001\r\n"), CodecError::Chunk),
        (chunked("1\nx\r\n"), CodecError::Chunk),
        (chunked("1;a\rb\r\n"), CodecError::Chunk),
        (chunked("1\r\nxy\r\n"), CodecError::Chunk),
        (chunked("1\r\nx\n0\r\n\r\n"), CodecError::Chunk),
        (chunked(&format!("1;{}", "a".repeat(4096))), CodecError::TooLong),
        (chunked("0\r\nno colon\r\n\r\n"), HeaderName.into()),
        (chunked(&format!("0\r\n{}", "A: b\r\n".repeat(1025))), TooManyHeaders.into()),
        (chunked(&format!("0\r\n{}", format!("A: {}\r\n", "b".repeat(1024)).repeat(128))), CodecError::TooLong),
    ];
    for (input, error) in cases {
        for size in [input.len(), 1 + input.len() / 100] {
            assert_eq!(decode(false, input.as_bytes().chunks(size)).error, Some(error), "{input:.80?}");
        }
    }
}

#[test]
fn interim_responses_extensions_and_a_close_are_understood() {
    let input = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103\r\nA: b\r\n\r\nHTTP/1.1 200 OK\r\nconnection: x, Close\r\n\
                 transfer-encoding: Chunked\r\n\r\n0A ; a=\"b\"\r\n0123456789\r\n00;last\r\n\r\n";
    let decoded = decode(false, input.as_bytes().chunks(1));
    assert_eq!((decoded.interim, decoded.keep_alive, decoded.error), (vec![100, 103], false, None));
    assert_eq!(decoded.body, b"0123456789");
}

#[test]
fn a_body_cannot_differ_from_its_length_and_only_harmless_declared_trailers_are_sent() {
    let (head, ()) = Request::builder().header("trailer", "X-Sum, Host").body(()).unwrap().into_parts();
    let mut out = Vec::new();
    let (_, mut declared) = RequestHead::new(&head, Some(2), &HOST, true).finish();
    assert_eq!(declared.data(Bytes::from("abc"), &mut out), Err(CodecError::RequestLength));
    assert_eq!(declared.end(&HeaderMap::new(), &mut out), Err(CodecError::RequestLength));

    let field = |name| (HeaderName::from_static(name), HeaderValue::from_static("1"));
    let trailers = ["x-sum", "x-other", "host"].map(field).into_iter().collect();
    RequestHead::new(&head, None, &HOST, true).finish().1.end(&trailers, &mut out).unwrap();
    assert_eq!(out.concat(), b"0\r\nx-sum: 1\r\n\r\n");
}
