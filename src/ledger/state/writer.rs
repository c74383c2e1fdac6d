//! The thread that owns the database: it writes on a timer, and serves commands in between.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot::Sender;

use super::error::Fault;
use super::store::Store;
use super::tables::PARTS;
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::report::{decode_cursor, encode_cursor};
use crate::ledger::{PlanError, ReportPage, ReportQuery};

/// From the start of one write to that of the next. Together with a compaction and the write itself, it must stay under
/// one second, the most that a crash may lose.
const WRITE_INTERVAL: Duration = Duration::from_millis(400);
const COMPACTION_TIME: Duration = Duration::from_millis(200);
/// One partition is cleaned per interval, so all of them take about an hour.
const CLEANING_INTERVAL: Duration = Duration::from_secs(60);
/// After this long a page ends with what it has.
const PAGE_TIME: Duration = Duration::from_secs(2);

pub(super) enum Command {
    /// Answers whether everything is on the disk.
    Save(Sender<bool>),
    Report(ReportQuery, Sender<Result<ReportPage, PlanError>>),
    /// Saves, closes the database, and answers like `Save`.
    Stop(Sender<bool>),
}

/// What the thread lets others know.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub errors: u64,
    pub failing: bool,
    /// The end of the last attempt to write.
    pub last_turn: Instant,
}

pub(super) struct Writer {
    store: Store,
    /// For the log.
    name: String,
    progress: Arc<Mutex<Progress>>,
    next_write: Instant,
    next_cleaning: (Instant, usize),
}

impl Writer {
    pub(super) fn new(store: Store, name: String, progress: Arc<Mutex<Progress>>) -> Self {
        // From a random partition, so that frequent restarts leave none out.
        let next_cleaning = (Instant::now() + CLEANING_INTERVAL, fastrand::usize(..PARTS));
        Self { store, name, progress, next_write: Instant::now() + WRITE_INTERVAL, next_cleaning }
    }

    /// Runs until `Stop`, or until the channel closes. Saves and reports whose caller has given up are skipped.
    pub(super) fn run(mut self, commands: &Receiver<Command>) {
        loop {
            match commands.recv_timeout(self.next_write.saturating_duration_since(Instant::now())) {
                Ok(Command::Save(answer)) if !answer.is_closed() => _ = answer.send(self.write().is_ok()),
                Ok(Command::Report(query, answer)) if !answer.is_closed() => _ = answer.send(self.report(&query)),
                Ok(Command::Stop(answer)) => {
                    let saved = self.write().is_ok();
                    drop(self);
                    _ = answer.send(saved);
                    return;
                }
                Ok(_) | Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= self.next_write {
                self.take_turn();
            }
        }
    }

    fn take_turn(&mut self) {
        self.next_write = Instant::now() + WRITE_INTERVAL;
        let mut result = self.store.sync().and_then(|()| self.store.compact_due(Instant::now() + COMPACTION_TIME));
        if let (due, part) = self.next_cleaning
            && result.is_ok()
            && Instant::now() >= due
        {
            self.next_cleaning = (Instant::now() + CLEANING_INTERVAL, (part + 1) % PARTS);
            result = self.store.clean(part);
        }
        if self.note(result).is_ok() && std::mem::take(&mut self.progress.lock().failing) {
            tracing::info!("{} is being written again, and nothing was lost", self.name);
        }
    }

    fn write(&mut self) -> Result<(), PlanError> {
        let result = self.store.sync();
        self.note(result)
    }

    /// Counts a failure, and logs the first of a series.
    fn note(&self, result: Result<(), Fault>) -> Result<(), PlanError> {
        let mut progress = self.progress.lock();
        progress.last_turn = Instant::now();
        result.map_err(|fault| {
            progress.errors += 1;
            if !std::mem::replace(&mut progress.failing, true) {
                tracing::error!(
                    "cannot write {}: {fault}. Quotas are still enforced, but a restart would lose what is not saved",
                    self.name
                );
            }
            PlanError::State(format!("cannot write {}: {fault}", self.name))
        })
    }

    fn report(&mut self, query: &ReportQuery) -> Result<ReportPage, PlanError> {
        const FIRST_ID: Fingerprint = Fingerprint(0, 0);
        let mut position = query.cursor.as_deref().map_or(Ok((0, FIRST_ID)), decode_cursor::<(usize, Fingerprint)>)?;
        if position.0 >= PARTS {
            return Err(PlanError::Cursor);
        }
        if query.cursor.is_none() {
            self.write()?;
        }
        let (mut rows, end) = (Vec::new(), Instant::now() + PAGE_TIME);
        while position.0 < PARTS && rows.len() < query.limit && Instant::now() < end {
            let compacted = self.store.compact(position.0);
            self.note(compacted)?;
            let last = self.store.report(query, position, &mut rows).map_err(|fault| {
                self.progress.lock().errors += 1;
                PlanError::State(format!("cannot read {}: {fault}", self.name))
            })?;
            position = last.map_or((position.0 + 1, FIRST_ID), |last| (position.0, last));
            if Instant::now() >= self.next_write {
                self.take_turn();
            }
        }
        Ok(ReportPage { rows, cursor: (position.0 < PARTS).then(|| encode_cursor(&position)) })
    }
}
