//! The fuzz targets' checks, on seeded input made of their tokens and on inputs that once failed.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

#[path = "fuzz/checks/config_values.rs"]
mod config_values;
#[path = "fuzz/checks/credentials.rs"]
mod credentials;
#[path = "fuzz/checks/file_name.rs"]
mod file_name;
#[path = "fuzz/checks/forwarded.rs"]
mod forwarded;
#[path = "fuzz/checks/http1.rs"]
mod http1;
#[path = "fuzz/checks/jwt.rs"]
mod jwt;
#[path = "fuzz/checks/names.rs"]
mod names;
#[path = "fuzz/checks/object.rs"]
mod object;
#[path = "fuzz/checks/path.rs"]
mod path;
#[path = "fuzz/checks/proxy_header.rs"]
mod proxy_header;
#[path = "fuzz/checks/range.rs"]
mod range;
#[path = "fuzz/checks/response.rs"]
mod response;
#[path = "fuzz/checks/s3.rs"]
mod s3;
#[path = "fuzz/checks/store.rs"]
mod store;
#[path = "fuzz/checks/reply.rs"]
mod upload_reply;
#[path = "fuzz/checks/websocket.rs"]
mod websocket;
#[path = "fuzz/checks/xml.rs"]
mod xml;

// The included files name these modules in their paths.
#[path = "fuzz/checks/redis.rs"]
mod ledger;
#[path = "fuzz/checks/head.rs"]
mod proxy;
#[path = "fuzz/checks/http2.rs"]
mod server;
#[path = "fuzz/checks/stand_ins.rs"]
mod stand_ins;

use stand_ins::*;

/// `dictionary` is in libFuzzer's format: a quoted token on each line, with `\xHH` escapes.
fn explore(check: fn(&[u8]), dictionary: &str) {
    let unescape = |line: &str| -> Vec<u8> {
        percent_encoding::percent_decode_str(&line.trim_matches('"').replace('%', "%25").replace("\\x", "%")).collect()
    };
    let piece =
        prop_oneof![9 => select(dictionary.lines().map(unescape).collect::<Vec<_>>()), 1 => vec(any::<u8>(), 1)];
    let config = Config { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&vec(piece, 0..12), |pieces| {
        check(&pieces.concat());
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn findings() {
    // humantime panics when a sum is exactly 2^64 seconds.
    config_values::check(b"18446744073709551615s 1000000000ns");
}

#[test]
fn config_values() {
    explore(config_values::check, include_str!("fuzz/tokens/config_values"));
}

#[test]
fn credentials() {
    explore(credentials::check, include_str!("fuzz/tokens/credentials"));
}

#[test]
fn file_names() {
    explore(file_name::check, include_str!("fuzz/tokens/file_name"));
}

#[test]
fn forwarded_addresses() {
    explore(forwarded::check, include_str!("fuzz/tokens/forwarded"));
}

#[test]
fn pieces_of_objects() {
    explore(object::check, include_str!("fuzz/tokens/object"));
}

#[test]
fn paths() {
    explore(path::check, include_str!("fuzz/tokens/path"));
}

#[test]
fn proxy_headers() {
    explore(proxy_header::check, include_str!("fuzz/tokens/proxy_header"));
}

#[test]
fn websocket_frames() {
    explore(websocket::check, include_str!("fuzz/tokens/websocket"));
}

#[test]
fn ranges() {
    explore(range::check, include_str!("fuzz/tokens/range"));
}

#[test]
fn replies() {
    explore(upload_reply::check, include_str!("fuzz/tokens/reply"));
}

#[test]
fn bucket_replies() {
    explore(xml::check, include_str!("fuzz/tokens/xml"));
}

#[test]
fn storage_responses() {
    explore(response::check, include_str!("fuzz/tokens/response"));
}

#[test]
fn s3_credentials() {
    explore(s3::check, include_str!("fuzz/tokens/s3"));
}

#[test]
fn request_heads() {
    explore(proxy::check, include_str!("fuzz/tokens/head"));
}

#[test]
fn http1_request_lines() {
    explore(http1::check, include_str!("fuzz/tokens/http1"));
}

#[test]
fn http2_frames() {
    explore(server::check, include_str!("fuzz/tokens/http2"));
}

#[test]
fn claims_and_keys() {
    explore(jwt::check, include_str!("fuzz/tokens/jwt"));
}

#[test]
fn periods_and_networks() {
    explore(names::check, include_str!("fuzz/tokens/names"));
}

#[test]
fn redis_replies_and_keys() {
    explore(ledger::check, include_str!("fuzz/tokens/redis"));
}

#[test]
fn requests_to_the_store() {
    explore(store::check, include_str!("fuzz/tokens/store"));
}
