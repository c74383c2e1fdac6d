//! Why a call to Redis has no result.

use redis::RedisError;

use crate::quota::Micros;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Failure {
    /// Not sent: the breaker is open, or no primary is known.
    #[error("no server is available")]
    Down,
    #[error("no answer within redis.timeout")]
    TimedOut,
    /// The connection ended after the call was sent. The next call will show whether the server is down.
    #[error("the connection was lost")]
    Lost,
    /// Not run: its keys are not all on one server, as when their slot is moving.
    #[error("the keys are on several servers")]
    Migrating,
    /// Not run: the key is for the wrong period by the server's clock, whose time is given.
    #[error("the server's clock is in another period each time")]
    OtherPeriod(Micros),
    #[error("the key {0} holds a value that is not a counter; reset or delete it")]
    NotACounter(String),
    #[error("the reply is not what the script returns")]
    Garbled,
    #[error("{0}")]
    Server(RedisError),
}

impl Failure {
    /// Whether calls for other keys would fail as well.
    pub(super) fn affects_server(&self) -> bool {
        matches!(self, Self::TimedOut | Self::Garbled | Self::Server(_))
    }

    /// What to change, if the reply shows that the server is not of the kind the configuration takes it for.
    pub(super) fn advice(&self) -> Option<&'static str> {
        let Self::Server(error) = self else { return None };
        let text = error.to_string().to_ascii_lowercase().replace('`', "'");
        Some(match error.code() {
            Some("MOVED" | "ASK") => "it is a node of a Redis Cluster: list it under redis.cluster",
            Some("READONLY" | "MASTERDOWN") => {
                "it is a replica: unless a failover is under way, name the primary, or its sentinels in redis.sentinel"
            }
            _ if text.contains("unknown command 'eval") => {
                "it runs no scripts: if it is a Sentinel, list it in redis.sentinel with the name of its master"
            }
            _ if text.contains("unknown command 'select'") => {
                "it has no databases: if it is a Sentinel, list it in redis.sentinel with the name of its master"
            }
            _ if text.contains("unknown command 'sentinel'") => "it is not a Sentinel: name it in redis.url",
            _ if text.contains("unknown command 'cluster'") => {
                "it is not a node of a cluster: name it in redis.url, or in redis.sentinel if it is a Sentinel"
            }
            _ if text.contains("cluster support disabled") => {
                "it is not a node of a cluster: name it in redis.url or redis.shards"
            }
            _ if text.contains("not allowed in cluster mode") => {
                "it is a node of a Redis Cluster: take the database out of its URL"
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_of_the_wrong_kind_gets_advice() {
        let advice = |reply: &str| {
            let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
            Failure::Server(value.extract_error().unwrap_err()).advice()
        };
        for (reply, setting) in [
            ("MOVED 1 10.0.0.1:6379", "redis.cluster"),
            ("READONLY You can't write against a read only replica.", "redis.sentinel"),
            ("ERR unknown command 'EVALSHA', with args beginning with: 'a'", "redis.sentinel"),
            ("ERR unknown command `EVALSHA`, with args beginning with: `a`", "redis.sentinel"),
            ("ERR This instance has cluster support disabled", "redis.url"),
        ] {
            assert!(advice(reply).unwrap().contains(setting), "{reply}");
        }
        assert_eq!(advice("OOM command not allowed when used memory > 'maxmemory'."), None);
    }
}
