//! A request's target and header lines. What is passed on has one plain `Host`, no hop-by-hop header and no
//! claim to a name. Only our own URLs are rewritten, and only our own pages may write.

#[path = "../../../src/proxy/head"]
#[allow(dead_code, reason = "these files also write heads")]
mod head {
    pub mod destination;
    pub mod hop_by_hop;
    pub mod name_headers;
    pub mod origin;
    pub mod rewrite;
    pub mod summary;
}

mod state {
    pub struct ResourceLimits {
        pub target_length: usize,
    }
}

use head::destination::Origins;
use head::name_headers::remove_name_headers;
use head::origin::OwnOrigin;
use head::rewrite::normalise;
use head::summary::{DeclaredSize, HeaderSummary};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Version};

use crate::header_lines;
use crate::storage::HttpTarget;

pub fn check(input: &[u8]) {
    let target = input.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let headers = header_lines(input);
    for version in [Version::HTTP_10, Version::HTTP_11, Version::HTTP_2] {
        check_passed_on(put(headers.clone()), version, target);
    }
    let storage = HttpTarget::new("http://storage:8000", None, true).unwrap();
    for proxied in [false, true] {
        let own = OwnOrigin::of(&headers, true, proxied);
        assert!(own.authority.len() <= 259 && (proxied || own.secure));
        own.is_foreign_write(&put(headers.clone()), None);
        if let Some(origins) = Origins::new(&headers, true, proxied, &storage) {
            let mut rewritten = headers.clone();
            origins.rewrite_request(&mut rewritten);
            origins.rewrite_response(&mut rewritten);
            assert_eq!(rewritten.len(), headers.len());
        }
    }
    check_url(target, &storage);
    if let Some(storage) = str::from_utf8(target).ok().and_then(|url| HttpTarget::new(url, None, false).ok()) {
        assert!(storage.port() > 0 && HttpTarget::new(&storage.to_string(), None, false).unwrap() == storage);
    }
}

fn put(headers: HeaderMap) -> Parts {
    let mut head = Request::new(()).into_parts().0;
    (head.method, head.headers) = (Method::PUT, headers);
    head
}

fn check_passed_on(mut head: Parts, version: Version, target: &[u8]) {
    (head.version, head.uri) = (version, target.try_into().unwrap_or_default());
    let summary = HeaderSummary::of(&head.headers, &HeaderName::from_static("x-real-ip"));
    assert_eq!(DeclaredSize::new(Some(1), &head.headers, summary).hint, None);
    DeclaredSize::new(None, &head.headers, summary);
    let is_chunked = head.headers.contains_key("transfer-encoding");
    let Ok(host) = normalise(&mut head, summary, None, &state::ResourceLimits { target_length: 256 }) else { return };
    if summary.name_header {
        remove_name_headers(&mut head.headers, None);
    }
    let headers = &head.headers;
    assert!(head.uri.authority().is_none() && headers.get_all("host").iter().eq(&host));
    assert!(host.is_some() || head.version == Version::HTTP_10);
    assert!(host.is_none_or(|host| !host.to_str().unwrap().contains(['/', '\\', '@', '?', '#', '%', ',', ' '])));
    assert!(["connection", "upgrade", "keep-alive"].iter().all(|name| !headers.contains_key(*name)));
    assert_eq!(headers.contains_key("transfer-encoding"), is_chunked);
    let trailers = headers.get_all("trailer").iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    for name in headers.keys().map(AsRef::as_ref).chain(trailers.map(<[u8]>::trim_ascii)) {
        assert!(!String::from_utf8_lossy(name).replace(['_', '.'], "-").eq_ignore_ascii_case("x-bytegate-client"));
    }
}

fn check_url(url: &[u8], storage: &HttpTarget) {
    let with = |name, value: &[u8]| {
        let lines = [("host", HeaderValue::from_static("dav")), (name, HeaderValue::from_bytes(value).ok()?)];
        Some(lines.into_iter().map(|(name, value)| (HeaderName::from_static(name), value)).collect::<HeaderMap>())
    };
    let sent = |name, value: &[u8]| {
        let mut headers = with(name, value)?;
        Origins::new(&headers, true, false, storage)?.rewrite_request(&mut headers);
        Some(headers[name].as_bytes().to_vec())
    };
    let Some(headers) = with("origin", url) else { return };
    let names_us = url.to_ascii_lowercase().windows(3).any(|word| word == b"dav");
    for name in ["destination", "if"] {
        assert!(names_us || sent(name, url).unwrap() == url);
    }
    assert_eq!(sent("destination", &[b"https://dav/", url].concat()), Some([b"http://storage:8000/", url].concat()));

    if !OwnOrigin::of(&headers, true, false).is_foreign_write(&put(headers.clone()), None) {
        let origin = String::from_utf8_lossy(url).to_ascii_lowercase();
        let authority = origin.strip_prefix("https://").unwrap().rsplit('@').next().unwrap();
        assert_eq!(authority.split(':').next(), Some("dav"));
    }
}
