//! A script's reply is read only if it is whole, into numbers that the arithmetic is safe for, and a counter's
//! key gives back its name.
#![allow(dead_code, reason = "these files also serve the calls to Redis")]

#[path = "../../../src/ledger/redis/assignments_reply.rs"]
mod assignments_reply;
#[path = "../../../src/ledger/charge.rs"]
mod charge;
#[path = "../../../src/ledger/redis/keys.rs"]
mod keys;
#[path = "../../../src/ledger/redis/reply.rs"]
mod reply;

// These stand in for modules that would bring the Redis client along.
mod error {
    pub enum Failure {
        OtherPeriod(u64),
        NotACounter(String),
        Garbled,
    }
}

mod tiers {
    pub struct Assignment {
        pub tier: compact_str::CompactString,
        pub until: u64,
    }
}

mod record {
    use compact_str::CompactString;

    #[derive(Debug, PartialEq)]
    pub struct CounterName {
        pub bucket: CompactString,
        pub owner: CompactString,
        pub scope: CompactString,
    }
}

#[cfg(test)]
mod redis {
    pub(super) mod keys {
        pub(in crate::ledger) use crate::ledger::keys::Namespace;
    }
}

mod scripts {
    use super::keys::Key;

    pub(super) struct ChargePart {
        pub key: Key,
        pub is_counter: bool,
    }

    impl ChargePart {
        pub(super) fn previous_period(key: Key) -> Self {
            Self { key, is_counter: false }
        }
    }
}

use keys::Namespace;
use record::CounterName;
use reply::{ScriptReply, charge_results, spent_in_value};
use scripts::ChargePart;

use crate::quota::{Algorithm, Amounts, Counter, CounterKey, Kind, Limits, MAX_AMOUNT, SECOND};

pub fn check(input: &[u8]) {
    check_keys(&String::from_utf8_lossy(input));
    if let Some(spent) = spent_in_value(input, 0) {
        assert!(Kind::ALL.iter().all(|&kind| spent[kind] <= 2 * MAX_AMOUNT));
    }
    if let Some(read) = assignments_reply::Reply::read(input, SECOND) {
        assert!(assignments_reply::Reply::read(&input[..input.len() - 1], SECOND).is_none());
        let mut assigned = read.assignments.iter().filter_map(|(_, assignment)| assignment.as_ref());
        assert!(assigned.all(|it| !it.tier.is_empty() && it.until <= MAX_AMOUNT + SECOND));
    }
    assert!(ScriptReply::time(input).is_none_or(|now| now <= MAX_AMOUNT));

    let parts = [ChargePart { key: Namespace::new("p").probe(0), is_counter: true }];
    let charges = |reply: &[u8]| charge_results(reply, &[&parts, &parts]);
    if let Some(results) = charges(input) {
        assert!(charges(&input[..input.len() - 1]).is_none() && charges(&[input, &[6]].concat()).is_none());
        results.iter().flatten().for_each(check_counters);
    }
    // Few inputs have just the length of a counter, so each is also brought to those lengths.
    for length in [input.len(), 80, 112, 176, 208] {
        let mut reply = input.to_vec();
        reply.resize(length, 0);
        if let Ok(read) = ScriptReply::unpack(&reply, 1) {
            assert!(ScriptReply::unpack(&reply[..length - 1], 1).is_err());
            check_counters(&read);
        }
    }
}

fn check_counters(reply: &ScriptReply) {
    assert_eq!(reply.counters.len(), 1);
    let (stored, now) = (reply.counters[0], reply.now);
    for meter in Kind::ALL.map(|kind| stored.usage.meters[kind]) {
        assert!(meter.used <= 2 * MAX_AMOUNT && meter.since.max(meter.began).max(meter.drained) <= MAX_AMOUNT);
    }
    for algorithm in [Algorithm::Window, Algorithm::Gcra] {
        let limits = Limits { quota: Amounts::from_fn(|_| Some(1000)), ..Limits::new(60 * SECOND, algorithm) };
        let (usage, _) = stored.under(&Counter { key: CounterKey::new("b", "o"), limits }, now);
        usage.check(&limits, Amounts::from_fn(|_| 1), true, now);
        usage.expires_at(&limits, now);
    }
}

fn check_keys(text: &str) {
    let (namespace, period) = (Namespace::new("p"), "2026-11".parse().unwrap());
    namespace.counter_name(&format!("p:1:2026-11:{text}"), period);

    let mut pieces = text.splitn(3, ',');
    let [bucket, owner, scope] = [(); 3].map(|()| pieces.next().unwrap_or_default());
    let key =
        namespace.counter(&CounterKey { scope: scope.into(), period: Some(period), ..CounterKey::new(bucket, owner) });
    let name = CounterName { bucket: bucket.into(), owner: owner.into(), scope: scope.into() };
    assert_eq!(namespace.counter_name(key.as_str(), period), Some(name));
    // Redis takes what stands between the first braces.
    assert!(!key.tag().is_empty() && key.as_str().split(['{', '}']).nth(1) == Some(key.tag()));
}
