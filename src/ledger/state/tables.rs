//! The queries, each within a transaction of its caller's.
//!
//! Writing a row for each changed counter would cost several times the CPU budget of a request. So a write is one
//! *batch*: a row of `changes` for each partition of the ids. *Compaction* later moves a partition's latest records
//! into rows of their own. Batches are also how two processes learn of each other's changes.

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::error::Fault;
use crate::ledger::fingerprint::{Fingerprint, Fingerprinter};
use crate::ledger::record::{Record, Value};
use crate::ledger::{ReportQuery, ReportRow};
use crate::quota::{Amounts, DAY, Micros, Period};

/// The number of partitions. Each is small enough to be compacted between two writes.
pub(super) const PARTS: usize = 64;

/// Batches are numbered from 1, in the order they were written.
pub(super) type Batch = i64;

/// What compaction would clear away in one partition.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub batches: usize,
    pub records: usize,
}

/// The latest record of each id in some batches.
#[derive(Default)]
struct Latest {
    records: Vec<Record>,
    positions: HashMap<Fingerprint, usize>,
    backlog: Backlog,
}

pub(super) fn names(db: &Connection) -> Result<Fingerprinter, Fault> {
    Ok(Fingerprinter::with_key(&db.query_row("SELECT hash_key FROM meta", [], |row| row.get(0))?))
}

pub(super) fn last_batch(db: &Connection) -> Result<Batch, Fault> {
    Ok(db.prepare_cached("SELECT last_batch FROM meta")?.query_row([], |row| row.get(0))?)
}

/// Returns how many records each partition got.
pub(super) fn append<'a>(
    db: &Connection,
    batch: Batch,
    records: impl Iterator<Item = &'a Record>,
) -> Result<[usize; PARTS], Fault> {
    let (mut blobs, mut counts) = ([const { Vec::new() }; PARTS], [0; PARTS]);
    for record in records {
        let part = record.id.position(PARTS);
        postcard::to_io(record, &mut blobs[part]).map_err(unreadable)?;
        counts[part] += 1;
    }
    let mut insert = db.prepare_cached("INSERT INTO changes VALUES (?, ?, ?)")?;
    for (part, mut blob) in (0_i64..).zip(blobs).filter(|(_, blob)| !blob.is_empty()) {
        add_checksum(&mut blob);
        insert.execute(params![part, batch, blob])?;
    }
    db.prepare_cached("UPDATE meta SET last_batch = ?")?.execute([batch])?;
    Ok(counts)
}

/// Gives `take` the latest record of each id in `part` that was written after the batch `after`. Skips the compacted
/// rows of periods that ended long ago. Returns how much of what it read is not compacted.
pub(super) fn read(
    db: &Connection,
    part: usize,
    after: Batch,
    now: Micros,
    mut take: impl FnMut(Record),
) -> Result<Backlog, Fault> {
    let latest = read_changes(db, part, after)?;
    let compacted =
        db.prepare_cached("SELECT compacted FROM parts WHERE part = ?")?.query_row([part as i64], |it| it.get(0));
    if compacted.optional()?.is_some_and(|compacted: Batch| compacted > after) {
        let mut select = db.prepare_cached(
            "SELECT id, period, kept_until, value FROM records WHERE part = ? AND period BETWEEN ? AND ? AND batch > ?",
        )?;
        for (from, to) in [(0, 0), (Period::least_number_since(now.saturating_sub(2 * DAY)), u32::MAX)] {
            let mut rows = select.query(params![part as i64, from, to, after])?;
            while let Some(row) = rows.next()? {
                let id = row.get::<_, [u8; 16]>(0)?.into();
                if !latest.positions.contains_key(&id) {
                    let (period, kept_until) =
                        (Period::from_number(row.get(1)?), row.get::<_, i64>(2)?.cast_unsigned());
                    take(Record { id, period, kept_until, name: None, value: value(row, 3)? });
                }
            }
        }
    }
    latest.records.into_iter().for_each(take);
    Ok(latest.backlog)
}

fn read_changes(db: &Connection, part: usize, after: Batch) -> Result<Latest, Fault> {
    let mut select = db.prepare_cached("SELECT records FROM changes WHERE part = ? AND batch > ? ORDER BY batch")?;
    let (mut rows, mut latest) = (select.query([part as i64, after])?, Latest::default());
    while let Some(row) = rows.next()? {
        let mut rest = checked(row, 0)?;
        latest.backlog.batches += 1;
        while !rest.is_empty() {
            let mut record: Record;
            (record, rest) = postcard::take_from_bytes(rest).map_err(unreadable)?;
            latest.backlog.records += 1;
            let position = *latest.positions.entry(record.id).or_insert(latest.records.len());
            match latest.records.get_mut(position) {
                Some(earlier) => {
                    record.name = record.name.or(earlier.name.take());
                    *earlier = record;
                }
                None => latest.records.push(record),
            }
        }
    }
    Ok(latest)
}

pub(super) fn has_changes(db: &Connection, part: usize) -> Result<bool, Fault> {
    Ok(db.prepare_cached("SELECT 1 FROM changes WHERE part = ?")?.exists([part as i64])?)
}

pub(super) fn compact(db: &Connection, part: usize, now: Micros) -> Result<(), Fault> {
    let (mut records, batch, part) = (read_changes(db, part, 0)?.records, last_batch(db)?, part as i64);
    if records.is_empty() {
        return Ok(());
    }
    // In the table's order, so that each of its pages is written once.
    records.sort_unstable_by_key(|record| (record.period, record.id.1, record.id.0));
    let mut delete = db.prepare_cached("DELETE FROM records WHERE part = ? AND period = ? AND id = ?")?;
    let mut upsert = db.prepare_cached(
        "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
         batch = excluded.batch, kept_until = excluded.kept_until, value = excluded.value",
    )?;
    let mut blob = Vec::new();
    for Record { id, period, kept_until, name, value } in &records {
        let (id, period) = (<[u8; 16]>::from(*id), period.map_or(0, Period::number));
        if *kept_until <= now {
            delete.execute(params![part, period, id])?;
            continue;
        }
        blob.clear();
        postcard::to_io(value, &mut blob).map_err(unreadable)?;
        add_checksum(&mut blob);
        let name = name.as_deref().map(|name| [&name.bucket, &name.owner, &name.scope].map(|text| text.as_str()));
        let [bucket, client, scope] = name.map_or([None; 3], |name| name.map(Some));
        let kept_until = i64::try_from(*kept_until).unwrap_or(i64::MAX);
        upsert.execute(params![part, period, id, batch, kept_until, bucket, client, scope, blob])?;
    }
    db.prepare_cached("DELETE FROM changes WHERE part = ?")?.execute([part])?;
    db.prepare_cached("INSERT OR REPLACE INTO parts VALUES (?, ?)")?.execute([part, batch])?;
    Ok(())
}

pub(super) fn delete_lapsed(db: &Connection, part: usize, now: Micros) -> Result<(), Fault> {
    let mut delete = db.prepare_cached("DELETE FROM records WHERE part = ? AND kept_until <= ?")?;
    Ok(delete.execute([part as i64, now.cast_signed()]).map(drop)?)
}

/// Adds the compacted counters of `part` that come `after` an id to `rows`. Returns the last id if that fills the page.
pub(super) fn report(
    db: &Connection,
    query: &ReportQuery,
    (part, after): (usize, Fingerprint),
    rows: &mut Vec<ReportRow>,
) -> Result<Option<Fingerprint>, Fault> {
    let mut select = db.prepare_cached(
        "SELECT id, client, scope, value FROM records WHERE part = ? AND period = ? AND id > ? AND bucket = ? ORDER BY id",
    )?;
    let mut found =
        select.query(params![part as i64, query.period.number(), <[u8; 16]>::from(after), query.bucket.as_str()])?;
    while let Some(row) = found.next()? {
        let Value::Counter(counter) = value(row, 3)? else { continue };
        if counter.used != Amounts::default() {
            let text = |column| Ok::<_, Fault>(row.get_ref(column)?.as_str().map_err(unreadable)?.into());
            rows.push(ReportRow { owner: text(1)?, scope: text(2)?, used: counter.used });
        }
        if rows.len() >= query.limit {
            return Ok(Some(row.get::<_, [u8; 16]>(0)?.into()));
        }
    }
    Ok(None)
}

/// SQLite notices damage to its own structure, but not to what it holds.
pub(super) fn add_checksum(blob: &mut Vec<u8>) {
    blob.extend(crc32fast::hash(blob).to_le_bytes());
}

pub(super) fn checked<'a>(row: &'a Row<'_>, column: usize) -> Result<&'a [u8], Fault> {
    match row.get_ref(column)?.as_blob().map_err(unreadable)?.split_last_chunk() {
        Some((data, &checksum)) if crc32fast::hash(data).to_le_bytes() == checksum => Ok(data),
        _ => Err(Fault::Damaged("a checksum is wrong".into())),
    }
}

fn value(row: &Row<'_>, column: usize) -> Result<Value, Fault> {
    postcard::from_bytes(checked(row, column)?).map_err(unreadable)
}

pub(super) fn unreadable(error: impl std::error::Error) -> Fault {
    Fault::Damaged(format!("a record cannot be read: {error}"))
}
