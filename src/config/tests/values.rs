use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::read;
use crate::config::text::{self, TextError, VariableError, expand};
use crate::config::units::{format_size, parse_address, parse_duration, parse_size};
use crate::ledger::{OnFailure, Topology};
use crate::reply::{Dialect, Origins};
use crate::storage::Target;

fn decode(bytes: &[u8]) -> Result<String, TextError> {
    text::read(bytes)
}

#[test]
fn sizes_are_exact() {
    let cases = [
        ("30MB", 30_000_000),
        ("30mb", 30_000_000),
        (" 1.5 GiB ", 1_610_612_736),
        ("4.1MB", 4_100_000),
        ("0.1KiB", 102),
        ("512", 512),
        ("100 bytes", 100),
        ("1 Byte", 1),
        ("2 Gigabytes", 2_000_000_000),
        ("1 mebibyte", 1 << 20),
        ("1 KiBytes", 1024),
        ("3 MByte", 3_000_000),
        ("9007199254740991", (1 << 53) - 1),
        ("99999999999999999999999999999999999999999EB", u64::MAX),
    ];
    for (text, bytes) in cases {
        assert_eq!(parse_size(text), Some(bytes), "{text}");
    }
    for wrong in
        ["", "MB", ".", "-1MB", "1.2.3MB", "1,000", "1 000", "30MB/s", "30 megs", "3 megabits", "3 ébytes", "1e3"]
    {
        assert_eq!(parse_size(wrong), None, "{wrong}");
    }
}

#[test]
fn durations() {
    for (text, millis) in [("30", 30_000), ("0.25", 250), ("500ms", 500), ("2m", 120_000), ("1h 30m", 5_400_000)] {
        assert_eq!(parse_duration(text), Some(Duration::from_millis(millis)), "{text}");
    }
    let spellings = [("1D", 86_400), ("1H", 3600), ("1 Hour", 3600), ("1H30M", 5400), ("2MIN", 120), ("1.5h", 5400)];
    let mixed = [("1M30S", 90), ("1D 30M", 88_200), ("1 day, 2 hours", 93_600)];
    let iso = [("PT1H", 3600), ("PT2M", 120), ("P1DT12H", 129_600), ("P1W", 604_800), ("pt90s", 90)];
    for (text, seconds) in spellings.into_iter().chain(mixed).chain(iso) {
        assert_eq!(parse_duration(text), Some(Duration::from_secs(seconds)), "{text}");
    }
    for wrong in
        ["", "-1", "2M", "1M 2H", "1,5h", "P1M", "P1Y", "P", "PT", "1:30", "soon", "18446744073709551615s 1000000000ns"]
    {
        assert_eq!(parse_duration(wrong), None, "{wrong}");
    }
}

#[test]
fn addresses() {
    let cases = [
        ("8080", "127.0.0.1:8080"),
        (":8080", "0.0.0.0:8080"),
        ("*:80", "0.0.0.0:80"),
        ("LocalHost:1", "127.0.0.1:1"),
        ("http://10.0.0.1:8080/", "10.0.0.1:8080"),
        ("[::]:8080", "[::]:8080"),
    ];
    for (text, address) in cases {
        assert_eq!(parse_address(text), address.parse().ok(), "{text}");
    }
    for wrong in ["", ":", "65536", "0.0.0.0", "::1", "::8080", "localhost", "files:80", "https://127.0.0.1:443"] {
        assert_eq!(parse_address(wrong), None, "{wrong}");
    }
}

#[test]
fn variables() {
    let expand =
        |text| expand(text, |name| [("A", "${B}"), ("E", "")].iter().find(|v| v.0 == name).map(|v| v.1.into()));
    assert_eq!(expand("$x ${A}${E}${A:-no}").unwrap(), "$x ${B}${B}");
    assert_eq!(expand("${E:-a}${B:-http://b:1}${B:-}").unwrap(), "ahttp://b:1");
    assert_eq!(expand("$${A}").unwrap(), "${A}");
    assert_eq!(expand("${B}"), Err(VariableError::Unset("B".into())));
    assert_eq!(expand("${A"), Err(VariableError::Malformed));
}

#[test]
fn text_in_another_encoding_is_refused_at_its_line() {
    assert!(matches!(decode(b"a\n# caf\xe9\n"), Err(TextError::Encoding { line: 2 })));
    assert!(matches!(decode(b"\xff\xfe\0\0a\0\0\0"), Err(TextError::Encoding { line: 1 })));
    assert!(matches!(decode(b"\xff\xfe\n\0a"), Err(TextError::Encoding { line: 2 })));
}

#[test]
fn settings_reach_their_modules() {
    let config = read(
        "listen = 'localhost:${SEVEN}'
         workers = '${SEVEN}'
         dialect = 'ietf'
         zero_copy = false
         cors = { origins = ['HTTPS://App.example:443/', 'http://[::1]:8080'], max_age = '1h' }
         endpoints = { rate_limits = '/limits/', me = false }
         timeouts = { header = 1, body_idle = 2, connect = 3, response = 4.5, linger = 5, drain = 0 }
         limits = { head_size = '8KiB', connections = 1_000, http2_streams = 0x10, ledger_entries = 1e3 }
         redis = { sentinel = { nodes = ['redis://a'], master = 'm' }, on_failure = 'deny' }
         admin.api_key = '${SECRET}'
         routes = [{ path = '/a', buckets = [], dialect = 's3', storage.directory = 'a' }, { path = '/b', buckets = [] }]",
    )
    .unwrap();
    assert_eq!((config.listen.to_string().as_str(), config.workers), ("127.0.0.1:7", 7));
    let proxy = &config.proxy;
    assert!(!proxy.zero_copy);
    let cors = proxy.cors.as_ref().unwrap();
    assert!(
        matches!(&cors.origins, Origins::Listed(listed) if listed == &["https://app.example", "http://[::1]:8080"])
    );
    assert_eq!((proxy.endpoints.rate_limits.as_deref(), proxy.endpoints.me.as_deref()), (Some("/limits"), None));
    let t = proxy.timeouts;
    let timeouts = [t.header, t.idle, t.body_idle, t.connect, t.response, t.linger, t.drain, cors.max_age];
    assert_eq!(timeouts.map(|timeout| timeout.as_secs_f64()), [1.0, 1.0, 2.0, 3.0, 4.5, 5.0, 0.0, 3600.0]);
    assert_eq!((proxy.limits.head_size, proxy.limits.connections, proxy.limits.http2_streams), (8192, 1000, 16));
    let routes: Vec<_> = proxy.routes.iter().map(|route| (route.dialect, route.storage.clone())).collect();
    let directory = |path: &str| Target::Directory(path.into());
    assert_eq!(routes, [(Dialect::S3, directory("/etc/gate/a")), (Dialect::Ietf, directory("/etc/gate/data"))]);
    let redis = config.ledger.redis.as_ref().unwrap();
    assert_eq!(redis.topology, Topology::Sentinel { nodes: vec!["redis://a".into()], master: "m".into() });
    assert_eq!(
        (redis.prefix.as_str(), redis.timeout.as_millis(), redis.on_failure),
        ("bytegate", 250, OnFailure::Deny)
    );
    assert_eq!(config.ledger.max_counters, 1000);
    assert_eq!(config.admin.unwrap().api_key.as_deref(), Some(super::SECRET));
}

#[test]
fn the_sample_upload_takes_a_metered_put_route() {
    let sample =
        |routes| read(&format!("buckets.b = {{ reset_after = 1 }}\nroutes = [{routes}]")).unwrap().sample_upload_path();
    assert_eq!(sample("{ path = '/*', buckets = 'b' }").unwrap(), "/files/hello.txt");
    assert_eq!(sample("{ path = '/a b/{c}/{d}', buckets = 'b' }").unwrap(), "/a%20b/files/hello.txt");
    assert_eq!(sample("{ methods = 'POST', path = '/*', buckets = 'b' }, { path = '/*', buckets = [] }"), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_size_reads_back_as_it_is_shown(number in 0..8000_u64, unit in proptest::sample::select(&[1, 1000, 1 << 20, 1 << 40][..])) {
        prop_assert_eq!(parse_size(&format_size(number * unit)), Some(number * unit));
    }

    #[test]
    fn decimal_fractions_lose_no_byte(bytes in 0..1_u64 << 53) {
        prop_assert_eq!(parse_size(&format!("{}.{:09} GB", bytes / 1_000_000_000, bytes % 1_000_000_000)), Some(bytes));
    }

    #[test]
    fn every_encoding_reads_as_the_same_text(text in "[#a\n][a-z\né€😀]{0,20}", mark in "\u{feff}?", newline in "\n|\r\n|\r") {
        let saved = mark + &text.replace('\n', &newline);
        let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [saved.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            prop_assert_eq!(&decode(&bytes).unwrap(), &text);
        }
    }

    #[test]
    fn a_damaged_file_loads_or_names_a_line(at in 0..1900_usize, cut in 0..12_usize, junk in r#"[\[\]{}"'=.,#$*é0\n-]{0,3}"#) {
        let mut text = crate::config::DEFAULTS.to_owned();
        text.replace_range(at..at + cut, &junk);
        match read(&text) {
            Ok(config) => prop_assert!(config.describe().contains("Routes")),
            Err(error) => prop_assert!(error.line.is_some_and(|line| line <= text.lines().count()), "{}", error),
        }
    }
}
