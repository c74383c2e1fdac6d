//! All that a ledger holds in this process.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::clock::Clock;
use super::fingerprint::Fingerprinter;
use super::memory::{Memory, Saved};
use super::tiers::{Assignments, LastSeen};
use super::uploads::{Role, UploadTable};

/// With Redis, the counters and tiers here are copies of those in Redis.
pub(super) struct Local {
    pub memory: Arc<Memory>,
    pub assignments: Assignments,
    pub last_seen: LastSeen,
    /// Empty with Redis.
    pub uploads: UploadTable,
    pub saved: Saved,
    pub clock: Clock,
    /// Set by a reload, and cleared once the state's thread has acted on it.
    pub calendars_changed: AtomicBool,
}

impl Local {
    pub(super) fn new(max_counters: usize, names: Fingerprinter, saved: Saved, clock: Clock) -> Self {
        Self {
            memory: Arc::new(Memory::new(max_counters, names, saved, clock.clone())),
            assignments: Assignments::default(),
            last_seen: LastSeen::new(max_counters, saved),
            uploads: UploadTable::new(max_counters, Role::Original, saved, clock.clone()),
            saved,
            clock,
            calendars_changed: AtomicBool::new(false),
        }
    }

    /// How many counters, tiers and uploads differ from their saved form.
    pub(super) fn unsaved(&self) -> usize {
        self.memory.unsaved() + self.assignments.unsaved() + self.last_seen.unsaved() + self.uploads.unsaved()
    }
}
