//! Bodies that are charged as they flow.

use super::*;

#[test]
fn no_byte_comes_out_before_it_is_charged() {
    on_paused_time(async {
        let route = Route::new(5 * MS, &[window(1 << 20)]);
        let mut account = route.admitted(None).await;
        let mut flow = Flow::new(Kind::Upload, Script::at_once(100, 10 * KIB), &account);
        while flow.next(&mut account).await.unwrap().is_some() {
            assert!(flow.passed <= route.uploaded().await[0]);
        }
        assert_eq!((flow.passed, route.uploaded().await[0]), (1000 * KIB, 1000 * KIB));
    });
}

#[test]
fn a_batch_ends_when_it_is_full_or_after_50_ms() {
    on_paused_time(async {
        let route = Route::new(Duration::ZERO, &[window(1 << 20)]);
        let mut account = route.admitted(None).await;
        let frames = [vec![(Duration::ZERO, 64 * KIB); 5], vec![(20 * MS, 1); 9]].concat();
        let mut flow = Flow::new(Kind::Upload, Script::new(frames), &account);
        let start = Instant::now();
        flow.next(&mut account).await.unwrap();
        assert_eq!((start.elapsed(), route.uploaded().await[0]), (Duration::ZERO, 256 * KIB));
        while flow.passed <= 256 * KIB {
            flow.next(&mut account).await.unwrap();
        }
        assert_eq!((start.elapsed(), route.uploaded().await[0]), (50 * MS, 320 * KIB + 2));
    });
}

#[test]
fn tiny_frames_come_out_as_one() {
    on_paused_time(async {
        let route = Route::new(Duration::ZERO, &[window(1 << 20)]);
        let mut account = route.admitted(None).await;
        let mut flow = Flow::new(Kind::Upload, Script::at_once(5000, 1), &account);
        assert_eq!(flow.next(&mut account).await.unwrap(), Some(5000));
    });
}

#[test]
fn a_batch_that_does_not_fit_is_refused_whole_and_in_every_bucket() {
    on_paused_time(async {
        let route = Route::new(MS, &[window(1 << 20), window(300 * KIB)]);
        let mut account = route.admitted(None).await;
        let mut flow = Flow::new(Kind::Upload, Script::at_once(8, 64 * KIB), &account);
        let refusal = flow.finish(&mut account).await.unwrap_err();
        assert_eq!((refusal.cause(), refusal.bucket()), (ClientFault::RateLimited.into(), Some("1")));
        assert_eq!((flow.passed, route.uploaded().await), (256 * KIB, vec![256 * KIB; 2]));
    });
}

#[test]
fn a_shadow_bucket_stops_counting_where_it_would_have_refused() {
    on_paused_time(async {
        let route = Route::new(MS, &[window(1 << 20), Limits { shadow: true, ..window(300 * KIB) }]);
        let mut account = route.admitted(None).await;
        Flow::new(Kind::Upload, Script::at_once(17, 32 * KIB), &account).finish(&mut account).await.unwrap();
        assert_eq!(route.uploaded().await, [544 * KIB, 256 * KIB]);
        assert_eq!(account.quotas().map(|quota| quota.bucket).collect::<Vec<_>>(), ["0"]);
    });
}

#[test]
fn a_paced_body_gets_one_quota_at_once_and_the_rest_at_the_pace() {
    on_paused_time(async {
        let limits = Limits { period: SECOND, algorithm: Algorithm::Gcra, paced: true, ..window(100_000) };
        let route = Route::new(Duration::ZERO, &[limits]);
        let mut account = route.admitted(Some(400_000)).await;
        let mut flow = Flow::new(Kind::Upload, Script::at_once(4, 100_000), &account);
        let start = Instant::now();
        while flow.next(&mut account).await.unwrap().is_some() {
            assert!(flow.passed <= 100_000 + start.elapsed().as_micros() as u64 / 10);
        }
        assert!((3000..3010).contains(&start.elapsed().as_millis()), "{:?}", start.elapsed());
    });
}

#[test]
fn both_bodies_can_wait_for_the_ledger_at_once() {
    on_paused_time(async {
        let route = Route::new(5 * MS, &[window(1 << 20)]);
        let mut account = route.admitted(None).await;
        account.admit_download(None, false).await.unwrap();
        let mut flows = [(Kind::Upload, 90), (Kind::Download, 70)]
            .map(|(kind, count)| Flow::new(kind, Script::at_once(count, 10 * KIB), &account));
        poll_fn(|cx| {
            let mut drain = |flow: &mut Flow| loop {
                if ready!(flow.poll_next(&mut account, cx)).unwrap().is_none() {
                    return Poll::Ready(());
                }
            };
            let [upload, download] = flows.each_mut().map(&mut drain);
            if upload.is_ready() { download } else { Poll::Pending }
        })
        .await;
        assert_eq!(route.spent().await, [(Amounts { requests: 1, upload: 900 * KIB, download: 700 * KIB }, 1)]);
    });
}

#[test]
fn only_the_short_response_to_a_write_may_exceed_the_download_quota() {
    on_paused_time(async {
        let route = Route::new(Duration::ZERO, &[window(10)]);
        for (length, is_read, passes) in [(64 * KIB, false, true), (64 * KIB + 1, false, false), (11, true, false)] {
            assert_eq!(route.admitted(Some(0)).await.admit_download(Some(length), is_read).await.is_ok(), passes);
            let mut account = route.admitted(Some(0)).await;
            account.admit_download(None, is_read).await.unwrap();
            let mut flow = Flow::new(Kind::Download, Script::at_once(1, length), &account);
            assert_eq!(flow.finish(&mut account).await.is_ok(), passes);
        }
    });
}
