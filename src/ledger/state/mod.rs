//! The `state` folder: a SQLite database to which a background thread saves the counters in memory.
//!
//! Reports are read from it. So without a folder there is still a database, in memory, of periods only.

mod error;
mod file;
mod store;
mod tables;
mod uploads;
mod writer;

use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::oneshot;

use self::error::Fault;
pub(crate) use self::error::OpenError;
use self::store::Store;
use self::writer::{Command, Progress, Writer};
use super::fingerprint::Fingerprinter;
use super::local::Local;
use super::{PlanError, ReportPage, ReportQuery};
use crate::quota::Calendar;

/// One for each connection that the admin listener allows, and then some.
const QUEUED_COMMANDS: usize = 2048;
/// A disk that takes longer counts as failing.
const PATIENCE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StateHealth {
    pub failing: bool,
    pub errors: u64,
    /// Counters, tiers and uploads that differ from what the disk has.
    pub unsaved: usize,
}

pub(super) struct State {
    local: Arc<Local>,
    on_disk: bool,
    /// Without a folder, the thread starts only once a calendar is in use. The inner `None` means that it failed to.
    thread: OnceLock<Option<Thread>>,
}

struct Thread {
    commands: SyncSender<Command>,
    progress: Arc<Mutex<Progress>>,
}

impl Thread {
    /// Blocks until what `db` holds is in `local`.
    fn start(db: Connection, local: Arc<Local>, name: String) -> Result<Self, Fault> {
        let store = Store::load(db, local)?;
        let progress = Arc::new(Mutex::new(Progress { errors: 0, failing: false, last_turn: Instant::now() }));
        let writer = Writer::new(store, name, progress.clone());
        let (commands, inbox) = sync_channel(QUEUED_COMMANDS);
        std::thread::Builder::new().name("state".into()).spawn(move || writer.run(&inbox))?;
        Ok(Self { commands, progress })
    }
}

impl State {
    /// Blocks until what `folder` holds is in the memory that `make_local` makes.
    pub(super) fn open(folder: &Path, make_local: impl FnOnce(Fingerprinter) -> Local) -> Result<Self, OpenError> {
        let file = folder.join(file::FILE_NAME);
        let start = || {
            let db = file::open(folder)?;
            let local = Arc::new(make_local(tables::names(&db)?));
            let thread = Thread::start(db, local.clone(), file.display().to_string())?;
            Ok(Self { local, on_disk: true, thread: Some(thread).into() })
        };
        start().map_err(|fault| OpenError { file, fault })
    }

    pub(super) fn in_memory(local: Local) -> Self {
        Self { local: Arc::new(local), on_disk: false, thread: OnceLock::new() }
    }

    fn thread(&self) -> Option<&Thread> {
        const NAME: &str = "the reports' database in memory";
        let start = || Thread::start(file::open_in_memory()?, self.local.clone(), NAME.into());
        self.thread
            .get_or_init(|| start().inspect_err(|fault| tracing::error!("cannot make {NAME}: {fault}")).ok())
            .as_ref()
    }

    /// Starts the thread once it is needed. Without a folder, that may be only after a reload adds a calendar.
    pub(super) async fn start_when_needed(&self) {
        while !self.on_disk && Calendar::all().is_empty() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        self.thread();
    }

    pub(super) fn local(&self) -> Arc<Local> {
        self.local.clone()
    }

    /// `None` without a folder.
    pub(super) fn health(&self) -> Option<StateHealth> {
        let Progress { errors, failing, last_turn } = *self.on_disk.then(|| self.thread())??.progress.lock();
        Some(StateHealth { failing: failing || last_turn.elapsed() > PATIENCE, errors, unsaved: self.local.unsaved() })
    }

    /// Returns whether every change so far is on the disk.
    pub(super) async fn save(&self) -> bool {
        self.on_disk && self.ask(Command::Save).await == Some(true)
    }

    pub(super) async fn report(&self, query: &ReportQuery) -> Result<ReportPage, PlanError> {
        let page = self.ask(|answer| Command::Report(query.clone(), answer)).await;
        page.unwrap_or_else(|| Err(PlanError::State("the disk of the state folder does not answer".into())))
    }

    pub(super) async fn close(&self) -> bool {
        !self.on_disk || self.ask(Command::Stop).await == Some(true)
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.thread()?.commands.try_send(command(sender)).ok()?;
        tokio::time::timeout(PATIENCE, answer).await.ok()?.ok()
    }
}
