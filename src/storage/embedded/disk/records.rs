//! Records on disk. Everything here blocks.
//!
//! Until its file is published too, a record keeps a name among the incoming files, by which a sweep finds it.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use tempfile::NamedTempFile;

use super::directory::{Directory, link_unless_taken};
use super::incoming;
use crate::storage::embedded::Rejection;
use crate::storage::embedded::record::{Record, new_id};

const PENDING_SUFFIX: &str = ".record";

/// Publishes `record` and `file`, under another id if this one is taken.
pub(super) fn publish(directory: &Directory, mut record: Record, file: &NamedTempFile) -> Result<Record, Rejection> {
    let _pending = loop {
        let mut pending = incoming::create(&directory.incoming(), PENDING_SUFFIX)?;
        pending.write_all(&serde_json::to_vec(&record).map_err(io::Error::from)?)?;
        pending.as_file().sync_all()?;
        if link_unless_taken(&pending, &directory.record_path(record.data.id))? {
            break pending;
        }
        record.data.id = new_id()?;
    };
    let synced = directory.sync_records().map_err(Rejection::from);
    if let Err(rejection) = synced.and_then(|()| directory.publish(file, &record.address())) {
        fs::remove_file(directory.record_path(record.data.id))?;
        return Err(rejection);
    }
    Ok(record)
}

pub(super) fn load(directory: &Directory, id: u64) -> io::Result<Option<Record>> {
    let path = directory.record_path(id);
    let json = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    serde_json::from_slice(&json)
        .map(Some)
        .map_err(|error| io::Error::other(format!("{} is damaged: {error}", path.display())))
}

/// Given the `leftover` of a crash, removes the record that it stands for if the file was never published.
pub(super) fn withdraw_if_orphaned(directory: &Directory, leftover: &Path) -> io::Result<()> {
    if !leftover.to_string_lossy().ends_with(PENDING_SUFFIX) {
        return Ok(());
    }
    // A record that does not parse was only half written, so it was never published.
    let json = fs::read(leftover)?;
    let Ok(record) = serde_json::from_slice::<Record>(&json) else { return Ok(()) };
    let path = directory.record_path(record.data.id);
    if fs::read(&path).is_ok_and(|published| published == json) && directory.open_file(&record.address())?.is_none() {
        fs::remove_file(path)?;
    }
    Ok(())
}
