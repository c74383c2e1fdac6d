//! Finds out what is at an address: a server or a proxy, which keys it keeps together, and whether it evicts.
//!
//! A survey uses connections of its own, because twemproxy closes the connection on a command that it does not know.

use std::collections::HashSet;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, RedisResult, Value, from_redis_value};

use super::endpoint::Endpoint;
use super::keys::Namespace;
use super::node::Grouping;

const SCRIPT: &str = include_str!("lua/survey.lua");
/// A proxy over two servers that ignores tags keeps all samples together by a chance of 2^-32.
const SAMPLE_TAGS: usize = 16;
const SAMPLES_PER_TAG: usize = 3;
const WARNINGS_REMEMBERED: usize = 4096;

/// What one server says about itself. `None` where it may not be asked.
#[derive(Debug, Default, PartialEq)]
struct Facts {
    run_id: Option<String>,
    policy: Option<String>,
    is_cluster_node: Option<bool>,
    may_info: bool,
    may_config: bool,
}

impl Facts {
    fn note(&mut self, name: &str, value: &str) {
        // The values are logged and kept, so they are limited to 64 printable characters.
        let word = || value.chars().take_while(char::is_ascii_graphic).take(64).collect();
        match name {
            "run_id" => self.run_id = Some(word()),
            "maxmemory_policy" | "maxmemory-policy" => self.policy = Some(word()),
            "cluster_enabled" => self.is_cluster_node = Some(value == "1"),
            "may_info" => self.may_info = true,
            "may_config" => self.may_config = true,
            _ => {}
        }
    }

    fn read(&mut self, info: &str) {
        for (name, value) in info.lines().filter_map(|line| line.split_once(':')) {
            self.note(name, value);
        }
    }

    fn from_reply(reply: Value) -> RedisResult<Self> {
        let mut facts = Self::default();
        facts.read(&from_redis_value::<String>(reply.extract_error()?)?);
        Ok(facts)
    }

    /// The policy, if it evicts. `maxmemory` is ignored: hosted servers hide it, and a limit is often set later.
    fn evicting_policy(&self) -> Option<&str> {
        self.policy.as_deref().filter(|&policy| policy != "noeviction")
    }

    /// For servers that do not let a script see `INFO`.
    async fn ask_for_policy(&mut self, connection: &mut MultiplexedConnection) {
        if self.policy.is_none() && self.may_info {
            self.read(&redis::cmd("INFO").arg("memory").query_async::<String>(connection).await.unwrap_or_default());
        }
        if self.policy.is_none() && self.may_config {
            let settings = redis::cmd("CONFIG").arg("GET").arg("maxmemory-policy").query_async(connection).await;
            let settings: Vec<(String, String)> = settings.unwrap_or_default();
            for (name, value) in settings {
                self.note(&name, &value);
            }
        }
    }
}

pub(super) struct Findings {
    pub grouping: Grouping,
    /// It sent a key to another node of a cluster.
    pub redirects: bool,
}

pub(super) struct Surveyor {
    /// Names of keys that are never written, in runs that share a tag.
    samples: Vec<String>,
    /// Each warning that was given, with the address or the id of its server.
    warned: Mutex<HashSet<(&'static str, String)>>,
}

impl Surveyor {
    pub(super) fn new(namespace: &Namespace) -> Self {
        // The names are random, because twemproxy's default hash keeps similar names on one server.
        let mut random = fastrand::Rng::with_seed(0);
        let mut samples = Vec::new();
        for _ in 0..SAMPLE_TAGS {
            let tagged = namespace.probe(random.u32(..));
            samples.extend((0..SAMPLES_PER_TAG).map(|_| format!("{}:{:x}", tagged.as_str(), random.u64(..))));
        }
        Self { samples, warned: Mutex::default() }
    }

    /// Also warns of settings that the operator should change.
    pub(super) async fn survey(&self, endpoint: &Endpoint, seek_redirection: bool) -> RedisResult<Findings> {
        let open = endpoint.connect().await?;
        let mut connection = open.connection();
        // A proxy picks the server by a script's first key, so it cannot run a script that has none.
        let Ok(mut facts) = connection.send_packed_command(&script(None)).await.and_then(Facts::from_reply) else {
            return self.survey_proxy(endpoint).await;
        };
        let mut redirects = false;
        if seek_redirection && facts.is_cluster_node != Some(false) {
            let replies = self.sample(&mut connection, SAMPLES_PER_TAG).await?;
            let mut errors = replies.into_iter().filter_map(|reply| reply.extract_error().err());
            redirects = errors.any(|error| error.redirect_node().is_some());
        }
        facts.ask_for_policy(&mut connection).await;
        self.warn_of_eviction(endpoint, &facts);
        let grouping = if facts.is_cluster_node == Some(true) { Grouping::ByTag } else { Grouping::Any };
        Ok(Findings { grouping, redirects })
    }

    async fn survey_proxy(&self, endpoint: &Endpoint) -> RedisResult<Findings> {
        let open = endpoint.connect().await?;
        let replies = self.sample(&mut open.connection(), 1).await?;
        let servers = replies.into_iter().map(Facts::from_reply).collect::<RedisResult<Vec<_>>>()?;
        for facts in &servers {
            self.warn_of_eviction(endpoint, facts);
        }
        let keeps_tags = keeps_tags_together(&servers);
        if keeps_tags == Some(false) && self.is_first_warning("tags", endpoint.to_string()) {
            tracing::warn!(
                "the proxy at {endpoint} spreads a client's counters over its Redis servers, so each is charged in a \
                 call of its own; set hash_tag: \"{{}}\" in its pool"
            );
        }
        let grouping = if keeps_tags == Some(true) { Grouping::ByTag } else { Grouping::ByKey };
        Ok(Findings { grouping, redirects: false })
    }

    /// Runs the script wherever every `step`th sample lives.
    async fn sample(&self, connection: &mut MultiplexedConnection, step: usize) -> RedisResult<Vec<Value>> {
        let mut pipeline = redis::pipe();
        for key in self.samples.iter().step_by(step) {
            pipeline.add_command(script(Some(key)));
        }
        connection.send_packed_commands(&pipeline, 0, pipeline.len()).await
    }

    fn warn_of_eviction(&self, endpoint: &Endpoint, facts: &Facts) {
        let Some(policy) = facts.evicting_policy() else { return };
        // Warn once per server: its address survives a restart, and its run id is the same at all its addresses.
        let new_address = self.is_first_warning("eviction", endpoint.to_string());
        let new_id = facts.run_id.clone().is_none_or(|id| self.is_first_warning("eviction", id));
        if new_address && new_id {
            tracing::warn!(
                "Redis at {endpoint} has maxmemory-policy {policy}, so when it is full it evicts counters and their \
                 clients get a fresh quota; set maxmemory-policy noeviction"
            );
        }
    }

    fn is_first_warning(&self, subject: &'static str, server: String) -> bool {
        let mut warned = self.warned.lock();
        if warned.len() >= WARNINGS_REMEMBERED {
            warned.clear();
        }
        warned.insert((subject, server))
    }
}

fn script(key: Option<&str>) -> Cmd {
    let mut command = redis::cmd("EVAL");
    // twemproxy cannot parse a script that has no argument.
    command.arg(SCRIPT).arg(usize::from(key.is_some())).arg(key).arg("");
    command
}

/// `servers` are those that answered for the samples. `None` if they cannot be told apart.
fn keeps_tags_together(servers: &[Facts]) -> Option<bool> {
    let ids = servers.iter().map(|facts| facts.run_id.as_deref()).collect::<Option<Vec<_>>>()?;
    Some(ids.chunks(SAMPLES_PER_TAG).all(|run| run.iter().all(|id| *id == run[0])))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn facts(info: &str) -> Facts {
        let mut facts = Facts::default();
        facts.read(info);
        facts
    }

    #[test]
    fn a_server_evicts_unless_its_policy_is_to_refuse() {
        for (info, evicts) in [
            ("# Memory\r\nmaxmemory:100\r\nmaxmemory_human:100B\r\nmaxmemory_policy:volatile-lru\r\n", true),
            ("maxmemory_policy:volatile-lru\x1b[2J", true),
            ("maxmemory:0\nmaxmemory_policy:volatile-lru", true),
            ("maxmemory:100\nmaxmemory_policy:noeviction", false),
            ("maxmemory:100", false),
            ("", false),
        ] {
            assert_eq!(facts(info).evicting_policy(), evicts.then_some("volatile-lru"), "{info}");
        }
    }

    #[test]
    fn tags_are_trusted_only_if_every_run_of_samples_met_one_server() {
        let verdict = |ids: &str| {
            let server = |id| if id == '?' { Facts::default() } else { facts(&format!("run_id:{id}")) };
            keeps_tags_together(&ids.chars().map(server).collect::<Vec<_>>())
        };
        assert_eq!(["aaabbb", "aaaaaa", "aaabba", "aaa???"].map(verdict), [Some(true), Some(true), Some(false), None]);
    }
}
