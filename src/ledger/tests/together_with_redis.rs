//! Charges that are ready together share a call to Redis, and nothing else.

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;

/// One that has found out what its servers are, so that it groups keys as widely as it ever will.
async fn surveyed(rig: Rig) -> Rig {
    rig.ledger.peek(&["x", "y"].map(|owner| counter(owner, window(10, 100)))).await.unwrap();
    rig
}

fn ask(rig: &Rig, counters: &[&Counter], amount: u64) -> MaybeReady<Result<Decision, LedgerError>> {
    let charges = counters.iter().map(|counter| Charge { counter, cost: bytes(amount), slot: true });
    rig.ledger.charge(&charges.collect::<Vec<_>>())
}

/// Whether each charge was admitted, and how many calls they took.
async fn together(
    server: &RedisServer,
    charges: impl IntoIterator<Item = MaybeReady<Result<Decision, LedgerError>>>,
) -> (Vec<Option<bool>>, usize) {
    let before = server.calls("evalsha");
    let tasks = join_all(charges.into_iter().map(tokio::spawn)).await;
    let admitted = tasks.into_iter().map(|task| Some(task.unwrap().ok()?.admitted)).collect();
    (admitted, server.calls("evalsha") - before)
}

#[tokio::test]
async fn a_call_takes_up_to_64_clients() {
    let server = RedisServer::start();
    let rig = surveyed(Rig::in_redis(&server)).await;
    let limits = [window(10, 200), gcra(10, 300), Limits { max_concurrent: Some(9), ..window(10, 400) }];
    let counters: Vec<_> = (0..65).map(|owner| counter(owner, limits[owner % 3])).collect();
    for (clients, calls) in [(64, 1), (65, 2)] {
        let charges = counters.iter().zip(1..=clients).map(|(counter, amount)| ask(&rig, &[counter], amount));
        assert_eq!(together(&server, charges).await, (vec![Some(true); clients as usize], calls));
    }
    for (counter, amount) in counters.iter().zip(1..) {
        assert_eq!(rig.spent(counter).await, if amount == 65 { amount } else { 2 * amount });
    }
}

#[tokio::test]
async fn each_charge_is_all_or_nothing_and_sees_those_before_it() {
    let server = RedisServer::start();
    let rig = surveyed(Rig::in_redis(&server)).await;
    for (index, limits) in [window(10, 100), gcra(10, 100)].into_iter().enumerate() {
        let [a, b] = ["a", "b"].map(|owner| counter(format!("{owner}{index}"), limits));
        let charges = [(&[&a][..], 60), (&[&b, &a], 50), (&[&b], 70), (&[&a, &b], 30), (&[&b], 1)];
        let (admitted, calls) = together(&server, charges.map(|(to, amount)| ask(&rig, to, amount))).await;
        assert_eq!((admitted, calls), ([true, false, true, true, false].map(Some).to_vec(), 1));
        assert_eq!([rig.spent(&a).await, rig.spent(&b).await], [90, 100]);
        assert!(server.query::<i64>(("TTL", format!("test:1:{{a{index}}}:b:"))) > 0);
    }
}

#[tokio::test]
async fn a_foreign_value_fails_only_its_own_charge() {
    let server = RedisServer::start();
    let rig = surveyed(Rig::in_redis(&server)).await;
    let [broken, sound] = ["a", "b"].map(|owner| counter(owner, window(10, 100)));
    server.query::<()>(("LPUSH", "test:1:{a}:b:", "text"));
    let charges = [ask(&rig, &[&sound], 1), ask(&rig, &[&broken], 2), ask(&rig, &[&sound], 4)];
    assert_eq!(together(&server, charges).await, (vec![Some(true), None, Some(true)], 1));
    assert_eq!((rig.spent(&sound).await, rig.ledger.health().redis_down), (5, 0));
}

#[tokio::test]
async fn a_wrong_guess_of_the_period_repeats_only_its_own_charge() {
    let server = RedisServer::start();
    let rig = surveyed(Rig::in_redis(&server)).await;
    let (daily, mut shadow) = (counter("a", calendar(PeriodUnit::Day, "UTC", 100)), counter("b", window(10, 100)));
    // A shadow refuses nothing, so only the wrong guess keeps the first try from spending on `other`.
    (shadow.limits, shadow.limits.shadow) = (daily.limits, true);
    let other = counter("c", window(10, 100));
    let charges = [ask(&rig, &[&daily], 1), ask(&rig, &[&other, &shadow], 2), ask(&rig, &[&other], 4)];
    rig.pass(DAY);
    assert_eq!(together(&server, charges).await, (vec![Some(true); 3], 2));
    assert_eq!([rig.spent(&daily).await, rig.spent(&shadow).await, rig.spent(&other).await], [1, 2, 6]);
    assert_eq!(server.query::<usize>("DBSIZE"), 3);
}

#[tokio::test]
async fn tiers_and_slots_of_the_previous_period_stay_with_their_own_charge() {
    let server = RedisServer::start();
    let rig = surveyed(Rig::in_redis(&server)).await;
    let limits = Limits { max_concurrent: Some(1), ..calendar(PeriodUnit::Day, "UTC", 100) };
    let (busy, free) = (counter("jwt:a", limits), counter("jwt:b", concurrent(1)));
    rig.go_to("2027-01-15T23:59:59Z");
    rig.charge(&busy, 1).await;
    rig.pass(2 * SECOND);
    let charges = [(&busy, "pro"), (&free, "free")].map(|(counter, tier)| {
        let note = rig.ledger.note_tier(&counter.key.owner, Some(tier));
        rig.ledger.decide(&[Charge { counter, cost: bytes(1), slot: true }], Mode::Spend, note)
    });
    assert_eq!(together(&server, charges).await, (vec![Some(false), Some(true)], 1));
    for (client, tier) in [("jwt:a", "pro"), ("jwt:b", "free")] {
        assert_eq!(Rig::in_redis(&server).ledger.last_seen(client).await.as_deref(), Some(tier));
    }
}

#[tokio::test]
async fn each_shard_gets_a_call_for_its_own_clients() {
    let server = RedisServer::start();
    let rig = Rig::on(Topology::Shards(vec![server.url(0), server.url(1)]), OnFailure::Deny);
    let rig = surveyed(rig).await;
    let counters: Vec<_> = (0..40).map(|owner| counter(owner, window(10, 100))).collect();
    let charges = counters.iter().map(|counter| ask(&rig, &[counter], 7));
    assert_eq!(together(&server, charges).await, (vec![Some(true); 40], 2));
    for counter in &counters {
        assert_eq!(rig.spent(counter).await, 7);
    }
}

#[tokio::test]
async fn a_caller_that_leaves_before_the_call_spends_nothing_and_holds_up_nobody() {
    let server = RedisServer::start();
    let (rig, counter) = (surveyed(Rig::in_redis(&server)).await, counter("a", window(10, 100)));
    let [mut first, mut second] = [1, 2].map(|amount| ask(&rig, &[&counter], amount));
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    drop(first);
    assert!(second.await.unwrap().admitted);
    assert_eq!(rig.spent(&counter).await, 2);
}

#[tokio::test]
async fn the_fallback_goes_on_from_the_last_charge_of_a_call_whoever_hears_first() {
    let server = RedisServer::start();
    let rig = surveyed(Rig::on(Topology::Single(server.url(0)), OnFailure::Local)).await;
    let counter = counter("a", window(10, 100));
    let [mut first, mut second] = [10, 20].map(|amount| ask(&rig, &[&counter], amount));
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    assert!(second.await.unwrap().admitted && first.await.unwrap().admitted);
    drop(server);
    let decisions = join_all([71, 70].map(|amount| ask(&rig, &[&counter], amount))).await;
    assert_eq!(decisions.into_iter().map(|it| it.unwrap().admitted).collect::<Vec<_>>(), [false, true]);
}

#[test]
fn a_runtime_that_is_idle_holds_up_no_other() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", window(10, 100)));
    let [idle, busy] = [(); 2].map(|()| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());
    assert!(idle.block_on(async { ask(&rig, &[&counter], 1).now_or_never() }).is_none());
    let charge = async { tokio::time::timeout(Duration::from_secs(20), rig.charge(&counter, 2)).await };
    assert_eq!(busy.block_on(charge).unwrap().usage.meters.upload.used, 2);
}

#[test]
fn threads_that_share_a_ledger_get_exactly_the_quota() {
    let server = RedisServer::start();
    let (rig, counter) = (Rig::in_redis(&server), counter("a", window(10, 1000)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    // One thread at a time runs the runtime's tasks, while the others fill the queue.
    let admitted = || {
        let round = |_| runtime.block_on(join_all((0..10).map(|_| ask(&rig, &[&counter], 1))));
        (0..40).flat_map(round).filter(|decision| decision.as_ref().unwrap().admitted).count()
    };
    let counts = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(admitted)).map(|it| it.join().unwrap()));
    assert_eq!(counts.iter().sum::<usize>(), 1000);
}
