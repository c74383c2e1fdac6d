//! Asking Sentinel or a cluster which servers are primaries.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use redis::{ErrorKind, RedisConnectionInfo, RedisResult, Value, from_redis_value_ref};

use super::endpoint::Endpoint;
use super::error::Failure;
use super::node::{Connections, Node};

/// A primary and, in a cluster, one run of its slots.
pub(super) struct Primary {
    pub endpoint: Endpoint,
    pub slots: Option<RangeInclusive<u16>>,
}

/// A server that can be asked, and how to log in to the primaries it names.
#[derive(Clone)]
struct Source {
    node: Arc<Node>,
    template: Endpoint,
}

pub(super) struct Discovery {
    /// What Sentinel calls the primary; `None` for a cluster.
    master: Option<String>,
    configured: Vec<Source>,
    /// The source that answered last. Keeping to it avoids flapping between sources that disagree.
    current: usize,
    connections: Connections,
}

impl Discovery {
    pub(super) fn cluster(seeds: Vec<Endpoint>) -> Self {
        let sources = seeds.into_iter().map(|seed| Source { node: Node::new(seed.clone()), template: seed });
        Self { master: None, configured: sources.collect(), current: 0, connections: Connections::default() }
    }

    /// The login and database in a URL are the primary's. A sentinel is offered its own login if the
    /// URL has one, or else the primary's and then none.
    pub(super) fn sentinel(urls: &[String], endpoints: Vec<Endpoint>, master: &str) -> Self {
        let mut configured = Vec::new();
        for (url, template) in urls.iter().zip(endpoints) {
            let logins = match sentinel_login(url) {
                Some(own) => vec![own],
                None if template.login.password().is_none() => vec![RedisConnectionInfo::default()],
                None => vec![template.login.clone().set_db(0), RedisConnectionInfo::default()],
            };
            for login in logins {
                let mut endpoint = template.clone();
                endpoint.login = login;
                configured.push(Source { node: Node::new(endpoint), template: template.clone() });
            }
        }
        Self { master: Some(master.to_owned()), configured, current: 0, connections: Connections::default() }
    }

    /// Moves on to another source, in case this one is cut off from the rest and out of date.
    pub(super) fn doubt_source(&mut self) {
        self.current += 1;
    }

    /// Asks one source after another. In a cluster the `known` primaries are sources too.
    pub(super) async fn primaries(&mut self, known: &[Arc<Node>], timeout: Duration) -> Result<Vec<Primary>, Failure> {
        let mut sources = self.configured.clone();
        if self.master.is_none() {
            let reachable = known.iter().filter(|node| !node.breaker.state().is_down());
            sources.extend(reachable.map(|node| Source { node: node.clone(), template: node.endpoint.clone() }));
        }
        let mut first_failure = None;
        for _ in 0..sources.len() {
            let source = &sources[self.current % sources.len()];
            let failure = match tokio::time::timeout(timeout, self.ask(source)).await {
                Ok(Ok(primaries)) => return Ok(primaries),
                Ok(Err(error)) => Failure::Server(error),
                Err(_) => Failure::TimedOut,
            };
            first_failure.get_or_insert(failure);
            self.connections = Connections::default();
            self.doubt_source();
        }
        Err(first_failure.unwrap_or(Failure::Down))
    }

    async fn ask(&self, source: &Source) -> RedisResult<Vec<Primary>> {
        let mut lease = self.connections.lease(&source.node).await?;
        let connection = &mut lease.connection;
        let Some(master) = &self.master else {
            let runs: Vec<Vec<Value>> = redis::cmd("CLUSTER").arg("SLOTS").query_async(connection).await?;
            let primaries: Vec<_> = runs.iter().filter_map(|run| slot_run(run, &source.template)).collect();
            if primaries.is_empty() {
                return Err((ErrorKind::Client, "the cluster has no slots assigned").into());
            }
            return Ok(primaries);
        };
        let address: Option<(String, u16)> =
            redis::cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(master).query_async(connection).await?;
        let (host, port) = address.ok_or((ErrorKind::Client, "Sentinel knows no such master", master.clone()))?;
        Ok(vec![Primary { endpoint: source.template.sibling(&host, port), slots: None }])
    }
}

fn sentinel_login(url: &str) -> Option<RedisConnectionInfo> {
    let url = redis::parse_redis_url(url)?;
    let parameter = |name| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value);
    let login = RedisConnectionInfo::default().set_password(parameter("sentinel_password")?);
    Some(parameter("sentinel_username").into_iter().fold(login, RedisConnectionInfo::set_username))
}

/// One item of `CLUSTER SLOTS`: first slot, last slot, the primary, then replicas.
fn slot_run(run: &[Value], asked: &Endpoint) -> Option<Primary> {
    let [first, last, Value::Array(primary), ..] = run else { return None };
    let [host, port, ..] = primary.as_slice() else { return None };
    let host: Option<String> = from_redis_value_ref(host).ok()?;
    let number = |value| from_redis_value_ref::<u16>(value).ok();
    let endpoint = asked.sibling(&host.unwrap_or_default(), number(port)?);
    Some(Primary { endpoint, slots: Some(number(first)?..=number(last)?) })
}
