//! A request's path as segments: as we read it, and in the other ways that storage might.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

/// Decoded segments, none of them empty.
pub(super) type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

/// One way to read a path. Servers differ in each of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reading {
    /// `%2F` separates segments.
    pub encoded_slashes: bool,
    dots: Dots,
    /// `//` is merged first, so `..` never merely removes an empty segment.
    merge_first: bool,
}

/// Which `.` and `..` segments are resolved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Dots {
    All,
    /// Not those spelt with `%2E`.
    Literal,
    None,
}

impl Reading {
    /// The reading that routes are matched on.
    pub(super) const NORMAL: Self = Self { encoded_slashes: true, dots: Dots::All, merge_first: true };
    /// That of routes with `encoded_slash = "keep"`.
    pub(super) const KEEPING: Self = Self { encoded_slashes: false, ..Self::NORMAL };
}

/// A path that starts with `/` and holds no NUL.
pub(super) struct RawPath<'a> {
    bytes: &'a [u8],
    has_escapes: bool,
    has_encoded_slash: bool,
    pub(super) has_dot_segment: bool,
    /// It has a `;` or a `\`.
    has_separators: bool,
}

const NUL: u8 = 1;
const ESCAPE: u8 = 2;
const DOT: u8 = 4;
const SEPARATOR: u8 = 8;

/// For each byte, which of the above it is, so that one pass over a path finds them all.
const CLASSES: [u8; 256] = {
    let mut classes = [0; 256];
    classes[0] = NUL;
    classes[b'%' as usize] = ESCAPE;
    classes[b'.' as usize] = DOT;
    classes[b';' as usize] = SEPARATOR;
    classes[b'\\' as usize] = SEPARATOR;
    classes
};

impl<'a> RawPath<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Option<Self> {
        let found = bytes.iter().fold(0, |found, &byte| found | CLASSES[usize::from(byte)]);
        if bytes.first() != Some(&b'/') || found & NUL != 0 {
            return None;
        }
        let has_escapes = found & ESCAPE != 0;
        let has = |escape: &[u8]| has_escapes && bytes.windows(3).any(|window| window.eq_ignore_ascii_case(escape));
        if has(b"%00") {
            return None;
        }
        let has_encoded_slash = has(b"%2f");
        let has_dot_segment =
            found & (ESCAPE | DOT) != 0 && split(bytes, has_encoded_slash).any(|raw| dots(raw).is_some());
        Some(Self { bytes, has_escapes, has_encoded_slash, has_dot_segment, has_separators: found & SEPARATOR != 0 })
    }

    /// The first `limit` segments. Allocates only for escapes and dot segments, or beyond eight segments.
    pub(super) fn segments(&self, reading: Reading, limit: usize) -> Segments<'a> {
        let raw = split(self.bytes, reading.encoded_slashes && self.has_encoded_slash);
        if !self.has_dot_segment || reading.dots == Dots::None {
            return self.decode(raw, limit);
        }
        let mut kept = Vec::new();
        for segment in raw.filter(|segment| !(reading.merge_first && segment.is_empty())) {
            match dots(segment).filter(|&count| reading.dots == Dots::All || count == segment.len()) {
                Some(1) => {}
                Some(_) => kept.truncate(kept.len().saturating_sub(1)),
                None => kept.push(segment),
            }
        }
        self.decode(kept.into_iter(), limit)
    }

    /// Whether all servers read it alike, as they do most paths.
    pub(super) fn has_one_reading(&self) -> bool {
        !(self.has_encoded_slash || self.has_dot_segment || self.has_separators)
    }

    pub(super) fn has_encoded_slash(&self) -> bool {
        self.has_encoded_slash
    }

    /// Whether it has a `.` or `..` that is a segment only where `%2F` is a slash.
    pub(super) fn hides_dot_segment(&self) -> bool {
        let count = |at_encoded_slashes| split(self.bytes, at_encoded_slashes).filter_map(dots).count();
        self.has_encoded_slash && self.has_dot_segment && count(true) > count(false)
    }

    /// The readings that might give different segments. For most paths that is only [`Reading::NORMAL`].
    pub(super) fn readings(&self) -> impl Iterator<Item = Reading> {
        const RESOLUTIONS: [(Dots, bool); 5] =
            [(Dots::All, true), (Dots::None, true), (Dots::All, false), (Dots::Literal, true), (Dots::Literal, false)];
        let slashes = &[true, false][..if self.has_encoded_slash { 2 } else { 1 }];
        let resolutions = &RESOLUTIONS[..if self.has_dot_segment { RESOLUTIONS.len() } else { 1 }];
        slashes.iter().flat_map(move |&encoded_slashes| {
            resolutions.iter().map(move |&(dots, merge_first)| Reading { encoded_slashes, dots, merge_first })
        })
    }

    /// The path as servers see it that drop `;` parameters, take `\` for `/`, or do both. Most paths have neither.
    pub(super) fn respellings(&self) -> Vec<Vec<u8>> {
        if !self.has_separators {
            return Vec::new();
        }
        let (bare, slashed) = (without_parameters(self.bytes), with_forward_slashes(self.bytes));
        let mut respellings = vec![with_forward_slashes(&bare), without_parameters(&slashed), bare, slashed];
        respellings.retain(|respelt| respelt != self.bytes);
        respellings.sort_unstable();
        respellings.dedup();
        respellings
    }

    fn decode(&self, raw: impl Iterator<Item = &'a [u8]>, limit: usize) -> Segments<'a> {
        let decode = |segment| if self.has_escapes { percent_decode(segment).into() } else { Cow::Borrowed(segment) };
        raw.filter(|segment| !segment.is_empty()).take(limit).map(decode).collect()
    }
}

fn without_parameters(path: &[u8]) -> Vec<u8> {
    let names = path.split(|&byte| byte == b'/').filter_map(|segment| segment.split(|&byte| byte == b';').next());
    names.collect::<Vec<_>>().join(&b'/')
}

fn with_forward_slashes(path: &[u8]) -> Vec<u8> {
    path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
}

/// What lies between the slashes, empty pieces included.
fn split(path: &[u8], at_encoded_slashes: bool) -> impl Iterator<Item = &[u8]> {
    let mut rest = path.get(1..);
    std::iter::from_fn(move || {
        let text = rest?;
        let separator = (0..text.len()).find_map(|at| match text[at..] {
            [b'/', ..] => Some((at, 1)),
            [b'%', b'2', b'f' | b'F', ..] if at_encoded_slashes => Some((at, 3)),
            _ => None,
        });
        rest = separator.map(|(at, length)| &text[at + length..]);
        Some(separator.map_or(text, |(at, _)| &text[..at]))
    })
}

/// 1 for `.` and 2 for `..`, however they are spelt.
fn dots(raw: &[u8]) -> Option<usize> {
    fn after_dot(text: &[u8]) -> Option<&[u8]> {
        match text {
            [b'.', rest @ ..] | [b'%', b'2', b'e' | b'E', rest @ ..] => Some(rest),
            _ => None,
        }
    }
    match after_dot(raw)? {
        [] => Some(1),
        rest => after_dot(rest)?.is_empty().then_some(2),
    }
}
