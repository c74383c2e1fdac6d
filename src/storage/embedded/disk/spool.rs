//! Writes an upload to its incoming file without blocking the worker.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;

use http::StatusCode;
use tempfile::NamedTempFile;
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, spawn_blocking};

use super::directory::Directory;
use super::{incoming, on_disk};
use crate::storage::embedded::Rejection;

/// How much may gather while the disk is busy, before the client has to wait.
const BACKLOG: usize = 256 * 1024;
/// Syncing along the way keeps the last sync, which the client waits for, short.
const SYNC_EVERY: usize = 64 * 1024 * 1024;

/// An upload under way. Dropping it removes what was written.
pub(super) struct Spool {
    directory: Arc<Directory>,
    file: Arc<Incoming>,
    gathered: Vec<u8>,
    writing: Option<JoinHandle<io::Result<()>>>,
    unsynced: usize,
}

impl Spool {
    /// `check` runs first, in the same trip to the disk, and may refuse the upload.
    pub(super) async fn start(
        directory: &Arc<Directory>,
        check: impl FnOnce(&Directory) -> Result<(), Rejection> + Send + 'static,
    ) -> Result<Self, Rejection> {
        let directory = Arc::clone(directory);
        on_disk(move || {
            check(&directory)?;
            let file = Arc::new(Incoming(Some(incoming::create(&directory.incoming(), "")?)));
            Ok(Self { directory, file, gathered: Vec::new(), writing: None, unsynced: 0 })
        })
        .await
    }

    /// Takes `data`. One write runs while the next bytes arrive; its failure shows in a later call.
    pub(super) async fn write(&mut self, data: &[u8]) -> Result<(), Rejection> {
        self.gathered.extend_from_slice(data);
        if self.gathered.len() < BACKLOG && self.writing.as_ref().is_some_and(|write| !write.is_finished()) {
            return Ok(());
        }
        self.await_write().await?;
        let (file, batch) = (Arc::clone(&self.file), mem::take(&mut self.gathered));
        self.unsynced += batch.len();
        let sync = self.unsynced >= SYNC_EVERY;
        if sync {
            self.unsynced = 0;
        }
        self.writing = Some(spawn_blocking(move || {
            let mut file = file.get().as_file();
            file.write_all(&batch)?;
            if sync { file.sync_data() } else { Ok(()) }
        }));
        Ok(())
    }

    /// Syncs the file and hands it to `publish`, unless this future has been dropped by then.
    pub(super) async fn finish<T: Send + 'static>(
        mut self,
        publish: impl FnOnce(&Directory, &NamedTempFile) -> Result<T, Rejection> + Send + 'static,
    ) -> Result<T, Rejection> {
        self.await_write().await?;
        let awaited = Arc::new(());
        let witness = Arc::downgrade(&awaited);
        on_disk(move || {
            // The closure takes the file, so that its temporary name is gone before the client is answered.
            let file = Arc::into_inner(self.file).and_then(|mut incoming| incoming.0.take());
            let file = file.expect("no write is running");
            file.as_file().write_all(&self.gathered)?;
            file.as_file().sync_all()?;
            match witness.upgrade() {
                Some(_) => publish(&self.directory, &file),
                None => Err(Rejection::new(StatusCode::REQUEST_TIMEOUT, "the upload was abandoned")),
            }
        })
        .await
    }

    async fn await_write(&mut self) -> io::Result<()> {
        match self.writing.take() {
            Some(write) => write.await?,
            None => Ok(()),
        }
    }
}

/// The incoming file. Removing a large file takes time, so dropping this does it on a blocking thread.
struct Incoming(Option<NamedTempFile>);

impl Incoming {
    fn get(&self) -> &NamedTempFile {
        self.0.as_ref().expect("the file is taken only by its last owner")
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        // A runtime that is shutting down drops the closure instead, to the same effect.
        if let (Some(file), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn_blocking(move || drop(file));
        }
    }
}
