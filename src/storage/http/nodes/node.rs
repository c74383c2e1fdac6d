//! One node as all workers and routes share it: its health, its counts, and its lines in the log.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::health::{Health, Seen, State};
use crate::net::ThrottleByKey;
use crate::storage::http::error::StorageError;
use crate::storage::{HttpTarget, StorageFault};

/// Why a node has failed a check.
pub(super) enum CheckError {
    Unreachable(StorageError),
    Silent(StorageError),
}

pub(crate) struct Node {
    pub(super) target: HttpTarget,
    pub(super) status: Mutex<Status>,
    warnings: ThrottleByKey,
}

#[derive(Default)]
pub(super) struct Status {
    pub health: Health,
    pub counts: Counts,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub in_flight: u64,
    pub requests: u64,
    unreachable: u64,
    timed_out: u64,
    broken: u64,
    server_errors: u64,
}

impl Counts {
    pub(super) fn add_failure(&mut self, fault: StorageFault) {
        *match fault {
            StorageFault::Unreachable => &mut self.unreachable,
            StorageFault::TimedOut => &mut self.timed_out,
            StorageFault::Broken => &mut self.broken,
            StorageFault::ServerError => &mut self.server_errors,
        } += 1;
    }

    /// The failures by cause, under their labels in the metrics.
    pub(crate) fn failures(&self) -> [(&'static str, u64); 4] {
        [
            ("connect", self.unreachable),
            ("timeout", self.timed_out),
            ("broken", self.broken),
            ("server_error", self.server_errors),
        ]
    }
}

impl Node {
    pub(super) fn new(target: HttpTarget) -> Arc<Self> {
        Arc::new(Self { target, status: Mutex::default(), warnings: ThrottleByKey::default() })
    }

    pub(crate) fn name(&self) -> String {
        self.target.to_string()
    }

    /// Whether it is up, and what it has done so far.
    pub(crate) fn read(&self) -> (bool, Counts) {
        let status = self.status.lock();
        (!status.health.state().is_down(), status.counts)
    }

    pub(super) fn record_answer(&self, seen: Seen) {
        if self.status.lock().health.record_answer(seen) {
            self.log_back();
        }
    }

    pub(super) fn record_unreachable(&self, error: &StorageError, seen: Seen, now: Instant) {
        if error.is_our_shortage() {
            // Logged here, because if another node serves the request, nothing else reports the shortage.
            if self.warnings.allows("shortage") {
                tracing::warn!("storage node {} is passed over for a cause on this machine: {error}", self.target);
            }
        } else if self.status.lock().health.record_unreachable(seen, now) {
            self.log_down(error);
        }
    }

    pub(super) fn record_check(&self, result: Result<(), CheckError>, seen: Seen, now: Instant) {
        let health = &mut self.status.lock().health;
        match result {
            Ok(()) => {
                if health.pass_check(seen, now) {
                    self.log_back();
                }
            }
            Err(CheckError::Unreachable(error)) if error.is_our_shortage() => health.end_check(now),
            Err(CheckError::Unreachable(error)) => {
                if health.fail_check(State::Unreachable, seen, now) {
                    self.log_down(error);
                }
            }
            Err(CheckError::Silent(error)) => {
                if health.fail_check(State::Silent, seen, now) {
                    self.log_down(format_args!("it takes connections, but does not answer `OPTIONS *`: {error}"));
                }
            }
        }
    }

    fn log_down(&self, why: impl std::fmt::Display) {
        tracing::warn!("storage node {} is down: {why}", self.target);
    }

    fn log_back(&self) {
        tracing::info!("storage node {} is back", self.target);
    }
}
