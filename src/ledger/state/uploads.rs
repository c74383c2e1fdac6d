//! The queries for the sums of multipart uploads.
//!
//! Their table is created on first use, and releases that do not know it ignore it.

use rusqlite::{Connection, params};

use super::error::Fault;
use super::tables::{Batch, add_checksum, checked, unreadable};
use crate::ledger::record::UploadRecord;
use crate::quota::Micros;

const CREATE: &str = "CREATE TABLE IF NOT EXISTS uploads (
  id BLOB PRIMARY KEY,
  batch INTEGER NOT NULL,
  kept_until INTEGER NOT NULL,
  value BLOB NOT NULL
) STRICT";

pub(super) fn write(db: &Connection, batch: Batch, records: &[UploadRecord]) -> Result<(), Fault> {
    if !records.is_empty() {
        db.execute_batch(CREATE)?;
    }
    for UploadRecord { key, kept_until, value } in records {
        let id = key.to_be_bytes();
        if value.parts.is_empty() {
            db.prepare_cached("DELETE FROM uploads WHERE id = ?")?.execute([id])?;
            continue;
        }
        let mut blob = postcard::to_stdvec(value).map_err(unreadable)?;
        add_checksum(&mut blob);
        let row = params![id, batch, kept_until.cast_signed(), blob];
        db.prepare_cached("INSERT OR REPLACE INTO uploads VALUES (?, ?, ?, ?)")?.execute(row)?;
    }
    Ok(())
}

/// Gives `take` the uploads that were written after the batch `after` and have not lapsed.
pub(super) fn read(
    db: &Connection,
    after: Batch,
    now: Micros,
    mut take: impl FnMut(UploadRecord),
) -> Result<(), Fault> {
    if !has_table(db)? {
        return Ok(());
    }
    let mut select =
        db.prepare_cached("SELECT id, kept_until, value FROM uploads WHERE batch > ? AND kept_until > ?")?;
    let mut rows = select.query([after, now.cast_signed()])?;
    while let Some(row) = rows.next()? {
        take(UploadRecord {
            key: u128::from_be_bytes(row.get(0)?),
            kept_until: row.get::<_, i64>(1)?.cast_unsigned(),
            value: postcard::from_bytes(checked(row, 2)?).map_err(unreadable)?,
        });
    }
    Ok(())
}

pub(super) fn delete_lapsed(db: &Connection, now: Micros) -> Result<(), Fault> {
    if has_table(db)? {
        db.prepare_cached("DELETE FROM uploads WHERE kept_until <= ?")?.execute([now.cast_signed()])?;
    }
    Ok(())
}

fn has_table(db: &Connection) -> Result<bool, Fault> {
    Ok(db.prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = 'uploads'")?.exists([])?)
}
