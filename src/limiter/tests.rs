use super::*;
use crate::ledger::tests::RedisServer;

const HOUR: Duration = Duration::from_secs(3600);

async fn left(limiter: &Limiter, bucket: &Bucket) -> (Option<u64>, Option<u64>) {
    let decision = limiter.check(bucket, "a", Cost::new(0, 0)).await.unwrap();
    (decision.requests_left, decision.bytes_left)
}

#[tokio::test]
async fn charges_checks_refunds_and_resets_in_memory_and_with_redis() {
    let server = RedisServer::start();
    let strict = |redis: Redis| Limiter::builder().redis(redis.timeout(HOUR).on_failure(OnFailure::Deny));
    let shards = Redis::shards([server.url(1), server.url(2)]).prefix("other");
    for builder in [Limiter::builder(), strict(Redis::server(server.url(0))), strict(shards)] {
        let (limiter, bucket) = (builder.build().unwrap(), Bucket::new("b", HOUR).requests(3).bytes(100));
        let charged = limiter.charge(&bucket, "a", Cost::upload(60)).await.unwrap();
        let kept = limiter.charge(&bucket, "a", Cost::upload(10)).await.unwrap();
        let checked = limiter.check(&bucket, "a", Cost::upload(30)).await.unwrap();
        let refused = limiter.charge(&bucket, "a", Cost::upload(31)).await.unwrap();
        assert_eq!([charged.outcome, kept.outcome, checked.outcome], [Outcome::Admitted; 3]);
        assert!(matches!(refused.outcome, Outcome::RetryAfter(wait) if wait > HOUR / 2 && wait <= HOUR));
        assert_eq!(limiter.charge(&bucket, "a", Cost::upload(101)).await.unwrap().outcome, Outcome::TooLarge);

        for spent_nothing in [checked, refused] {
            limiter.refund(spent_nothing, Cost::upload(30)).await;
        }
        assert_eq!(left(&limiter, &bucket).await, (Some(1), Some(30)));
        limiter.refund(charged, Cost::new(0, 1000)).await;
        assert_eq!(left(&limiter, &bucket).await, (Some(1), Some(90)));
        limiter.reset(&bucket, "a").await.unwrap();
        assert_eq!(left(&limiter, &bucket).await, (Some(3), Some(100)));
    }
}

#[tokio::test]
async fn failures_name_their_cause_also_with_redis() {
    let limiter = Limiter::builder().max_counters(1).build().unwrap();
    let one = Bucket::new("b", HOUR).requests(1);
    let long_name = "x".repeat(1025);
    for (bucket, client, word) in [
        (Bucket::new("", HOUR), "a", "name"),
        (Bucket::new("b", Duration::ZERO), "a", "interval"),
        (Bucket::new("b", Duration::MAX), "a", "interval"),
        (one.clone().bytes(0), "a", "limit"),
        (one.clone().bytes(u64::MAX), "a", "limit"),
        (one.clone(), &long_name, "1024"),
    ] {
        let error = limiter.charge(&bucket, client, Cost::upload(1)).await.unwrap_err();
        assert!(error.to_string().contains(word), "{error}");
    }
    assert!(limiter.charge(&one, "a", Cost::upload(1)).await.is_ok());
    assert_eq!(limiter.charge(&one, "b", Cost::upload(1)).await.unwrap_err(), Error::Full);

    let no_urls: [&str; 0] = [];
    for (redis, word) in [
        (Redis::server("localhost"), "URL"),
        (Redis::sentinel(no_urls, "m"), "empty"),
        (Redis::cluster(["redis://127.0.0.1/2"]), "database 0"),
        (Redis::server("rediss://127.0.0.1").ca_pem("no PEM"), "certificate"),
    ] {
        let error = Limiter::builder().redis(redis).build().unwrap_err();
        assert!(error.to_string().contains(word), "{error}");
    }

    let gone = RedisServer::start().url(0);
    let denying = Limiter::builder().redis(Redis::server(gone).on_failure(OnFailure::Deny)).build().unwrap();
    assert_eq!(denying.charge(&one, "a", Cost::upload(1)).await.unwrap_err(), Error::Unavailable);
}

#[test]
fn building_outside_a_runtime_is_an_error() {
    assert!(Limiter::builder().build().unwrap_err().to_string().contains("Tokio runtime"));
}
