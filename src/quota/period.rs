//! Days, weeks and months by their names, apart from any time zone.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use jiff::civil::{Date, ISOWeekDate, Weekday, date};
use jiff::{SignedDuration, ToSpan};
use serde::{Deserialize, Serialize};

use super::{DAY, Micros};

const EPOCH: Date = date(1970, 1, 1);
/// Keeps the arithmetic away from the ends of jiff's range.
const LAST_DAY: Date = date(9900, 12, 31);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PeriodUnit {
    Day = 1,
    /// From Monday, numbered as in ISO 8601.
    Week = 2,
    Month = 3,
}

impl PeriodUnit {
    pub(crate) const NAMES: &[(&str, Self)] = &[("day", Self::Day), ("week", Self::Week), ("month", Self::Month)];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize - 1].0
    }
}

/// One day, week or month, written `2026-11-30`, `2026-W47` or `2026-11`.
///
/// The number is a stored format: four times the days from 1970 to its last day, plus its unit. So periods
/// are ordered by their ends.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Period(NonZeroU32);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a period is a month, week or day since 1970, written like 2026-11, 2026-W47 or 2026-11-30")]
pub(crate) struct PeriodError;

impl Period {
    pub(crate) fn containing(unit: PeriodUnit, day: Date) -> Self {
        let day = day.clamp(EPOCH, LAST_DAY);
        let last = match unit {
            PeriodUnit::Day => day,
            PeriodUnit::Week => day.saturating_add((6 - day.weekday().to_monday_zero_offset()).days()),
            PeriodUnit::Month => day.last_of_month(),
        };
        let days = (last.duration_since(EPOCH).as_hours() / 24) as u32;
        Self(NonZeroU32::MIN.saturating_add(days * 4 + unit as u32 - 1))
    }

    pub(crate) fn number(self) -> u32 {
        self.0.get()
    }

    pub(crate) fn from_number(number: u32) -> Option<Self> {
        NonZeroU32::new(number).map(Self)
    }

    /// The smallest number of any period whose last day is the UTC day of `time` or later.
    pub(crate) fn least_number_since(time: Micros) -> u32 {
        u32::try_from(time / DAY * 4 + 1).unwrap_or(u32::MAX)
    }

    pub(crate) fn unit(self) -> PeriodUnit {
        match self.number() % 4 {
            2 => PeriodUnit::Week,
            3 => PeriodUnit::Month,
            _ => PeriodUnit::Day,
        }
    }

    pub(super) fn first_day(self) -> Date {
        match self.unit() {
            PeriodUnit::Day => self.last_day(),
            PeriodUnit::Week => self.last_day().saturating_sub(6.days()),
            PeriodUnit::Month => self.last_day().first_of_month(),
        }
    }

    pub(super) fn last_day(self) -> Date {
        EPOCH.saturating_add(SignedDuration::from_hours(24 * i64::from(self.number() / 4)))
    }

    /// The period `count` after this one, or before it if `count` is negative.
    pub(crate) fn plus(self, count: i16) -> Self {
        let span = match self.unit() {
            PeriodUnit::Day => count.days(),
            PeriodUnit::Week => count.weeks(),
            PeriodUnit::Month => count.months(),
        };
        Self::containing(self.unit(), self.first_day().saturating_add(span))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let day = self.last_day();
        match self.unit() {
            PeriodUnit::Day => write!(f, "{day}"),
            PeriodUnit::Week => write!(f, "{}-W{:02}", day.iso_week_date().year(), day.iso_week_date().week()),
            PeriodUnit::Month => write!(f, "{}-{:02}", day.year(), day.month()),
        }
    }
}

impl fmt::Debug for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Period {
    type Err = PeriodError;

    fn from_str(text: &str) -> Result<Self, PeriodError> {
        let parse = || {
            let (year, rest) = text.split_once('-')?;
            let year = year.parse().ok()?;
            let (unit, day) = match (rest.strip_prefix('W'), rest.split_once('-')) {
                (Some(week), _) => {
                    (PeriodUnit::Week, ISOWeekDate::new(year, week.parse().ok()?, Weekday::Sunday).ok()?.date())
                }
                (None, Some((month, day))) => {
                    (PeriodUnit::Day, Date::new(year, month.parse().ok()?, day.parse().ok()?).ok()?)
                }
                (None, None) => (PeriodUnit::Month, Date::new(year, rest.parse().ok()?, 1).ok()?),
            };
            Some(Self::containing(unit, day))
        };
        // Also refuses signs, missing zeros, and dates that were out of range.
        parse().filter(|period| period.to_string() == text).ok_or(PeriodError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(name: &str, count: i16) -> String {
        name.parse::<Period>().unwrap().plus(count).to_string()
    }

    #[test]
    fn periods_follow_each_other_across_leap_days_and_years() {
        for (name, count, expected) in [
            ("2028-02-28", 1, "2028-02-29"),
            ("2100-02-28", 1, "2100-03-01"),
            ("2027-01", 1, "2027-02"),
            ("2027-03", -13, "2026-02"),
            ("2026-W52", 1, "2026-W53"),
            ("2026-W53", 1, "2027-W01"),
            ("2025-W01", -1, "2024-W52"),
        ] {
            assert_eq!(after(name, count), expected);
        }
    }

    #[test]
    fn a_week_belongs_to_the_year_of_its_thursday() {
        let week = |day| Period::containing(PeriodUnit::Week, day).to_string();
        assert_eq!([week(date(2027, 1, 3)), week(date(2024, 12, 30))], ["2026-W53", "2025-W01"]);
    }

    #[test]
    fn only_real_periods_are_read() {
        for text in
            ["", "2026", "2026-13", "2026-1", "2027-02-29", "2027-W53", "2026-w47", "+2026-11", "1969-12", "é-é"]
        {
            assert_eq!(text.parse::<Period>(), Err(PeriodError), "{text}");
        }
    }

    #[test]
    fn the_numbers_are_stable() {
        let numbers =
            ["1970-01-01", "2026-11-30", "2026-W49", "2026-11"].map(|it| it.parse::<Period>().unwrap().number());
        assert_eq!(numbers, [1, 83_149, 83_174, 83_151]);
    }
}
