//! When periods begin and end in a time zone, and how long they are kept.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use parking_lot::Mutex;

use super::{DAY, MAX_AMOUNT, Micros, Period, PeriodUnit};

/// A bucket's `period`, `timezone` and `history`.
#[derive(Debug)]
pub(crate) struct Calendar {
    pub unit: PeriodUnit,
    zone: TimeZone,
    /// How many past periods are kept for reports.
    pub history: u16,
    /// The period that was last found to be current, because asking the zone takes longer than a charge.
    current: ArcSwapOption<Bounds>,
}

/// A period in one calendar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub period: Period,
    pub start: Micros,
    /// The start of the next one.
    pub end: Micros,
    /// When the period leaves the history: at least a day after its end, since uploads that it admitted may still run.
    pub kept_until: Micros,
}

static CALENDARS: Mutex<Vec<&'static Calendar>> = Mutex::new(Vec::new());

impl Calendar {
    pub(crate) const MOST_HISTORY: u16 = 1000;

    /// Each distinct calendar is made once and never freed, so that limits can be copied without counting references.
    pub(crate) fn new(unit: PeriodUnit, zone: TimeZone, history: u16) -> &'static Self {
        let mut all = CALENDARS.lock();
        let known = all.iter().copied().find(|it| (it.unit, &it.zone, it.history) == (unit, &zone, history));
        known.unwrap_or_else(|| {
            let new = Box::leak(Box::new(Self { unit, zone, history, current: ArcSwapOption::empty() }));
            all.push(new);
            new
        })
    }

    /// The calendars of every configuration that this process has read.
    pub(crate) fn all() -> Vec<&'static Self> {
        CALENDARS.lock().clone()
    }

    pub(crate) fn zone_name(&self) -> &str {
        self.zone.iana_name().unwrap_or("UTC")
    }

    /// The period that holds `now`.
    pub(crate) fn at(&self, now: Micros) -> Bounds {
        if let Some(current) = self.current.load().as_deref().filter(|it| (it.start..it.end).contains(&now)) {
            return *current;
        }
        let instant = Timestamp::from_microsecond(now.min(MAX_AMOUNT).cast_signed()).unwrap_or_default();
        let mut bounds = self.work_out(Period::containing(self.unit, self.zone.to_datetime(instant).date()));
        // If clocks go back across midnight, the date is yesterday's again, but the new period has already begun.
        if now >= bounds.end {
            bounds = self.work_out(bounds.period.plus(1));
        }
        self.current.store(Some(Arc::new(bounds)));
        bounds
    }

    pub(crate) fn bounds(&self, period: Period) -> Bounds {
        let current = self.current.load().as_deref().copied().filter(|it| it.period == period);
        current.unwrap_or_else(|| self.work_out(period))
    }

    fn work_out(&self, period: Period) -> Bounds {
        let start_of = |count: u16| self.start_of_day(period.plus(count.cast_signed()).first_day());
        let end = start_of(1);
        Bounds { period, start: start_of(0), end, kept_until: start_of(self.history + 1).max(end + DAY) }
    }

    /// When `day` begins: the first midnight if clocks repeat it, or the end of the gap if they skip it.
    fn start_of_day(&self, day: Date) -> Micros {
        let instant = self.zone.to_timestamp(day.at(0, 0, 0, 0));
        instant.map_or(MAX_AMOUNT, |instant| instant.as_microsecond().max(0).cast_unsigned().min(MAX_AMOUNT))
    }
}

/// Calendars are interned, so comparing addresses is enough.
impl PartialEq for Calendar {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Calendar {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quota::SECOND;

    fn time(text: &str) -> Micros {
        text.parse::<Timestamp>().unwrap().as_microsecond().cast_unsigned()
    }

    fn calendar(unit: PeriodUnit, zone: &str, history: u16) -> &'static Calendar {
        Calendar::new(unit, TimeZone::get(zone).unwrap(), history)
    }

    #[test]
    fn periods_have_their_real_start_and_length() {
        use PeriodUnit::{Day, Month, Week};
        for (unit, zone, name, start, minutes) in [
            (Day, "Europe/Berlin", "2027-03-28", "2027-03-27T23:00Z", 23 * 60),
            (Day, "Europe/Berlin", "2026-10-25", "2026-10-24T22:00Z", 25 * 60),
            (Day, "Australia/Lord_Howe", "2026-10-04", "2026-10-03T13:30Z", 23 * 60 + 30),
            // There is no midnight on this day, and there are two on the next one.
            (Day, "America/Havana", "2026-03-08", "2026-03-08T05:00Z", 23 * 60),
            (Day, "America/Havana", "2026-11-01", "2026-11-01T04:00Z", 25 * 60),
            // Clocks went back from 00:01 to 23:01.
            (Day, "America/St_Johns", "2010-11-07", "2010-11-07T02:30Z", 25 * 60),
            // 30 December was left out.
            (Day, "Pacific/Apia", "2011-12-29", "2011-12-29T10:00Z", 24 * 60),
            (Week, "Europe/Berlin", "2026-W43", "2026-10-18T22:00Z", (7 * 24 + 1) * 60),
            (Week, "UTC", "2026-W53", "2026-12-28T00:00Z", 7 * 24 * 60),
            (Month, "UTC", "2028-02", "2028-02-01T00:00Z", 29 * 24 * 60),
            (Month, "UTC", "2100-02", "2100-02-01T00:00Z", 28 * 24 * 60),
            (Month, "Asia/Kathmandu", "2026-12", "2026-11-30T18:15Z", 31 * 24 * 60),
            (Month, "Europe/Berlin", "2027-03", "2027-02-28T23:00Z", (31 * 24 - 1) * 60),
        ] {
            let (start, end) = (time(start), time(start) + minutes * 60 * SECOND);
            let calendar = calendar(unit, zone, 13);
            for inside in [start, start + 1800 * SECOND, end - 1] {
                for outside in [start - 1, end] {
                    assert_ne!(calendar.at(outside).period.to_string(), name);
                    let found = calendar.at(inside);
                    assert_eq!((found.period.to_string().as_str(), found.start, found.end), (name, start, end));
                }
            }
        }
    }

    #[test]
    fn a_period_is_kept_for_its_history_and_at_least_a_day() {
        let kept = |history| calendar(PeriodUnit::Month, "UTC", history).at(time("2026-11-15T12:00Z")).kept_until;
        assert_eq!([kept(13), kept(0)], [time("2028-01-01T00:00Z"), time("2026-12-02T00:00Z")]);
    }
}
