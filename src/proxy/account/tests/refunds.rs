//! What stays charged when a request has ended.

use fastrand::Rng;
use tokio::time::timeout;

use super::*;
use crate::reply::{Cause, ProxyFault, StorageFault};

#[test]
fn a_refused_request_spends_nothing_in_any_bucket_and_names_the_longest_wait() {
    on_paused_time(async {
        let route = Route::new(MS, &[window(1000), Limits { period: SECOND, ..window(100) }, window(100)]);
        route.close(passing(route.admitted(Some(60)).await, 60)).await;
        let refusal = route.account().admit(declared(Some(41))).await.unwrap_err();
        assert_eq!((refusal.cause(), refusal.bucket()), (ClientFault::RateLimited.into(), Some("2")));
        let refusal = route.account().admit(declared(Some(101))).await.unwrap_err();
        assert_eq!((refusal.cause(), refusal.bucket()), (ClientFault::TooLarge.into(), Some("1")));
        assert_eq!(route.spent().await, [(Amounts { requests: 1, upload: 60, download: 0 }, 0); 3]);
    });
}

fn passing(mut account: Account, bytes: usize) -> Account {
    account.record_passed(Kind::Upload, bytes);
    account
}

#[test]
fn a_hint_can_refuse_but_is_never_charged() {
    on_paused_time(async {
        let route = Route::new(MS, &[window(100)]);
        let hinted = |hint| DeclaredSize { hint: Some(hint), ..declared(None) };
        let _reserved = route.admitted(Some(60)).await;
        assert!(route.account().admit(hinted(41)).await.is_err());
        route.account().admit(hinted(40)).await.unwrap();
        assert_eq!(route.spent().await, [(Amounts { requests: 2, upload: 60, download: 0 }, 2)]);
    });
}

#[test]
fn a_charge_whose_reply_is_still_on_its_way_is_refunded_when_the_client_goes() {
    on_paused_time(async {
        let route = Route::new(10 * MS, &[window(100)]);
        let mut account = route.account();
        assert!(timeout(MS, account.admit(declared(Some(60)))).await.is_err());
        route.close(account).await;
        assert_eq!(route.spent().await, [(Amounts::only(Kind::Requests, 1), 0)]);
    });
}

#[test]
fn a_refund_reaches_only_the_window_that_paid() {
    on_paused_time(async {
        let route = Route::new(Duration::ZERO, &[Limits { period: SECOND, ..window(1 << 20) }]);
        let mut account = route.admitted(None).await;
        let script = Script::new([(Duration::ZERO, 500), (1100 * MS, 30)]);
        let mut flow = Flow::new(Kind::Upload, script, &account);
        flow.finish(&mut account).await.unwrap();
        route.close(passing(route.admitted(Some(700)).await, 700)).await;
        account.refund_upload(Refund::AllBytes).await;
        assert_eq!(route.uploaded().await, [700]);
    });
}

#[test]
fn a_ledger_that_fails_refuses_unless_every_bucket_is_a_shadow() {
    on_paused_time(async {
        let refusal = Route::with_room(0, MS, &[window(100)]).account().admit(declared(Some(1))).await.unwrap_err();
        assert_eq!(refusal.cause(), ProxyFault::LedgerUnavailable.into());
        Route::with_room(0, MS, &[Limits { shadow: true, ..window(100) }]).admitted(Some(1)).await;
    });
}

/// The rows of the refund table in docs/counting.md, as the proxy meets them.
#[derive(Clone, Copy, Debug)]
enum Event {
    StorageAnswers,
    ClientStalls,
    StorageFails(StorageFault),
    StorageGivesUpOnTheClient,
    StorageRejectsTheKey,
    LedgerFails,
}

impl Event {
    const ALL: [Event; 9] = [
        Event::StorageAnswers,
        Event::ClientStalls,
        Event::StorageFails(StorageFault::Unreachable),
        Event::StorageFails(StorageFault::TimedOut),
        Event::StorageFails(StorageFault::Broken),
        Event::StorageFails(StorageFault::ServerError),
        Event::StorageGivesUpOnTheClient,
        Event::StorageRejectsTheKey,
        Event::LedgerFails,
    ];

    fn status(self) -> Option<StatusCode> {
        match self {
            Event::StorageAnswers => Some(StatusCode::OK),
            Event::StorageFails(StorageFault::ServerError) => Some(StatusCode::INTERNAL_SERVER_ERROR),
            Event::StorageRejectsTheKey => Some(StatusCode::UNAUTHORIZED),
            _ => None,
        }
    }

    fn cause(self) -> Option<Cause> {
        match self {
            Event::StorageAnswers => None,
            Event::ClientStalls => Some(ClientFault::Stalled.into()),
            Event::StorageFails(fault) => Some(fault.into()),
            Event::StorageGivesUpOnTheClient => Some(Cause::Storage { fault: StorageFault::Broken, starved: true }),
            Event::StorageRejectsTheKey => Some(ClientFault::Unauthorized.into()),
            Event::LedgerFails => Some(ProxyFault::LedgerUnavailable.into()),
        }
    }
}

/// What happened to a request, as storage and the client saw it.
#[derive(Debug, Default)]
struct History {
    refused: bool,
    /// The event that the account was told of, if the request lived that long.
    event: Option<Event>,
    forwarded: u64,
    downloaded: u64,
}

impl History {
    /// The manual's table, for a bucket that counts an access key, one that refunds a 401, or any other.
    fn stays_charged(&self, access_key: bool, refunds_401: bool) -> Amounts {
        match self.event {
            _ if self.refused => Amounts::default(),
            event if access_key && !matches!(event, Some(Event::StorageAnswers)) => Amounts::default(),
            Some(Event::StorageRejectsTheKey) if refunds_401 => {
                Amounts { requests: 1, upload: 0, download: self.downloaded }
            }
            Some(Event::StorageFails(_)) => Amounts { requests: 1, upload: 0, download: self.downloaded },
            _ => Amounts { requests: 1, upload: self.forwarded, download: self.downloaded },
        }
    }
}

fn any_body(random: &mut Rng) -> (Option<u64>, Script) {
    let frame = |random: &mut Rng| {
        let largest = random.choice([10, 5000, 100_000]).unwrap();
        (random.choice([0, 0, 1, 30, 70]).unwrap() * MS, random.u64(1..=largest))
    };
    let mut script = Script::new((0..random.usize(..12)).map(|_| frame(random)));
    script.breaks_off = random.u8(..6) == 0;
    let length = script.frames.iter().map(|(_, size)| size).sum::<u64>() + u64::from(script.breaks_off);
    (random.bool().then_some(length), script)
}

/// One request as `handle` runs it. It may be dropped at any await.
async fn any_request(random: &mut Rng, account: &mut Account, history: &mut History) {
    let (length, script) = any_body(random);
    if account.admit(declared(length)).await.is_err() {
        history.refused = true;
        return;
    }
    let mut upload = Flow::new(Kind::Upload, script, account);
    // Storage may end the upload at any moment, also while a batch is being charged.
    let ends_after = random.choice([0, 2, 40, 150, 10_000, 10_000]).unwrap() * MS;
    let sent = timeout(ends_after, async {
        while let Some(size) = upload.next(account).await? {
            history.forwarded += size;
        }
        Ok::<(), Refusal>(())
    });
    if let Ok(Err(cut)) = sent.await {
        return account.refund_upload(Refund::after(Some(cut.cause()))).await;
    }
    let event = random.choice(Event::ALL).unwrap();
    // A refund is decided when the charge before it has been answered.
    poll_fn(|cx| account.poll_idle(cx)).await;
    history.event = Some(event);
    event.status().into_iter().for_each(|status| account.record_answer(status));
    account.refund_upload(Refund::after(event.cause())).await;

    let (length, script) = any_body(random);
    if account.admit_download(length, true).await.is_ok() {
        let mut download = Flow::new(Kind::Download, script, account);
        while let Ok(Some(size)) = download.next(account).await {
            history.downloaded += size;
        }
    }
    poll_fn(|cx| account.poll_close(cx)).await;
}

#[test]
fn whatever_happens_what_stays_charged_is_what_the_refund_table_says() {
    let mut events_met = std::collections::HashSet::new();
    for seed in 0..400 {
        on_paused_time(async {
            let mut random = Rng::with_seed(seed);
            let buckets: Vec<_> = (0..random.usize(1..=3)).map(|_| window(random.u64(50_000..1_000_000))).collect();
            let mut route = Route::new(random.choice([0, 3, 20]).unwrap() * MS, &buckets);
            route.unverified = random.bool();
            let mut expected = vec![(Amounts::default(), 0); buckets.len()];
            for _ in 0..4 {
                let mut account = route.account();
                let mut history = History::default();
                // The client may go away at any moment after its verdict.
                let leaves_after = if random.bool() { random.u32(21..400) } else { 100_000 } * MS;
                let _ = timeout(leaves_after, any_request(&mut random, &mut account, &mut history)).await;
                route.close(account).await;
                for (number, (amounts, _)) in expected.iter_mut().enumerate() {
                    let charged = history.stays_charged(route.unverified && number == 0, number == 1);
                    Kind::ALL.into_iter().for_each(|kind| amounts[kind] += charged[kind]);
                }
                assert_eq!(route.spent().await, expected, "seed {seed}: {history:?}");
                events_met.insert(format!("{:?} {}", history.event, history.refused));
            }
        });
    }
    assert_eq!(events_met.len(), Event::ALL.len() + 2, "every event, none, and a refusal");
}
