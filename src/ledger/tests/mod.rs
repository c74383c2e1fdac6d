//! Ledgers on a clock that the test moves, and real Redis servers for them.

/// Runs each case in memory, on one server, and on shards.
macro_rules! on_every_ledger {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            use super::*;

            #[tokio::test]
            async fn memory() {
                $case(Rig::saving(None, Arc::new(AtomicU64::new(START)))).await;
            }

            #[tokio::test]
            async fn with_redis() {
                let server = RedisServer::start();
                $case(Rig::in_redis(&server)).await;
            }

            #[tokio::test]
            async fn with_redis_shards() {
                let server = RedisServer::start();
                $case(Rig::on(Topology::Shards((0..16).map(|db| server.url(db)).collect()), OnFailure::Deny)).await;
            }
        }
    )*};
}

mod differential;
mod in_memory;
mod model;
mod outages;
mod plans;
mod state;
mod suite;
mod together_with_redis;
mod uploads;
mod with_redis;

use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::*;
use crate::quota::{
    Algorithm, Amounts, Calendar, Counter, CounterKey, DAY, GrantChange, Kind, Limits, Micros, PeriodUnit, SECOND,
    Verdict,
};

/// 2027-01-15, 08:00 UTC.
pub(super) const START: Micros = 1_800_000_000 * SECOND;

/// A `redis-server` on a Unix socket, stopped when dropped.
pub(crate) struct RedisServer {
    process: Child,
    folder: TempDir,
}

impl RedisServer {
    pub(crate) fn start() -> Self {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        assert!(test.contains("with_redis"), "`cargo test -- --skip with_redis` must leave out {test}");
        let folder = tempfile::tempdir().unwrap();
        let process = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--unixsocket", "redis.sock"])
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is on PATH; tests/run installs it");
        let (server, start) = (Self { process, folder }, Instant::now());
        while UnixStream::connect(server.folder.path().join("redis.sock")).is_err() {
            assert!(start.elapsed() < Duration::from_secs(30), "redis-server did not start");
            std::thread::sleep(Duration::from_millis(5));
        }
        server
    }

    pub(crate) fn url(&self, database: u8) -> String {
        format!("unix://{}/redis.sock?db={database}", self.folder.path().display())
    }

    fn query<T: ::redis::FromRedisValue>(&self, words: impl ::redis::ToRedisArgs) -> T {
        let mut connection = ::redis::Client::open(self.url(0)).unwrap().get_connection().unwrap();
        ::redis::Cmd::new().arg(words).query(&mut connection).unwrap()
    }

    /// How often `command` has run, also within scripts.
    fn calls(&self, command: &str) -> usize {
        let stats: String = self.query(&["INFO", "commandstats"]);
        let rest = stats.split_once(&format!("cmdstat_{command}:calls=")).map(|(_, rest)| rest);
        rest.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

/// A memory ledger on tokio's clock, whose replies take `latency`.
pub(crate) fn on_tokio_time(max_counters: usize, latency: Duration) -> Ledger {
    let settings = LedgerSettings { max_counters, redis: None, state: None };
    Ledger { latency, ..Ledger::with_clock(&settings, None, Clock::Tokio(tokio::time::Instant::now())).unwrap() }
}

struct Rig {
    ledger: Ledger,
    time: Arc<AtomicU64>,
}

impl Rig {
    fn new(settings: &LedgerSettings) -> Self {
        let time = Arc::new(AtomicU64::new(START));
        Self { ledger: Ledger::with_clock(settings, None, Clock::Manual(time.clone())).unwrap(), time }
    }

    fn in_memory(max_counters: usize) -> Self {
        Self::new(&LedgerSettings { max_counters, redis: None, state: None })
    }

    /// As a server without Redis has it.
    fn saving(folder: Option<&std::path::Path>, time: Arc<AtomicU64>) -> Self {
        let settings = LedgerSettings { max_counters: 1 << 14, redis: None, state: folder.map(Into::into) };
        Self { ledger: Ledger::with_state(&settings, Clock::Manual(time.clone())).unwrap(), time }
    }

    fn on(topology: Topology, on_failure: OnFailure) -> Self {
        let (prefix, timeout) = ("test".to_owned(), Duration::from_secs(30));
        let redis = RedisSettings { topology, prefix, timeout, on_failure, ca_pem: None };
        Self::new(&LedgerSettings { max_counters: 1000, redis: Some(redis), state: None })
    }

    /// With no fallback that could hide a fault.
    fn in_redis(server: &RedisServer) -> Self {
        Self::on(Topology::Single(server.url(0)), OnFailure::Deny)
    }

    fn pass(&self, time: Micros) {
        self.time.fetch_add(time, Ordering::Relaxed);
    }

    fn go_to(&self, time: &str) {
        self.time.store(time.parse::<jiff::Timestamp>().unwrap().as_microsecond().cast_unsigned(), Ordering::Relaxed);
    }

    /// Lets go of every counter that may go.
    async fn sweep(&self) {
        self.ledger.make_durable().await;
        self.ledger.local.memory.sweep_all();
    }

    /// Who uploaded how much to bucket `b`, by name.
    async fn report(&self, period: &str) -> Vec<(String, u64)> {
        self.report_in_pages(period, 1000).await
    }

    async fn report_in_pages(&self, period: &str, limit: usize) -> Vec<(String, u64)> {
        let mut query = ReportQuery { bucket: "b".into(), period: period.parse().unwrap(), cursor: None, limit };
        let mut rows = Vec::new();
        loop {
            let page = self.ledger.report(&query).await.unwrap();
            assert!(page.rows.len() <= limit);
            rows.extend(page.rows.into_iter().map(|row| (row.owner.into(), row.used.upload)));
            query.cursor = page.cursor;
            if query.cursor.is_none() {
                rows.sort();
                return rows;
            }
        }
    }

    fn tiers(&self) -> Vec<(String, String)> {
        let all = self.ledger.assignments_after("", usize::MAX).into_iter();
        all.map(|(client, assignment)| (client.into(), assignment.tier.into())).collect()
    }

    async fn try_charge(&self, counters: &[&Counter], cost: Amounts) -> Result<Decision, LedgerError> {
        self.ledger
            .charge(&counters.iter().map(|counter| Charge { counter, cost, slot: true }).collect::<Vec<_>>())
            .await
    }

    async fn charge_all(&self, counters: &[&Counter], cost: Amounts) -> Decision {
        self.try_charge(counters, cost).await.unwrap()
    }

    async fn charge(&self, counter: &Counter, amount: u64) -> CounterStatus {
        self.charge_all(&[counter], bytes(amount)).await.statuses[0]
    }

    async fn peek(&self, counter: &Counter) -> CounterStatus {
        self.ledger.dry_run(&[Charge { counter, cost: bytes(0), slot: false }]).await.unwrap().statuses[0]
    }

    async fn spent(&self, counter: &Counter) -> u64 {
        let status = self.peek(counter).await;
        status.usage.level(&counter.limits, Kind::Upload, status.now)
    }

    /// Also releases the slot. Returns the bytes that went back.
    async fn refund(&self, counter: &Counter, charged: &CounterStatus, amount: u64) -> u64 {
        self.ledger.settle(&[settlement(counter, charged, bytes(amount))]).await[0].unwrap().returned.upload
    }
}

fn settlement<'a>(counter: &'a Counter, charged: &CounterStatus, refund: Amounts) -> Settlement<'a> {
    let receipts = charged.receipts(&counter.limits, refund);
    Settlement { counter, backend: charged.backend, refund, receipts, slot: charged.slot }
}

pub(super) fn bytes(amount: u64) -> Amounts {
    Amounts::only(Kind::Upload, amount)
}

pub(super) fn window(seconds: u64, bytes: u64) -> Limits {
    Limits {
        quota: Amounts { upload: Some(bytes), ..Amounts::default() },
        ..Limits::new(seconds * SECOND, Algorithm::Window)
    }
}

fn gcra(seconds: u64, bytes: u64) -> Limits {
    Limits { algorithm: Algorithm::Gcra, ..window(seconds, bytes) }
}

fn calendar(unit: PeriodUnit, zone: &str, bytes: u64) -> Limits {
    let calendar = Calendar::new(unit, jiff::tz::TimeZone::get(zone).unwrap(), 13);
    Limits { quota: window(1, bytes).quota, ..Limits::following(calendar) }
}

/// `counter` as the request that was `charged` goes on using it.
fn in_period_of(counter: &Counter, charged: &CounterStatus) -> Counter {
    Counter { key: CounterKey { period: charged.usage.period, ..counter.key.clone() }, ..*counter }
}

fn concurrent(slots: u32) -> Limits {
    Limits { max_concurrent: Some(slots), ..window(10, 100) }
}

pub(super) fn counter(owner: impl ToString, limits: Limits) -> Counter {
    Counter { key: CounterKey::new("b", owner.to_string()), limits }
}

fn wait(wait: Micros) -> Verdict {
    Verdict::NotYet { kind: Kind::Upload, wait }
}
