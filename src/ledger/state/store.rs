//! Keeps the database in step with what this process holds in memory. Everything here blocks.
//!
//! Two processes can share the database. Each first takes in the other's batches and then writes its own, under
//! one lock. So the latest record of a counter always includes all the earlier ones.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use rusqlite::{Connection, Transaction, TransactionBehavior};

use super::error::Fault;
use super::file::{self, Place, check_format};
use super::tables::{self, Backlog, Batch, PARTS};
use super::uploads;
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::local::Local;
use crate::ledger::record::{Record, Value};
use crate::ledger::{ReportQuery, ReportRow};
use crate::quota::{Calendar, Micros, Period};

/// Records in one batch, roughly. It bounds the memory that a write takes.
const BATCH_SIZE: usize = 8192;
/// A partition is compacted once it has this many records for each counter. More would cost start-up time and
/// room on the disk, and fewer would cost CPU.
const RECORDS_PER_COUNTER: usize = 6;
const FEWEST_RECORDS: usize = 2048;
const MOST_BATCHES: usize = 4096;

pub(super) struct Store {
    db: Connection,
    replica: Replica,
    /// `None` for a database in memory.
    place: Option<Place>,
    /// Something has been written since the write-ahead log was last emptied.
    log_is_used: bool,
}

/// What this process has of the database.
struct Replica {
    local: Arc<Local>,
    /// Memory includes every batch up to this one.
    seen: Batch,
    /// The calendars that were in use when memory was loaded.
    calendars: Vec<&'static Calendar>,
    backlogs: [Backlog; PARTS],
}

impl Store {
    /// Reads all that still counts into `local`.
    pub(super) fn load(db: Connection, local: Arc<Local>) -> Result<Self, Fault> {
        let mut replica = Replica { local, seen: 0, calendars: Calendar::all(), backlogs: [Backlog::default(); PARTS] };
        replica.catch_up(&begin(&db, TransactionBehavior::Deferred)?)?;
        file::accept(&db)?;
        Ok(Self { place: Place::of(&db)?, db, replica, log_is_used: true })
    }

    /// Takes in what other processes have written, and writes every change that was made before the call.
    pub(super) fn sync(&mut self) -> Result<(), Fault> {
        self.place.iter().try_for_each(Place::check)?;
        if self.replica.local.unsaved() == 0 {
            self.replica.catch_up(&begin(&self.db, TransactionBehavior::Deferred)?)?;
            // If the log cannot be emptied now, nothing is lost, and the next turn tries again.
            self.log_is_used = self.log_is_used && !file::empty_log(&self.db)?;
            return Ok(());
        }
        let (mut next_shard, mut next_stripe) = (0, 0);
        while !self.write_batch(&mut next_shard, &mut next_stripe)? {}
        self.log_is_used = true;
        Ok(())
    }

    /// Writes one batch. Returns whether it has reached the end of the changed counters, last-seen tiers and uploads.
    fn write_batch(&mut self, next_shard: &mut usize, next_stripe: &mut usize) -> Result<bool, Fault> {
        let transaction = begin(&self.db, TransactionBehavior::Immediate)?;
        self.replica.catch_up(&transaction)?;
        let Replica { local, seen, backlogs, .. } = &mut self.replica;
        let (counters, all_counters) = local.memory.take_changes(next_shard, BATCH_SIZE);
        let (sightings, all_sightings) = local.last_seen.take_changes(next_stripe, BATCH_SIZE);
        let assignments = local.assignments.take_changes(&local.memory.names, local.clock.now());
        let sums = local.uploads.take_changes(BATCH_SIZE);

        let records = counters.iter().map(|unsaved| &unsaved.record).chain(&sightings).chain(&assignments);
        let written = tables::append(&transaction, *seen + 1, records).and_then(|counts| {
            uploads::write(&transaction, *seen + 1, &sums)?;
            transaction.commit()?;
            Ok(counts)
        });
        if written.is_err() {
            counters.into_iter().for_each(|unsaved| local.memory.put_back(unsaved));
            sightings.into_iter().for_each(|record| local.last_seen.put_back(record.id));
            sums.iter().for_each(|record| local.uploads.put_back(record.key));
            for record in assignments {
                if let Value::Assigned { client, .. } = record.value {
                    local.assignments.put_back(client);
                }
            }
        }
        for (backlog, records) in backlogs.iter_mut().zip(written?) {
            backlog.add(Backlog { batches: records.min(1), records });
        }
        *seen += 1;
        Ok(all_counters && all_sightings && sums.len() < BATCH_SIZE)
    }

    /// Compacts the partitions that are due, and stops once the time `until` has passed.
    pub(super) fn compact_due(&mut self, until: Instant) -> Result<(), Fault> {
        let most_records = (self.replica.local.memory.len() * RECORDS_PER_COUNTER / PARTS).max(FEWEST_RECORDS);
        loop {
            let backlogs = self.replica.backlogs.iter().enumerate();
            let due = backlogs.filter(|(_, backlog)| backlog.records > most_records || backlog.batches > MOST_BATCHES);
            let Some((part, _)) = due.max_by_key(|(_, backlog)| backlog.records) else { return Ok(()) };
            self.compact(part)?;
            if Instant::now() >= until {
                return Ok(());
            }
        }
    }

    pub(super) fn compact(&mut self, part: usize) -> Result<(), Fault> {
        if tables::has_changes(&self.db, part)? {
            let transaction = begin(&self.db, TransactionBehavior::Immediate)?;
            // Catch up first, or another process's latest batches would have to be found among all the compacted rows.
            self.replica.catch_up(&transaction)?;
            tables::compact(&transaction, part, self.replica.local.clock.steady_now())?;
            transaction.commit()?;
            self.log_is_used = true;
        }
        self.replica.backlogs[part] = Backlog::default();
        Ok(())
    }

    /// Deletes what has lapsed in one partition.
    pub(super) fn clean(&mut self, part: usize) -> Result<(), Fault> {
        self.compact(part)?;
        self.log_is_used = true;
        let transaction = begin(&self.db, TransactionBehavior::Immediate)?;
        tables::delete_lapsed(&transaction, part, self.replica.local.clock.steady_now())?;
        if part == 0 {
            uploads::delete_lapsed(&transaction, self.replica.local.clock.steady_now())?;
        }
        Ok(transaction.commit()?)
    }

    /// See [`tables::report`]. Compact the partition first.
    pub(super) fn report(
        &self,
        query: &ReportQuery,
        position: (usize, Fingerprint),
        rows: &mut Vec<ReportRow>,
    ) -> Result<Option<Fingerprint>, Fault> {
        tables::report(&self.db, query, position, rows)
    }
}

fn begin(db: &Connection, behavior: TransactionBehavior) -> Result<Transaction<'_>, Fault> {
    let transaction = Transaction::new_unchecked(db, behavior)?;
    check_format(&transaction)?;
    Ok(transaction)
}

impl Replica {
    fn catch_up(&mut self, db: &Transaction<'_>) -> Result<(), Fault> {
        let mut ends = Vec::new();
        if self.local.calendars_changed.swap(false, Ordering::Acquire) {
            (self.seen, self.calendars, self.backlogs) = (0, Calendar::all(), [Backlog::default(); PARTS]);
            // Counters that are already saved are extended below, as they are read again.
            self.local.memory.extend_unsaved_periods(|period| self.latest_end(period, &mut ends));
        }
        let (last, now) = (tables::last_batch(db)?, self.local.clock.now());
        for part in (0..PARTS).filter(|_| last > self.seen) {
            let absorb = |record| self.absorb(record, &mut ends, now);
            let backlog = tables::read(db, part, self.seen, now, absorb)?;
            self.backlogs[part].add(backlog);
        }
        if last > self.seen {
            uploads::read(db, self.seen, now, |record| self.local.uploads.absorb(record))?;
        }
        self.seen = last;
        Ok(())
    }

    /// `ends` remembers the results of [`Replica::latest_end`].
    fn absorb(
        &self,
        Record { id, period, kept_until, value, .. }: Record,
        ends: &mut Vec<(Period, Micros)>,
        now: Micros,
    ) {
        let Local { memory, assignments, last_seen, .. } = &*self.local;
        match value {
            Value::Counter(counter) => memory.absorb(id, counter, period.map(|period| self.latest_end(period, ends))),
            Value::LastSeen(tier) if kept_until > now => last_seen.absorb(id, tier, kept_until),
            Value::LastSeen(_) => {}
            Value::Assigned { client, tier } => {
                assignments.absorb(client, tier.filter(|_| kept_until > now), kept_until)
            }
        }
    }

    /// When `period` is over in every calendar.
    fn latest_end(&self, period: Period, known: &mut Vec<(Period, Micros)>) -> Micros {
        known.iter().find(|(other, _)| *other == period).map(|&(_, end)| end).unwrap_or_else(|| {
            let with_its_unit = self.calendars.iter().filter(|calendar| calendar.unit == period.unit());
            let end = with_its_unit.map(|calendar| calendar.bounds(period).end).max().unwrap_or(0);
            known.push((period, end));
            end
        })
    }
}

impl Backlog {
    fn add(&mut self, other: Self) {
        self.batches += other.batches;
        self.records += other.records;
    }
}
