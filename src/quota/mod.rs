//! Window and GCRA arithmetic on integers. Every function is given `now`; nothing here does I/O.

mod counter;
mod gcra;
mod limits;
mod meter;
mod report;
#[cfg(test)]
mod tests;
mod usage;

pub(crate) use counter::{Counter, CounterKey};
pub use limits::Algorithm;
pub(crate) use limits::{Amounts, Kind, Limits, MAX_AMOUNT, MAX_PERIOD, Micros, SECOND};
pub(crate) use meter::Meter;
pub(crate) use report::Report;
pub(crate) use usage::{Receipt, Usage, Verdict};
