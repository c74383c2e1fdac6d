//! Why a ledger has no answer. No message holds a password.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LedgerError {
    #[error("Redis is unavailable")]
    Unavailable,
    #[error("the table of counters is full; see limits.ledger_entries")]
    Full,
    /// Returned only when a ledger is created.
    #[error("{0}")]
    Settings(String),
}

/// Why a report or a change of tier has failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PlanError {
    #[error("cursor is not one that the previous page gave")]
    Cursor,
    #[error("Redis's servers or slots have changed; start the report again")]
    ServersChanged,
    #[error("two million clients have a tier from the API, which is the most; put plans in their tokens instead")]
    TooManyAssignments,
    #[error("Redis: {0}")]
    Redis(String),
    #[error("{0}")]
    State(String),
}
