//! What only the Redis ledger has: a stored format, leases, a breaker and a fallback.

use super::*;
use crate::quota::MAX_AMOUNT;

const KEY: &str = "test:1:{a}:b:";

/// A value as docs/formats.md describes it.
fn stored(keep_until: Micros, used: [u64; 3], since: Micros) -> Vec<u8> {
    let used = used.map(|used| used as f64 - MAX_AMOUNT as f64);
    let numbers = [keep_until as f64].into_iter().chain(used).chain([since as f64; 3]);
    [1].into_iter().chain(numbers.flat_map(f64::to_le_bytes)).collect()
}

#[tokio::test]
async fn the_stored_format_is_as_documented() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", concurrent(1)));
    let decision = rig.charge_all(&[&counter], Amounts { requests: 1, upload: 70, download: 3 }).await;
    let mut expected = stored(START + 10 * SECOND, [1, 70, 3], START);
    expected.extend(decision.statuses[0].slot.unwrap().0.get().to_le_bytes());
    expected.extend(((START + 12 * SECOND) as f64).to_le_bytes());
    assert_eq!(server.query::<Vec<String>>(&["KEYS", "*"]), [KEY]);
    assert_eq!(server.query::<Vec<u8>>(&["GET", KEY]), expected);

    server.query::<()>(("SET", KEY, stored(START + SECOND, [0, 99, 0], START - 9 * SECOND)));
    assert_eq!(rig.charge(&counter, 2).await.verdict, wait(SECOND));
}

#[tokio::test]
async fn the_sections_are_as_documented_and_unknown_ones_are_kept() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", gcra(10, 100)));
    let numbers =
        |bytes: &[u8]| bytes.as_chunks().0.iter().map(|it| -f64::from_le_bytes(*it) as u64).collect::<Vec<_>>();
    rig.charge(&counter, 50).await;
    server.query::<()>(("APPEND", KEY, [-99.0, -1.0, -7.0, -8.0].map(f64::to_le_bytes).as_flattened()));
    rig.pass(2 * SECOND);
    rig.charge(&counter, 10).await;

    let (mut rest, mut sections) = (&numbers(&server.query::<Vec<u8>>(&["GET", KEY])[57..])[..], Vec::new());
    while let [section_type, records, after @ ..] = rest {
        let (body, after) = after.split_at(2 * *records as usize);
        sections.push((*section_type, body.to_vec()));
        rest = after;
    }
    sections.sort();
    let now = START + 2 * SECOND;
    let refill = vec![0, 100, 0, now, START, now, 0, 0, 0, 10 * SECOND, now, 0];
    assert_eq!(sections, [(1, refill), (3, vec![0, 50, 20, 10]), (99, vec![7, 8])]);
}

#[tokio::test]
async fn a_gcra_counter_without_sections_keeps_its_amount_and_gets_cautious_refunds() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", gcra(10, 100)));
    let first = rig.charge(&counter, 50).await;
    rig.pass(4 * SECOND);
    // As an instance that knows only format 1 leaves it after charging 80.
    server.query::<()>(("SET", KEY, stored(START + 13 * SECOND, [0, 130, 0], START)));
    assert_eq!(rig.spent(&counter).await, 90);
    assert_eq!(rig.refund(&counter, &first, 45).await, 5);
    assert!(rig.charge(&counter, 15).await.verdict.admits());
    assert_eq!(rig.refund(&counter, &first, 5).await, 0);
    assert_eq!(rig.spent(&counter).await, 100);
}

#[tokio::test]
async fn a_slot_lapses_unless_its_holder_renews_it() {
    let server = RedisServer::start();
    let (alive, killed, counter) = (Rig::in_redis(&server), Rig::in_redis(&server), counter("a", concurrent(2)));
    let held = alive.charge(&counter, 1).await;
    killed.charge(&counter, 1).await;
    for in_flight in [2, 1, 1] {
        alive.pass(9 * SECOND);
        alive.ledger.redis.as_ref().unwrap().renew_slots().await;
        assert_eq!(alive.peek(&counter).await.usage.in_flight, in_flight);
    }
    alive.refund(&counter, &held, 0).await;
    alive.ledger.redis.as_ref().unwrap().renew_slots().await;
    assert_eq!(server.query::<usize>("DBSIZE"), 0);
}

#[tokio::test]
async fn a_refusal_is_repeated_without_redis_for_under_100_ms() {
    let server = RedisServer::start();
    let (rig, other, counter) = (Rig::in_redis(&server), Rig::in_redis(&server), counter("a", window(10, 100)));
    rig.charge(&counter, 90).await;
    for elapsed in 0..50 {
        assert_eq!(rig.charge(&counter, 11).await.verdict, wait(10 * SECOND - elapsed * 1000));
        rig.pass(1000);
    }
    assert_eq!(server.calls("get"), 2);
    other.ledger.reset(std::slice::from_ref(&counter)).await.unwrap();
    rig.pass(49_000);
    assert!(rig.charge(&counter, 11).await.verdict.admits());
}

#[tokio::test]
async fn a_foreign_value_fails_only_its_own_counter() {
    let server = RedisServer::start();
    let (rig, [broken, sound]) = (Rig::in_redis(&server), ["a", "b"].map(|owner| counter(owner, gcra(10, 100))));
    let mut not_a_number = stored(START + SECOND, [0; 3], START);
    not_a_number[17..25].copy_from_slice(&f64::NAN.to_le_bytes());
    let with_section = |numbers: &[f64]| {
        [stored(START + SECOND, [0; 3], START), numbers.iter().flat_map(|it| it.to_le_bytes()).collect()].concat()
    };
    let no_period = [&[-1.0, -5.0][..], &[0.0; 10]].concat();
    let sections =
        [&[-1.0, -9.0][..], &[f64::NAN, -1.0, 0.0, 0.0], &[-1.0, -1.0, 0.0, 0.0], &no_period].map(with_section);
    let strings = [b"text".to_vec(), vec![2; 57], not_a_number].into_iter().chain(sections);
    for (command, value) in strings.map(|value| ("SET", value)).chain([("LPUSH", vec![1])]) {
        server.query::<()>((command, KEY, value));
        let before: Vec<u8> = server.query(&["DUMP", KEY]);
        assert_eq!(rig.try_charge(&[&sound, &broken], bytes(1)).await, Err(LedgerError::Unavailable));
        assert_eq!(server.query::<Vec<u8>>(&["DUMP", KEY]), before);
        assert_eq!((rig.spent(&sound).await, rig.ledger.health().redis_down), (0, 0));
        rig.ledger.reset(std::slice::from_ref(&broken)).await.unwrap();
        assert_eq!(rig.spent(&broken).await, 0);
    }
}

#[tokio::test]
async fn the_local_fallback_goes_on_from_what_redis_last_said() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::on(Topology::Single(server.url(0)), OnFailure::Local), counter("a", window(10, 100)));
    Rig::in_redis(&server).charge(&counter, 50).await;
    let in_redis = rig.charge(&counter, 20).await;
    drop(server);
    rig.pass(SECOND);
    assert_eq!(rig.charge(&counter, 31).await.verdict, wait(9 * SECOND));
    let local = rig.charge(&counter, 30).await;
    assert!(
        matches!((in_redis.backend, local.backend), (Backend::Redis, Backend::Fallback(_))) && local.verdict.admits()
    );
    let settled = rig.ledger.settle(&[in_redis, local].map(|it| settlement(&counter, &it, bytes(20)))).await;
    assert_eq!((settled[0], settled[1].unwrap().returned.upload), (None, 20));
    assert_eq!(rig.ledger.health(), Health { counters: 1, redis_down: 1, redis_backends: 1, ..Health::default() });
}

#[tokio::test]
async fn a_charge_that_fails_on_one_shard_is_taken_back_from_the_other() {
    let (up, down) = (RedisServer::start(), RedisServer::start().url(0));
    let rig = Rig::on(Topology::Shards(vec![up.url(0), down]), OnFailure::Deny);
    let (mut reachable, mut lost) = (Vec::new(), Vec::new());
    for counter in (0..40).map(|owner| counter(owner, concurrent(1))) {
        if rig.try_charge(&[&counter], bytes(101)).await.is_ok() { reachable.push(counter) } else { lost.push(counter) }
    }
    assert_eq!(rig.try_charge(&[&reachable[0], &lost[0]], bytes(1)).await, Err(LedgerError::Unavailable));
    assert_eq!(up.query::<usize>("DBSIZE"), 0);
    assert_eq!(rig.ledger.health(), Health { counters: 0, redis_down: 1, redis_backends: 2, ..Health::default() });

    lost[0].limits.shadow = true;
    let decision = rig.charge_all(&[&reachable[0], &lost[0]], bytes(1)).await;
    assert!(decision.admitted);
    assert_eq!((decision.statuses[0].backend, decision.statuses[1].backend), (Backend::Redis, Backend::Unrecorded));
}

#[tokio::test]
async fn a_stall_of_this_thread_is_no_outage() {
    let server = RedisServer::start();
    let (topology, timeout) = (Topology::Single(server.url(0)), Duration::from_secs(2));
    let redis = RedisSettings { topology, prefix: "test".into(), timeout, on_failure: OnFailure::Deny, ca_pem: None };
    let (rig, counter) =
        (Rig::new(&LedgerSettings { max_counters: 1, redis: Some(redis), state: None }), counter("a", gcra(9, 9)));
    let mut answer = rig.ledger.charge(&[Charge { counter: &counter, cost: bytes(1), slot: false }]);
    assert!(futures_util::FutureExt::now_or_never(&mut answer).is_none());
    // The call and its timer start in a task of their own.
    tokio::task::yield_now().await;
    std::thread::sleep(2 * timeout);
    // So that the reply cannot overtake the timer.
    server.query::<()>(&["CLIENT", "PAUSE", "50"]);
    assert!(answer.await.unwrap().admitted);
    assert_eq!((rig.spent(&counter).await, rig.ledger.health().redis_down), (1, 0));
}

#[tokio::test]
async fn a_refused_dry_run_is_repeated_too() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", window(10, 100)));
    rig.charge(&counter, 90).await;
    for _ in 0..20 {
        let decision = rig.ledger.dry_run(&[Charge { counter: &counter, cost: bytes(11), slot: false }]).await;
        assert_eq!(decision.unwrap().statuses[0].verdict, wait(10 * SECOND));
    }
    assert_eq!(server.calls("get"), 2);
}

#[tokio::test]
async fn the_local_fallback_counts_slots_held_in_redis() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::on(Topology::Single(server.url(0)), OnFailure::Local), counter("a", concurrent(1)));
    let held = rig.charge(&counter, 1).await;
    drop(server);
    assert_eq!(rig.charge(&counter, 1).await.verdict, Verdict::Busy);
    rig.ledger.settle(&[settlement(&counter, &held, bytes(0))]).await;
    assert!(rig.charge(&counter, 1).await.verdict.admits());
}

#[tokio::test]
async fn a_settlement_under_an_old_period_only_subtracts_from_the_local_fallback() {
    let server = RedisServer::start();
    let rig = Rig::on(Topology::Single(server.url(0)), OnFailure::Local);
    let (old, new) = (counter("a", window(1, 100)), counter("a", window(3600, 100)));
    let begun = rig.charge(&old, 10).await;
    rig.charge(&new, 80).await;
    rig.refund(&old, &begun, 5).await;
    drop(server);
    rig.pass(2 * SECOND);
    assert_eq!(rig.spent(&new).await, 85);
}

#[tokio::test]
async fn the_neighbours_of_a_foreign_value_are_still_charged_in_redis() {
    let server = RedisServer::start();
    let rig = Rig::on(Topology::Single(server.url(0)), OnFailure::Allow);
    let [broken, sound] = ["a", "b"].map(|owner| counter(owner, window(10, 100)));
    server.query::<()>(("SET", KEY, "text"));
    for admitted in [true, false] {
        let decision = rig.charge_all(&[&broken, &sound], bytes(60)).await;
        let backends = [0, 1].map(|index| decision.statuses[index].backend);
        assert_eq!((decision.admitted, backends), (admitted, [Backend::Unrecorded, Backend::Redis]));
    }
}

#[tokio::test]
async fn a_window_keeps_its_ttl_until_its_end_moves() {
    let server = RedisServer::start();
    let rig = Rig::in_redis(&server);
    let seconds_left_after = async |seconds| {
        rig.charge(&counter("a", window(seconds, 100)), 1).await;
        // Less the margin for a test's clock.
        server.query::<u64>(&["TTL", KEY]) - 3600
    };
    assert!((900..=1000).contains(&seconds_left_after(1000).await));
    rig.pass(500 * SECOND);
    assert!((900..=1000).contains(&seconds_left_after(1000).await));
    assert!((4400..=4500).contains(&seconds_left_after(5000).await));
    assert_eq!(server.query::<Vec<u8>>(&["GET", KEY]), stored(START + 5000 * SECOND, [0, 3, 0], START));
}

#[tokio::test]
async fn a_window_takes_no_damaged_head_for_a_counter() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", window(10, 100)));
    let sound = stored(START + SECOND, [0, 1, 0], START);
    let with_number = |(at, number): (usize, f64)| [&sound[..at], &number.to_le_bytes(), &sound[at + 8..]].concat();
    let numbers = (9..57).step_by(8).flat_map(|at| [f64::NAN, 1e17, -1e17].map(|number| (at, number)));
    for value in numbers.map(with_number).chain([[&[2], &sound[1..]].concat(), Vec::new()]) {
        server.query::<()>(("SET", KEY, &value));
        assert_eq!(rig.try_charge(&[&counter], bytes(1)).await, Err(LedgerError::Unavailable), "{value:?}");
        assert_eq!(rig.ledger.health().redis_down, 0);
    }
}

#[tokio::test]
async fn a_period_is_kept_for_its_history_and_for_a_day_after_a_later_charge() {
    let server = RedisServer::start();
    let rig = Rig::in_redis(&server);
    let kept_until = |owner| {
        let value: Vec<u8> = server.query(("GET", format!("test:1:2027-01-15:{{{owner}}}:b:")));
        f64::from_le_bytes(*value[1..].first_chunk().unwrap()) as Micros
    };
    // Only the first is a plain window.
    let daily = calendar(PeriodUnit::Day, "UTC", 100);
    for (owner, max_concurrent) in [("a", None), ("b", Some(9))] {
        rig.time.store(START, Ordering::Relaxed);
        let counter = counter(owner, Limits { max_concurrent, ..daily });
        let charged = rig.charge(&counter, 1).await;
        let history_ends = daily.calendar.unwrap().bounds(charged.usage.period.unwrap()).kept_until;
        assert_eq!(kept_until(owner), history_ends);
        rig.time.store(history_ends - 1, Ordering::Relaxed);
        rig.charge(&in_period_of(&counter, &charged), 1).await;
        assert_eq!(kept_until(owner), history_ends - 1 + DAY);
    }
}
