//! Runs one script on the server that holds its keys, at most once.
//!
//! A call is sent again only after a reply that says it did not run: `NOSCRIPT`, a redirection,
//! a missed deadline, or a key that is migrating. That is why the `redis` crate's cluster client is not used. It also
//! resends after a lost connection, which would charge twice.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, ErrorKind, RedisError, RedisResult, ServerErrorKind, Value};
use tokio::time::{Instant, timeout, timeout_at};

use super::error::Failure;
use super::node::{BreakerState, Connections, Node};
use super::reply::ScriptReply;
use super::router::Router;
use super::scripts::Call;
use crate::quota::Micros;

const MAX_REDIRECTIONS: usize = 5;
/// Long enough for a connection's task to read a reply that has already arrived.
const LAST_TURN: Duration = Duration::from_millis(5);

pub(super) struct Client {
    pub router: Arc<Router>,
    timeout: Duration,
    connections: Connections,
}

impl Client {
    pub(super) fn new(router: Arc<Router>, timeout: Duration) -> Self {
        Self { router, timeout, connections: Connections::default() }
    }

    pub(super) fn with_own_connections(&self) -> Self {
        Self::new(self.router.clone(), self.timeout)
    }

    pub(super) async fn run(&self, call: &Call<'_>) -> Result<Vec<u8>, Failure> {
        let mut asked = None;
        let result = within(self.timeout, pin!(self.follow_redirections(call, None, &mut asked))).await;
        if let (Err(failure), Some((node, seen))) = (&result, asked)
            && failure.affects_server()
        {
            node.failed(seen, call.first_key(), failure);
        }
        result
    }

    /// Runs a call whose failure, such as for a missing right, must not stop charges. It goes to `node` if one is given.
    pub(super) async fn run_aside(&self, call: &Call<'_>, node: Option<Arc<Node>>) -> Result<Vec<u8>, Failure> {
        within(self.timeout, pin!(self.follow_redirections(call, node, &mut None))).await
    }

    /// Runs `call` on `node` whatever its breaker says. A redirection counts as success if this topology follows them.
    pub(super) async fn probe(&self, node: &Arc<Node>, call: &Call<'_>) -> Result<(), Failure> {
        match within(self.timeout, pin!(self.send(node, call, false))).await {
            Err(Failure::Server(error)) if redirection(&error).is_some() && self.router.follow_cluster() => Ok(()),
            result => result.map(drop),
        }
    }

    /// Leaves the node that was asked last in `asked`, to be blamed for a timeout.
    async fn follow_redirections(
        &self,
        call: &Call<'_>,
        node: Option<Arc<Node>>,
        asked: &mut Option<(Arc<Node>, BreakerState)>,
    ) -> Result<Vec<u8>, Failure> {
        self.router.discovered().await;
        let mut node = node.or_else(|| self.router.node(call.first_key())).ok_or(Failure::Down)?;
        let mut asking = false;
        for _ in 0..=MAX_REDIRECTIONS {
            let state = node.breaker.state();
            if state.is_down() {
                return Err(Failure::Down);
            }
            *asked = Some((node.clone(), state));
            let error = match self.send(&node, call, asking).await {
                Err(Failure::Server(error)) => error,
                // The next try is redirected to where the key is now.
                Err(Failure::Migrating) if call.has_one_key() => continue,
                other => return other,
            };
            if is_cross_slot(&error) && !call.has_one_key() {
                node.note_cross_slot_refusal();
                return Err(Failure::Migrating);
            }
            let Some((host, port)) = redirection(&error).filter(|_| self.router.follow_cluster()) else {
                return Err(Failure::Server(error));
            };
            asking = error.kind() == ErrorKind::Server(ServerErrorKind::Ask);
            let moved = (!asking).then(|| call.first_key());
            node = self.router.redirected(node.endpoint.sibling(host, port), moved).ok_or(Failure::Down)?;
        }
        Err(Failure::Migrating)
    }

    /// Sends `call` with a deadline, so that a frozen server does not run it on waking after we have given up. If the
    /// server reports it late while we still wait, we misjudged its clock or this thread stalled, so it is sent again.
    async fn send(&self, node: &Arc<Node>, call: &Call<'_>, asking: bool) -> Result<Vec<u8>, Failure> {
        let mut lease = self.connections.lease(node).await.map_err(Failure::Server)?;
        let mut deadline = node.time().map(|time| time.saturating_add(self.timeout.as_micros() as Micros));
        let mut with_source = false;
        loop {
            let reply = match exchange(&mut lease.connection, call.command(with_source, deadline), asking).await {
                Ok(Value::BulkString(bytes)) => bytes,
                Ok(_) => return Err(Failure::Garbled),
                Err(error) if !with_source && error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                    with_source = true;
                    continue;
                }
                Err(error) => return Err(classify(error)),
            };
            ScriptReply::time(&reply).into_iter().for_each(|time| node.note_time(time));
            if !call.was_late(&reply) || deadline.take().is_none() {
                return Ok(reply);
            }
        }
    }
}

/// Runs `call` with a timeout. A timer that fires late means that this thread stalled, not the server, so the call gets
/// the lost time back, once and up to `limit`.
async fn within<T>(limit: Duration, mut call: impl Future<Output = Result<T, Failure>> + Unpin) -> Result<T, Failure> {
    let deadline = Instant::now() + limit;
    if let Ok(result) = timeout_at(deadline, &mut call).await {
        return result;
    }
    timeout(deadline.elapsed().min(limit).max(LAST_TURN), call).await.unwrap_or(Err(Failure::TimedOut))
}

async fn exchange(
    connection: &mut redis::aio::MultiplexedConnection,
    command: Cmd,
    asking: bool,
) -> RedisResult<Value> {
    let reply = if asking {
        // One pipeline, because ASKING holds for the next command on the connection only.
        let mut pipeline = redis::pipe();
        pipeline.cmd("ASKING").add_command(command);
        Box::pin(connection.send_packed_commands(&pipeline, 1, 1)).await?.pop().unwrap_or_default()
    } else {
        connection.send_packed_command(&command).await?
    };
    reply.extract_error()
}

fn redirection(error: &RedisError) -> Option<(&str, u16)> {
    let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}

/// Redis Enterprise replies `ERR CROSSSLOT`, so the word can be in the detail instead of the code.
fn is_cross_slot(error: &RedisError) -> bool {
    error.code() == Some("CROSSSLOT") || error.detail().is_some_and(|detail| detail.starts_with("CROSSSLOT"))
}

fn classify(error: RedisError) -> Failure {
    let detail = error.detail().unwrap_or_default();
    match error.code() {
        Some("NOTACOUNTER") => Failure::NotACounter(detail.to_owned()),
        Some("TRYAGAIN") => Failure::Migrating,
        // A key expired between the cluster's check and the script's, in a slot that is moving. Scripts
        // read every key before they write any.
        Some("ERR") if detail.contains("non local key") => Failure::Migrating,
        None if error.is_io_error() => Failure::Lost,
        _ => Failure::Server(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_that_lost_its_key_to_a_migration_did_not_run() {
        let reply = b"-ERR Script attempted to access a non local key in a cluster node\r\n";
        let error = redis::parse_redis_value(reply).unwrap().extract_error().unwrap_err();
        assert!(matches!(classify(error), Failure::Migrating));
    }
}
