//! Creates and opens the database. An existing file is never written until it has passed its checks.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::error::Fault;
use crate::ledger::fingerprint::Fingerprinter;

pub(super) const FILE_NAME: &str = "state.sqlite";
const LOG_NAME: &str = "state.sqlite-wal";
/// "bgat".
const APPLICATION_ID: i64 = 0x6267_6174;
const FORMAT: i64 = 1;
/// How long to wait for another process's transaction, which takes a fraction of a second.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
/// A file up to this size gets SQLite's `quick_check` at start-up. In a larger one, only the checksums of the records
/// that are loaded are verified.
const LARGEST_CHECKED: u64 = 32 << 20;

pub(super) fn open_in_memory() -> Result<Connection, Fault> {
    let connection = Connection::open_in_memory()?;
    create_tables(&connection)?;
    Ok(connection)
}

/// Call [`accept`] once everything has been read.
pub(super) fn open(folder: &Path) -> Result<Connection, Fault> {
    let path = folder.join(FILE_NAME);
    let has_log = fs::metadata(folder.join(LOG_NAME)).is_ok_and(|log| log.len() > 0);
    match path.symlink_metadata() {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
        // SQLite would apply the log to a new database.
        Err(_) if has_log => return Err(Fault::Damaged(format!("it is missing, and {LOG_NAME} is there"))),
        Err(_) => create(folder, &path)?,
        Ok(_) => {}
    }
    let size = fs::metadata(&path)?.len();
    if size == 0 {
        return Err(Fault::Damaged("it is empty".into()));
    }
    let connection =
        Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // Otherwise closing the database after a failed check would copy the log into it.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    check_format(&connection)?;
    if size <= LARGEST_CHECKED {
        let finding: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if finding != "ok" {
            return Err(Fault::Damaged(finding.lines().last().unwrap_or_default().into()));
        }
    }
    if connection.is_readonly(rusqlite::MAIN_DB)? {
        return Err(io::Error::from(io::ErrorKind::PermissionDenied).into());
    }
    Ok(connection)
}

/// Readies a database that has proved sound for writing.
pub(super) fn accept(connection: &Connection) -> Result<(), Fault> {
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    // With a write-ahead log, one process can read while another writes. A restored backup may be without one.
    let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 33554432;
                    PRAGMA temp_store = MEMORY;";
    Ok(connection.execute_batch(settings)?)
}

/// Moves the write-ahead log into the database, and returns whether that worked. The log should stay short, because
/// SQLite treats damage to it as an unfinished write and silently drops all that follows.
pub(super) fn empty_log(connection: &Connection) -> Result<bool, Fault> {
    connection.busy_timeout(Duration::ZERO)?;
    let was_in_use = connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
    connection.busy_timeout(LOCK_TIMEOUT)?;
    Ok(was_in_use.is_ok_and(|in_use| !in_use))
}

/// Where a database was opened. Writes to a file that has been deleted succeed, and are lost.
pub(super) struct Place {
    path: PathBuf,
    inode: u64,
}

impl Place {
    /// `None` for a database in memory.
    pub(super) fn of(connection: &Connection) -> Result<Option<Self>, Fault> {
        let Some(path) = connection.path().filter(|path| !path.is_empty()) else { return Ok(None) };
        Ok(Some(Self { inode: fs::metadata(path)?.ino(), path: path.into() }))
    }

    pub(super) fn check(&self) -> Result<(), Fault> {
        match fs::metadata(&self.path) {
            Ok(found) if found.ino() == self.inode => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Err(Fault::Replaced),
        }
    }
}

/// Also called for each transaction, since a newer process may have converted the file.
pub(super) fn check_format(connection: &Connection) -> Result<(), Fault> {
    let pragma = |name| connection.prepare_cached(name)?.query_row([], |row| row.get::<_, i64>(0));
    match (pragma("PRAGMA application_id")?, pragma("PRAGMA user_version")?) {
        (APPLICATION_ID, FORMAT) => Ok(()),
        (APPLICATION_ID, format) if format > FORMAT => Err(Fault::Newer(format)),
        _ => Err(Fault::Damaged("it is not a database of bytegate's".into())),
    }
}

/// Creates the database under a temporary name, so that a crash leaves no partial file and two processes that start
/// together end up with the same one.
fn create(folder: &Path, path: &Path) -> Result<(), Fault> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let new = tempfile::Builder::new().prefix("new-").tempfile_in(folder)?;
    let connection = Connection::open(new.path())?;
    connection.execute_batch("PRAGMA page_size = 8192; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")?;
    create_tables(&connection)?;
    connection.execute_batch("PRAGMA journal_mode = WAL;")?;
    connection.close().map_err(|(_, error)| error)?;
    new.as_file().sync_all()?;
    match new.persist_noclobber(path) {
        Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error.into()),
        _ => Ok(File::open(folder)?.sync_all()?),
    }
}

fn create_tables(connection: &Connection) -> Result<(), Fault> {
    connection.execute_batch(include_str!("schema.sql"))?;
    connection.execute("INSERT INTO meta VALUES (?, 0)", [Fingerprinter::random().key()])?;
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    Ok(connection.pragma_update(None, "user_version", FORMAT)?)
}
