//! The even refill of GCRA.
//!
//! A [`Meter`] holds what was spent since an anchor time; the refill since then is derived, never
//! stored. At a steady rate the anchor moves only by whole periods or when the quota is full again,
//! so no rounding error accumulates. Storing an amount rather than an arrival time keeps a client's
//! use meaningful when its limit or algorithm changes.

use serde::{Deserialize, Serialize};

use super::{Algorithm, Amounts, Grant, Kind, Limits, MAX_AMOUNT, Meter, Micros};

/// The rates of a counter's three meters. They are stored with it, so that the time up to a change of
/// limits refills at the rate that held then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rates {
    pub period: Micros,
    /// 0 where there is no limit.
    pub capacity: Amounts,
}

impl Limits {
    /// `None` for a window.
    pub(crate) fn rates(&self) -> Option<Rates> {
        self.rates_with(&Grant::default())
    }

    pub(super) fn rates_with(&self, grant: &Grant) -> Option<Rates> {
        let capacity = || Amounts::from_fn(|kind| self.quota[kind].map_or(0, |quota| grant.raise(kind, quota)));
        (self.algorithm == Algorithm::Gcra).then(|| Rates { period: self.period, capacity: capacity() })
    }
}

impl Rates {
    /// Limits that refill at these rates.
    pub(crate) fn limits(&self) -> Limits {
        let quota = Amounts::from_fn(|kind| self.of(kind).map(|rate| rate.capacity));
        Limits { quota, ..Limits::new(self.period.max(1), Algorithm::Gcra) }
    }

    pub(crate) fn of(&self, kind: Kind) -> Option<Rate> {
        (self.capacity[kind] > 0).then_some(Rate { capacity: self.capacity[kind], period: self.period })
    }
}

/// `capacity` units per `period`, both above zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rate {
    pub(super) capacity: u64,
    pub(super) period: Micros,
}

impl Rate {
    /// Whole units refilled in `elapsed`.
    pub(super) fn refill(self, elapsed: Micros) -> u64 {
        narrow(u128::from(elapsed) * u128::from(self.capacity) / u128::from(self.period))
    }

    /// The shortest time in which `amount` is refilled.
    pub(super) fn time_for(self, amount: u64) -> Micros {
        narrow((u128::from(amount) * u128::from(self.period)).div_ceil(u128::from(self.capacity)))
    }

    /// What is spent and not yet refilled.
    pub(super) fn level(self, meter: Meter, now: Micros) -> u64 {
        meter.used.saturating_sub(self.refill(now.saturating_sub(meter.since)))
    }

    /// The refill since the meter began.
    pub(crate) fn position(self, meter: Meter, now: Micros) -> u64 {
        meter.drained + self.refill(now.saturating_sub(meter.since))
    }

    /// On doubles, to agree with the Redis scripts.
    pub(super) fn is_faster_than(self, other: Rate) -> bool {
        self.capacity as f64 / self.period as f64 > other.capacity as f64 / other.period as f64
    }

    /// Moves the anchor to within one period of `now`.
    pub(super) fn advance(self, meter: Meter, now: Micros) -> Meter {
        if self.level(meter, now) == 0 {
            return Meter::empty(now);
        }
        let periods = now.saturating_sub(meter.since) / self.period;
        let refilled = periods * self.capacity;
        let mut meter = Meter {
            used: meter.used - refilled,
            since: meter.since + periods * self.period,
            drained: meter.drained + refilled,
            ..meter
        };
        // Positions must stay exact in the Redis scripts' doubles. Restarting them only loses pending refunds.
        if meter.drained > MAX_AMOUNT - self.capacity {
            (meter.began, meter.drained) = (now, 0);
        }
        meter
    }

    /// Deducts the refill up to `at`. From then on the meter follows `next`, or does not refill at all. The fraction of
    /// a unit already refilled carries over, or alternating rates would never refill a whole unit.
    pub(super) fn change(self, meter: Meter, next: Option<Rate>, at: Micros) -> Meter {
        let meter = self.advance(meter, at);
        let (elapsed, period) = (at.saturating_sub(meter.since), u128::from(self.period));
        let refilled = self.refill(elapsed);
        let started = u128::from(elapsed) * u128::from(self.capacity) % period;
        let head_start = next.map_or(0, |next| narrow(started * u128::from(next.period) / period) / next.capacity);
        let since = at.saturating_sub(head_start).max(1);
        Meter { used: meter.used - refilled, since, drained: meter.drained + refilled, ..meter }
    }

    /// How long until the level is down to `level`.
    pub(super) fn wait_for_level(self, meter: Meter, level: u64, now: Micros) -> Micros {
        match meter.used.saturating_sub(level) {
            0 => 0,
            excess => meter.since.saturating_add(self.time_for(excess)).saturating_sub(now),
        }
    }
}

fn narrow(wide: u128) -> u64 {
    u64::try_from(wide).unwrap_or(u64::MAX)
}
