//! The names of keys in Redis.

use std::ops::Range;

use compact_str::{CompactString, format_compact};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::ledger::record::CounterName;
use crate::quota::{CounterKey, Period};

/// Changes only if earlier releases could no longer read the values; see docs/formats.md.
const FORMAT_VERSION: u8 = 1;
pub(super) const CLUSTER_SLOTS: u16 = 16_384;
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

    pub(super) fn cluster_slot(&self) -> u16 {
        crc16::State::<crc16::XMODEM>::calculate(self.tag().as_bytes()) % CLUSTER_SLOTS
    }
}

pub(super) struct Namespace(String);

impl Namespace {
    pub(super) fn new(prefix: &str) -> Self {
        Self(format!("{}:{FORMAT_VERSION}:", utf8_percent_encode(prefix, ESCAPED)))
    }

    /// An owner's counters share a hash tag. A counter without an owner is tagged by its own name, or every
    /// per-resource counter would live on one server.
    pub(super) fn counter(&self, key: &CounterKey) -> Key {
        self.counter_in(key, key.period)
    }

    /// The tag is the same in every `period`.
    pub(super) fn counter_in(&self, key: &CounterKey, period: Option<Period>) -> Key {
        let period = period.map(|period| format_compact!("{period}:")).unwrap_or_default();
        let name = utf8_percent_encode(&key.bucket, ESCAPED_IN_BUCKET)
            .chain([":"])
            .chain(utf8_percent_encode(&key.scope, ESCAPED));
        if key.owner.is_empty() {
            return self.tagged(&(period + "shared:"), name);
        }
        let mut tagged = self.tagged(&period, utf8_percent_encode(&key.owner, ESCAPED));
        tagged.text.push(':');
        tagged.text.extend(name);
        tagged
    }

    /// For SCAN. It matches the counters of `bucket` in `period`, and can match others.
    pub(super) fn pattern(&self, bucket: &str, period: Period) -> String {
        let start = format!("{}{period}:", self.0);
        let literal: String =
            start.chars().flat_map(|c| r"*?[]\".contains(c).then_some('\\').into_iter().chain([c])).collect();
        format!("{literal}*[{{:]{}:*", utf8_percent_encode(bucket, ESCAPED_IN_BUCKET))
    }

    /// The reverse of [`Namespace::counter_in`].
    pub(super) fn counter_name(&self, key: &str, period: Period) -> Option<CounterName> {
        let rest = key.strip_prefix(&self.0)?.strip_prefix(format_compact!("{period}:").as_str())?;
        let (owner, name) = match rest.strip_prefix("shared:{") {
            Some(shared) => ("", shared.strip_suffix('}')?),
            None => rest.strip_prefix('{')?.split_once("}:")?,
        };
        let (bucket, scope) = name.split_once(':')?;
        let decode = |text| percent_decode_str(text).decode_utf8().ok().map(CompactString::from);
        Some(CounterName { bucket: decode(bucket)?, owner: decode(owner)?, scope: decode(scope)? })
    }

    /// The key for the tier that `client` was last seen in. It has the hash tag of the client's counters.
    pub(super) fn last_seen(&self, client: &str) -> Key {
        self.tagged("seen:", utf8_percent_encode(client, ESCAPED))
    }

    /// The version of the assignments of tiers, and the hash that holds them.
    pub(super) fn assignments(&self) -> [Key; 2] {
        ["version:", "clients:"].map(|kind| self.tagged(kind, ["tiers"]))
    }

    /// The sum of a multipart upload.
    pub(super) fn upload(&self, key: u128) -> Key {
        self.tagged("upload:", [format!("{key:032x}").as_str()])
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
        Namespace::new(prefix).counter(&CounterKey { scope: scope.into(), ..CounterKey::new(bucket, owner) })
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
                assert_eq!(Some(Slot::for_key(key.as_str())), Slot::new(key.cluster_slot()), "{key:?}");
                assert!(seen.insert(key.text.clone()), "{key:?}");
            }
        }
    }

    #[test]
    fn the_name_of_a_counter_is_read_back_from_its_key_in_a_period() {
        let (namespace, period) = (Namespace::new("p[*]"), "2026-11".parse().unwrap());
        assert_eq!(namespace.pattern("a:b", period), r"p\[\*\]:1:2026-11:*[{:]a%3Ab:*");
        for (owner, scope) in [("", ""), ("", "a:}"), ("jwt:}:é", "%7D"), ("shared:{", ":")] {
            let name = CounterName { bucket: "a:b".into(), owner: owner.into(), scope: scope.into() };
            let key = CounterKey { scope: scope.into(), ..CounterKey::new("a:b", owner) };
            let stored = namespace.counter_in(&key, Some(period));
            assert_eq!(stored.tag(), namespace.counter(&key).tag());
            assert_eq!(namespace.counter_name(stored.as_str(), period), Some(name));
            assert_eq!(namespace.counter_name(stored.as_str(), period.plus(1)), None);
        }
    }
}
