//! Request paths, route patterns and hosts.

#[path = "../../../src/policy/path.rs"]
mod parser;
#[path = "../../../src/policy/pattern.rs"]
mod pattern;

use parser::{RawPath, Reading};
use pattern::{HostPattern, PathPattern, host_name};

pub fn check(input: &[u8]) {
    let rooted = [b"/", input].concat();
    check_request(&rooted);
    let Ok(text) = str::from_utf8(&rooted) else { return };
    if let Ok(pattern) = text.parse() {
        check_pattern(&pattern);
    }
    let host = &text[1..];
    assert!(host_name(host).len() <= 254);
    if let Ok(pattern) = host.parse::<HostPattern>() {
        let as_sent = format!("{}:8080", pattern.to_string().replace('*', "sub"));
        assert!(host_name(&as_sent).ends_with(pattern.key.as_bytes()), "a host does not match its own pattern");
    }
}

/// The normal reading is what decoding the whole path and then resolving it gives. The one that keeps
/// encoded slashes splits the path first.
fn check_request(raw: &[u8]) {
    let decoded: Vec<u8> = percent_encoding::percent_decode(raw).collect();
    let path = RawPath::new(raw);
    assert_eq!(path.is_none(), decoded.contains(&0));
    let Some(path) = path else { return };
    assert_eq!(path.segments(Reading::NORMAL, usize::MAX)[..], resolve(pieces(&decoded))[..]);
    let kept: Vec<Vec<u8>> = pieces(raw).map(|piece| percent_encoding::percent_decode(piece).collect()).collect();
    assert_eq!(path.segments(Reading::KEEPING, usize::MAX)[..], resolve(kept.iter().map(Vec::as_slice))[..]);
    let mut joined = kept.iter().filter(|segment| segment.contains(&b'/')).peekable();
    assert_eq!(path.has_encoded_slash(), joined.peek().is_some());
    let hidden = joined.flat_map(|segment| pieces(segment)).any(|piece| matches!(piece, b"." | b".."));
    assert_eq!(path.hides_dot_segment(), hidden);
    assert!(path.respellings().iter().all(|respelt| respelt.len() <= raw.len() && RawPath::new(respelt).is_some()));
    assert!(!path.has_one_reading() || (path.readings().count(), path.respellings().len()) == (1, 0));
    for reading in path.readings() {
        let segments = path.segments(reading, 3);
        assert!(segments.len() <= 3 && segments.iter().all(|segment| !segment.is_empty()));
    }
}

fn pieces(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
}

fn resolve<'a>(segments: impl Iterator<Item = &'a [u8]>) -> Vec<&'a [u8]> {
    let mut resolved = Vec::new();
    for segment in segments {
        match segment {
            b"" | b"." => {}
            b".." => _ = resolved.pop(),
            _ => resolved.push(segment),
        }
    }
    resolved
}

/// Some request matches every pattern that is accepted.
fn check_pattern(pattern: &PathPattern) {
    let sample = pattern.sample("x", "x");
    let reading = if pattern.has_encoded_slash() { Reading::KEEPING } else { Reading::NORMAL };
    let path = RawPath::new(sample.as_bytes()).unwrap();
    let segments = path.segments(reading, usize::MAX);
    assert!(pattern.matches(&segments) && !path.hides_dot_segment(), "{sample}");
    let (wanted, text) = (pattern.segments.len(), pattern.as_str());
    assert!(segments.len() == wanted || (pattern.open_ended && segments.len() > wanted), "{text}");
    for (wanted, given) in pattern.segments.iter().zip(&segments) {
        assert_eq!(wanted.literal.as_deref().unwrap_or(b"x"), &given[..], "{text}");
    }
}
