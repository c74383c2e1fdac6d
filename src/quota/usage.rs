//! The state of one counter, and the decisions made on it.

use super::gcra::Rate;
use super::{Algorithm, Amounts, Kind, Limits, MAX_AMOUNT, Meter, Micros, Rates, Receipt};

/// The answer to "does this fit?".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It fits. Paced bytes and delayed requests must be held back for `pause` before they are sent.
    Admit { pause: Micros },
    /// It fits after `wait`, if nothing else is spent meanwhile.
    NotYet { kind: Kind, wait: Micros },
    /// It is larger than the whole quota.
    Never { kind: Kind },
    /// `max_concurrent` requests are in flight.
    Busy,
}

impl Verdict {
    pub(crate) fn admits(self) -> bool {
        matches!(self, Verdict::Admit { .. })
    }
}

/// What one counter has spent. The default is a counter that was never used.
///
/// Call [`Usage::advance`] first: the other methods expect a state that is current at `now`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub meters: Amounts<Meter>,
    pub in_flight: u32,
}

impl Usage {
    /// Moves a counter that was stored at `written_at` under `old` rates over to `limits`, keeping what
    /// has refilled. Returns whether the rates differ.
    pub(crate) fn change_rates(&mut self, old: Rates, written_at: Micros, limits: &Limits, now: Micros) -> bool {
        if limits.rates() == Some(old) {
            return false;
        }
        for kind in Kind::ALL {
            let (meter, new) = (self.meters[kind], rate(limits, kind));
            self.meters[kind] = match old.of(kind) {
                None => Meter::empty(now),
                Some(old) if Some(old) == new => meter,
                Some(old) if new.is_some_and(|new| new.is_faster_than(old)) => {
                    old.change(meter, new, limits.in_force_since.max(written_at).min(now))
                }
                Some(old) => old.change(meter, new, now),
            };
        }
        true
    }

    /// The state at `now`: a window that ended is replaced by an empty one starting now.
    pub(crate) fn advance(mut self, limits: &Limits, now: Micros) -> Self {
        match limits.algorithm {
            Algorithm::Window => {
                // The anchors differ only if the bucket used to be GCRA.
                let Amounts { requests, upload, download } = self.meters;
                let since = requests.since.max(upload.since).max(download.since);
                let over = since == 0 || now >= since + limits.period;
                for kind in Kind::ALL {
                    let used = self.meters[kind].used;
                    self.meters[kind] = if over { Meter::empty(now) } else { Meter::new(used, since) };
                }
            }
            Algorithm::Gcra => {
                for kind in Kind::ALL {
                    self.meters[kind] = match rate(limits, kind) {
                        Some(rate) => rate.advance(self.meters[kind], now),
                        None => Meter::empty(now),
                    };
                }
            }
        }
        self
    }

    /// Forgives GCRA use that no tier's limit allows any more, so that a lowered limit costs at most
    /// one period. Returns whether anything changed; if so the state must be stored even when the
    /// charge is refused, or the wait that was announced would not hold.
    pub(crate) fn forgive_excess(&mut self, limits: &Limits, now: Micros) -> bool {
        let mut changed = false;
        for kind in Kind::ALL {
            if let Some(rate) = rate(limits, kind).filter(|_| !limits.paces(kind)) {
                let excess = rate.level(self.meters[kind], now).saturating_sub(limits.most_kept(kind));
                self.meters[kind].used -= excess;
                changed |= excess > 0;
            }
        }
        changed
    }

    /// Whether a GCRA meter that is not paced holds more than its whole quota, as after a higher tier's use.
    pub(crate) fn exceeds_quota(&self, limits: &Limits, now: Micros) -> bool {
        let exceeds = |kind| rate(limits, kind).is_some_and(|rate| rate.level(self.meters[kind], now) > rate.capacity);
        Kind::ALL.into_iter().any(|kind| !limits.paces(kind) && exceeds(kind))
    }

    /// Decides on `cost`, and on one more request in flight if `slot` is set.
    ///
    /// "Never" outranks "not yet", which names the quota with the longest wait and outranks "busy".
    pub(crate) fn check(&self, limits: &Limits, cost: Amounts, slot: bool, now: Micros) -> Verdict {
        let mut pause = 0;
        let mut longest: Option<(Kind, Micros)> = None;
        for kind in Kind::ALL {
            let Some(capacity) = limits.quota[kind].filter(|_| cost[kind] > 0) else { continue };
            if limits.paces(kind) {
                let mut meter = self.meters[kind];
                meter.used = meter.used.saturating_add(cost[kind]);
                pause = pause.max(Rate { capacity, period: limits.period }.wait_for_level(meter, capacity, now));
            } else if cost[kind] > capacity {
                return Verdict::Never { kind };
            } else {
                let wait = self.wait_for_level(limits, kind, capacity - cost[kind], now);
                let delay = if kind == Kind::Requests { wait.min(limits.max_delay) } else { 0 };
                pause = pause.max(delay);
                if wait - delay > longest.map_or(0, |(_, wait)| wait) {
                    longest = Some((kind, wait - delay));
                }
            }
        }
        match longest {
            Some((kind, wait)) => Verdict::NotYet { kind, wait },
            None if slot && limits.max_concurrent.is_some_and(|max| self.in_flight >= max) => Verdict::Busy,
            None => Verdict::Admit { pause },
        }
    }

    /// Spends a `cost` that [`Usage::check`] admitted. A window also counts what it does not limit.
    /// Counts saturate at what the Redis scripts can hold; only unlimited or paced amounts get there.
    pub(crate) fn spend(&mut self, limits: &Limits, cost: Amounts) {
        for kind in Kind::ALL {
            let used = &mut self.meters[kind].used;
            match (limits.algorithm, limits.quota[kind]) {
                (Algorithm::Window, _) => *used = used.saturating_add(cost[kind]).min(MAX_AMOUNT),
                (Algorithm::Gcra, Some(_)) => *used = (*used + cost[kind].min(MAX_AMOUNT)).min(2 * MAX_AMOUNT),
                (Algorithm::Gcra, None) => {}
            }
        }
    }

    /// The receipt for the `amount` that was just spent on `kind`.
    pub(crate) fn receipt(&self, limits: &Limits, kind: Kind, amount: u64, now: Micros) -> Receipt {
        Receipt::new(self.meters[kind], rate(limits, kind), amount, now)
    }

    /// What is spent now. Above the quota after a limit was lowered, or while paced bytes queue.
    pub(crate) fn level(&self, limits: &Limits, kind: Kind, now: Micros) -> u64 {
        let meter = self.meters[kind];
        rate(limits, kind).map_or(meter.used, |rate| rate.level(meter, now))
    }

    /// What is left of a quota; `None` if `kind` is unlimited.
    pub(crate) fn remaining(&self, limits: &Limits, kind: Kind, now: Micros) -> Option<u64> {
        limits.quota[kind].map(|capacity| capacity.saturating_sub(self.level(limits, kind, now)))
    }

    /// How long until no more than `level` of `kind` is spent.
    pub(crate) fn wait_for_level(&self, limits: &Limits, kind: Kind, level: u64, now: Micros) -> Micros {
        let meter = self.meters[kind];
        match rate(limits, kind) {
            Some(rate) => rate.wait_for_level(meter, level, now),
            None if meter.used <= level => 0,
            None => (meter.since + limits.period).saturating_sub(now),
        }
    }

    /// When every quota is full. From then on the counter need not be stored.
    pub(crate) fn expires_at(&self, limits: &Limits, now: Micros) -> Micros {
        match limits.algorithm {
            Algorithm::Window => self.meters.requests.since + limits.period,
            Algorithm::Gcra => {
                let waits = Kind::ALL.map(|kind| self.wait_for_level(limits, kind, 0, now));
                now.saturating_add(waits.into_iter().max().unwrap_or(0))
            }
        }
    }
}

/// The refill rate of `kind`, if the bucket is GCRA and limits it.
fn rate(limits: &Limits, kind: Kind) -> Option<Rate> {
    let capacity = limits.quota[kind].filter(|_| limits.algorithm == Algorithm::Gcra)?;
    Some(Rate { capacity, period: limits.period })
}

impl Limits {
    /// What is done about `verdict`: a shadow bucket refuses and slows nothing.
    pub(crate) fn enforce(&self, verdict: Verdict) -> Verdict {
        if self.shadow { Verdict::Admit { pause: 0 } } else { verdict }
    }

    /// GCRA use above this is forgiven. Delayed requests are charged before they fit, so it covers them.
    pub(crate) fn most_kept(&self, kind: Kind) -> u64 {
        let largest = self.quota[kind].unwrap_or(0).max(self.ceiling[kind]);
        let delayed = (kind == Kind::Requests && self.max_delay > 0).then(|| self.refill_in(kind, self.max_delay));
        delayed.flatten().map_or(largest, |delayed| largest.saturating_add(delayed).saturating_add(1).min(MAX_AMOUNT))
    }

    /// How much of `kind` comes back in `time`, if it comes back evenly.
    pub(crate) fn refill_in(&self, kind: Kind, time: Micros) -> Option<u64> {
        rate(self, kind).map(|rate| rate.refill(time))
    }
}
