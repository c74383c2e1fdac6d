//! A page of a report: SCAN on one primary after another, on connections that carry no charges.

use std::hash::Hasher;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{RedisResult, Value};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;
use tokio::time::{Instant, timeout};

use super::Redis;
use super::node::{Grouping, Node};
use super::reply::spent_in_value;
use crate::ledger::record::CounterName;
use crate::ledger::report::{decode_cursor, encode_cursor};
use crate::ledger::{PlanError, ReportPage, ReportQuery, ReportRow};
use crate::quota::Amounts;

/// Keys that one SCAN looks at, which holds Redis up for about a millisecond.
const SCAN_COUNT: usize = 1000;
/// After this long a page ends with what it has.
const PAGE_TIME: Duration = Duration::from_secs(2);
const PAGE_TIMEOUT: Duration = Duration::from_secs(8);
const RECENT_KEYS: usize = 32;

#[derive(Default, Serialize, Deserialize)]
struct Position {
    /// A hash of the server's address, since the next page may be asked of another instance.
    server: u64,
    scan: u64,
    /// Hashes of the last keys reported. SCAN repeats those if Redis's table has just shrunk, or if it is asked
    /// again because a page had room for only some of its keys.
    recent: Vec<u64>,
}

fn hash(text: &[u8]) -> u64 {
    let mut hasher = SipHasher13::new();
    hasher.write(text);
    hasher.finish()
}

fn server_id(node: &Node) -> u64 {
    hash(node.breaker.name().as_bytes())
}

impl Redis {
    pub(in crate::ledger) async fn report(&self, query: &ReportQuery) -> Result<ReportPage, PlanError> {
        let unknown =
            || PlanError::Redis("its primaries are not known; a cluster needs the right +cluster|slots".into());
        let mut nodes = self.client.router.all_primaries().await.ok_or_else(unknown)?;
        nodes.sort_by_key(|node| server_id(node));
        let start = Position { server: server_id(&nodes[0]), ..Position::default() };
        let mut position = query.cursor.as_deref().map_or(Ok(start), decode_cursor)?;
        let index =
            nodes.iter().position(|node| server_id(node) == position.server).ok_or(PlanError::ServersChanged)?;

        let (mut rows, end) = (Vec::new(), Instant::now() + PAGE_TIME);
        for node in &nodes[index..] {
            if position.server != server_id(node) {
                position = Position { server: server_id(node), ..Position::default() };
            }
            let scanned = timeout(PAGE_TIMEOUT, self.scan_server(node, query, &mut position, &mut rows, end)).await;
            let scanned = scanned.map_err(|_| PlanError::Redis(format!("{} does not answer", node.breaker.name())))?;
            if !scanned.map_err(|error| explain(node, &error))? {
                return Ok(ReportPage { rows, cursor: Some(encode_cursor(&position)) });
            }
        }
        Ok(ReportPage { rows, cursor: None })
    }

    /// Adds to `rows` until the page is full or it is `end`. Returns whether the server has no more.
    async fn scan_server(
        &self,
        node: &Arc<Node>,
        query: &ReportQuery,
        position: &mut Position,
        rows: &mut Vec<ReportRow>,
        end: Instant,
    ) -> RedisResult<bool> {
        let open = node.endpoint.connect().await?;
        let mut connection = open.connection();
        let pattern = self.shared.namespace.pattern(&query.bucket, query.period);
        let mut count = SCAN_COUNT;
        while rows.len() < query.limit && Instant::now() < end {
            let mut scan = redis::cmd("SCAN");
            scan.arg(position.scan).arg("MATCH").arg(&pattern).arg("COUNT").arg(count);
            let (next, keys): (u64, Vec<Vec<u8>>) = scan.query_async(&mut connection).await?;
            // Keys already reported count too. If the cursor stays on this reply, all its keys must fit in `recent`, or
            // some would be reported twice.
            let is_short = keys.len() <= RECENT_KEYS / 2;
            let unseen = keys.into_iter().filter(|key| !position.recent.contains(&hash(key)));
            let mut found: Vec<_> = unseen.filter_map(|key| Some((self.name_in_report(&key, query)?, key))).collect();

            // `count` is only a hint, so the reply may not fit the page. The rest of a short reply is left for the next
            // page; a long reply is requested again with a lower count.
            let room = query.limit - rows.len();
            if found.len() > room && !is_short && count > 1 {
                count = (count * room / found.len() / 2).max(1);
                continue;
            }
            let takes_all = found.len() <= room || !is_short;
            found.truncate(if takes_all { found.len() } else { room });
            position.recent.extend(found.iter().map(|(_, key)| hash(key)));
            position.recent.drain(..position.recent.len().saturating_sub(RECENT_KEYS));
            rows.extend(self.read_counters(node, &mut connection, found).await?);
            if takes_all {
                position.scan = next;
                count = (2 * count).min(SCAN_COUNT);
                if next == 0 {
                    return Ok(true);
                }
            } else {
                return Ok(false);
            }
        }
        Ok(false)
    }

    fn name_in_report(&self, key: &[u8], query: &ReportQuery) -> Option<CounterName> {
        let name = self.shared.namespace.counter_name(str::from_utf8(key).ok()?, query.period);
        name.filter(|name| name.bucket == query.bucket)
    }

    async fn read_counters(
        &self,
        node: &Node,
        connection: &mut MultiplexedConnection,
        found: Vec<(CounterName, Vec<u8>)>,
    ) -> RedisResult<Vec<ReportRow>> {
        if found.is_empty() {
            return Ok(Vec::new());
        }
        // Not MGET, which a cluster refuses across slots.
        let mut gets = redis::pipe();
        found.iter().for_each(|(_, key)| _ = gets.cmd("GET").arg(key.as_slice()));
        let values = connection.send_packed_commands(&gets, 0, found.len()).await?;
        let now = self.time_of(Some(node));
        let mut rows = Vec::with_capacity(found.len());
        for ((CounterName { owner, scope, .. }, _), value) in found.into_iter().zip(values) {
            let used = match value.extract_error() {
                Ok(Value::BulkString(value)) => spent_in_value(&value, now),
                Err(error) if error.code() != Some("WRONGTYPE") => return Err(error),
                _ => None,
            };
            rows.extend(used.filter(|&used| used != Amounts::default()).map(|used| ReportRow { owner, scope, used }));
        }
        Ok(rows)
    }
}

fn explain(node: &Node, error: &redis::RedisError) -> PlanError {
    let advice = match error.code() {
        Some("MOVED" | "ASK") => return PlanError::ServersChanged,
        Some("NOPERM") => "; a report needs the right +scan",
        _ if node.grouping() != Grouping::Any && !node.breaker.state().is_down() => {
            "; if it is twemproxy, it cannot list keys: run the report on an instance that has its servers as shards"
        }
        _ => "",
    };
    PlanError::Redis(format!("{}: {error}{advice}", node.breaker.name()))
}
