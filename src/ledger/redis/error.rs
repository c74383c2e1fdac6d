//! Why a call to Redis has no result.

use redis::RedisError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// Not sent: the breaker is open, or no primary is known.
    #[error("no server is available")]
    Down,
    #[error("no answer within redis.timeout")]
    TimedOut,
    /// The connection ended after the call was sent. Whether the server is gone, the next call will tell.
    #[error("the connection was lost")]
    Lost,
    /// Not run: its slot is moving between servers, and its keys are not all on one of them.
    #[error("the slot is being migrated")]
    Migrating,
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
}
