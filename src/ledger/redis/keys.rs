//! The names of counters in Redis.

use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::quota::CounterKey;

/// Changes only if earlier releases could no longer read the values; see docs/formats.md.
const FORMAT_VERSION: u8 = 1;
/// Braces would move the hash tag.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'{').add(b'}').add(b' ');
/// A colon ends the bucket's name.
const ESCAPED_IN_BUCKET: &AsciiSet = &ESCAPED.add(b':');

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    text: String,
    tag: Range<usize>,
}

impl Key {
    pub(super) fn as_str(&self) -> &str {
        &self.text
    }

    /// The text between the braces, which decides the shard or cluster slot. Never empty.
    pub(super) fn tag(&self) -> &str {
        &self.text[self.tag.clone()]
    }
}

pub(super) struct Namespace(String);

impl Namespace {
    pub(super) fn new(prefix: &str) -> Self {
        Self(format!("{}:{FORMAT_VERSION}:", utf8_percent_encode(prefix, ESCAPED)))
    }

    /// An owner's counters share a tag. Those of nobody are tagged by their own name, or every
    /// per-resource counter would live on one server.
    pub(super) fn counter(&self, key: &CounterKey) -> Key {
        let name = utf8_percent_encode(&key.bucket, ESCAPED_IN_BUCKET)
            .chain([":"])
            .chain(utf8_percent_encode(&key.scope, ESCAPED));
        if key.owner.is_empty() {
            return self.tagged("shared:", name);
        }
        let mut tagged = self.tagged("", utf8_percent_encode(&key.owner, ESCAPED));
        tagged.text.push(':');
        tagged.text.extend(name);
        tagged
    }

    /// Different numbers fall in different cluster slots.
    pub(super) fn probe(&self, number: u32) -> Key {
        self.tagged("probe:", [itoa::Buffer::new().format(number)])
    }

    fn tagged<'a>(&self, kind: &str, tag: impl IntoIterator<Item = &'a str>) -> Key {
        let mut text = String::with_capacity(96);
        text.extend([&self.0, kind, "{"]);
        let start = text.len();
        text.extend(tag);
        let tag = start..text.len();
        text.push('}');
        Key { text, tag }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use redis::cluster_routing::Slot;

    use super::*;

    fn key(prefix: &str, bucket: &str, owner: &str, scope: &str) -> Key {
        Namespace::new(prefix).counter(&CounterKey { bucket: bucket.into(), owner: owner.into(), scope: scope.into() })
    }

    #[test]
    fn names_are_as_documented() {
        assert_eq!(key("bytegate", "assets", "ip:192.0.2.1", "").as_str(), "bytegate:1:{ip:192.0.2.1}:assets:");
        assert_eq!(key("bytegate", "channel", "", "7").as_str(), "bytegate:1:shared:{channel:7}");
        assert_eq!(key("{p}", "a:b", "jwt:}é", "% \n").as_str(), "%7Bp%7D:1:{jwt:%7D%C3%A9}:a%3Ab:%25%20%0A");
    }

    #[test]
    fn no_text_makes_counters_collide_or_moves_the_tag() {
        let texts = ["", "a", ":", "a:", ":a", "{", "}", "{}", "}:a", "%7D", "%3A", "shared:", "{a}"];
        let mut seen = HashSet::new();
        for (bucket, owner) in texts.iter().flat_map(|bucket| texts.map(|owner| (bucket, owner))) {
            for scope in texts {
                let key = key("p{x}", bucket, owner, scope);
                assert_eq!(Slot::for_key(key.as_str()), Slot::for_key(key.tag()), "{key:?}");
                assert!(seen.insert(key.text.clone()), "{key:?}");
            }
        }
    }
}
