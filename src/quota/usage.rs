//! The state of one counter, and the decisions made on it.

use super::gcra::Rate;
use super::{
    Algorithm, Amounts, Bounds, Grant, GrantChange, Kind, Limits, MAX_AMOUNT, Meter, Micros, Period, Rates, Receipt,
};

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
    pub grant: Grant,
    pub in_flight: u32,
    /// The counter's period, in a bucket with a calendar.
    pub period: Option<Period>,
}

impl Usage {
    /// The quota on `kind` with the grant; `None` if it is unlimited.
    pub(crate) fn quota(&self, limits: &Limits, kind: Kind) -> Option<u64> {
        limits.quota[kind].map(|quota| self.grant.raise(kind, quota))
    }

    /// The rates of `limits`, raised by the grant; `None` for a window.
    pub(crate) fn rates(&self, limits: &Limits) -> Option<Rates> {
        limits.rates_with(&self.grant)
    }

    /// The grant after `change`. It lapses with the window. GCRA has no window, so there it lasts one interval from the
    /// first addition.
    pub(crate) fn changed_grant(&self, limits: &Limits, change: GrantChange, now: Micros) -> Grant {
        let GrantChange::Add(amounts) = change else { return Grant::default() };
        let sum = |kind| self.grant.raise(kind, amounts[kind].min(MAX_AMOUNT));
        let until = match limits.algorithm {
            Algorithm::Window => self.expires_at(limits, now).max(self.grant.until),
            Algorithm::Gcra if self.grant.exists() => self.grant.until,
            Algorithm::Gcra => now + limits.period,
        };
        Grant { requests: sum(Kind::Requests), upload: sum(Kind::Upload), until }
    }

    pub(crate) fn bounds(&self, limits: &Limits) -> Option<Bounds> {
        Some(limits.calendar?.bounds(self.period?))
    }

    /// The length of this counter's interval.
    pub(crate) fn interval(&self, limits: &Limits) -> Micros {
        self.bounds(limits).map_or(limits.period, |bounds| bounds.end - bounds.start)
    }

    /// Moves a counter that was stored at `written_at` under `old` rates over to `limits`, keeping what
    /// has refilled. Returns whether the rates differ.
    pub(crate) fn change_rates(&mut self, old: Rates, written_at: Micros, limits: &Limits, now: Micros) -> bool {
        if self.rates(limits) == Some(old) {
            return false;
        }
        for kind in Kind::ALL {
            let (meter, new) = (self.meters[kind], self.rate(limits, kind));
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
                if over && since > 0 {
                    self.grant = Grant::default();
                }
                for kind in Kind::ALL {
                    let used = self.meters[kind].used;
                    self.meters[kind] = if over { Meter::empty(now) } else { Meter::new(used, since) };
                }
            }
            Algorithm::Gcra => {
                for kind in Kind::ALL {
                    self.meters[kind] = match self.rate(limits, kind) {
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
            if let Some(rate) = self.rate(limits, kind).filter(|_| !limits.paces(kind)) {
                let excess = rate.level(self.meters[kind], now).saturating_sub(self.most_kept(limits, kind));
                self.meters[kind].used -= excess;
                changed |= excess > 0;
            }
        }
        changed
    }

    /// Whether a GCRA meter that is not paced holds more than its whole quota, as after a higher tier's use.
    pub(crate) fn exceeds_quota(&self, limits: &Limits, now: Micros) -> bool {
        let exceeds =
            |kind| self.rate(limits, kind).is_some_and(|rate| rate.level(self.meters[kind], now) > rate.capacity);
        Kind::ALL.into_iter().any(|kind| !limits.paces(kind) && exceeds(kind))
    }

    /// Decides on `cost`, and on one more request in flight if `slot` is set.
    ///
    /// "Never" outranks "not yet", which names the quota with the longest wait and outranks "busy".
    pub(crate) fn check(&self, limits: &Limits, cost: Amounts, slot: bool, now: Micros) -> Verdict {
        let mut pause = 0;
        let mut longest: Option<(Kind, Micros)> = None;
        for kind in Kind::ALL {
            let Some(capacity) = self.quota(limits, kind).filter(|_| cost[kind] > 0) else { continue };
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
        Receipt::new(self.meters[kind], self.rate(limits, kind), amount, now)
    }

    /// What is spent now. Above the quota after a limit was lowered, or while paced bytes queue.
    pub(crate) fn level(&self, limits: &Limits, kind: Kind, now: Micros) -> u64 {
        let meter = self.meters[kind];
        self.rate(limits, kind).map_or(meter.used, |rate| rate.level(meter, now))
    }

    /// What is left of a quota; `None` if `kind` is unlimited.
    pub(crate) fn remaining(&self, limits: &Limits, kind: Kind, now: Micros) -> Option<u64> {
        self.quota(limits, kind).map(|capacity| capacity.saturating_sub(self.level(limits, kind, now)))
    }

    /// How long until no more than `level` of `kind` is spent.
    pub(crate) fn wait_for_level(&self, limits: &Limits, kind: Kind, level: u64, now: Micros) -> Micros {
        let meter = self.meters[kind];
        match self.rate(limits, kind) {
            Some(rate) => rate.wait_for_level(meter, level, now),
            None if meter.used <= level => 0,
            // Never 0, which would mean that it fits: an upload can outlast the period that it is charged in.
            None => self.expires_at(limits, now).saturating_sub(now).max(1),
        }
    }

    /// When every quota is full.
    pub(crate) fn expires_at(&self, limits: &Limits, now: Micros) -> Micros {
        match limits.algorithm {
            Algorithm::Window => self.bounds(limits).map_or(self.meters.requests.since + limits.period, |it| it.end),
            Algorithm::Gcra => {
                let waits = Kind::ALL.map(|kind| self.wait_for_level(limits, kind, 0, now));
                now.saturating_add(waits.into_iter().max().unwrap_or(0))
            }
        }
    }

    /// How much of `kind` comes back in `time`, if it comes back evenly.
    pub(crate) fn refill_in(&self, limits: &Limits, kind: Kind, time: Micros) -> Option<u64> {
        self.rate(limits, kind).map(|rate| rate.refill(time))
    }

    /// The refill rate of `kind`, if the bucket is GCRA and limits it.
    fn rate(&self, limits: &Limits, kind: Kind) -> Option<Rate> {
        let capacity = (limits.algorithm == Algorithm::Gcra).then(|| self.quota(limits, kind))??;
        Some(Rate { capacity, period: limits.period })
    }

    /// GCRA use above this is forgiven. It includes room for delayed requests, which are charged before they fit.
    fn most_kept(&self, limits: &Limits, kind: Kind) -> u64 {
        let delays = kind == Kind::Requests && limits.max_delay > 0;
        let delayed = delays.then(|| self.refill_in(limits, kind, limits.max_delay)).flatten();
        let delayed = delayed.map_or(0, |delayed| delayed.min(MAX_AMOUNT) + 1);
        (limits.largest_quota(kind) + self.grant.of(kind) + delayed).min(MAX_AMOUNT)
    }
}

impl Limits {
    /// What is done about `verdict`: a shadow bucket refuses and slows nothing.
    pub(crate) fn enforce(&self, verdict: Verdict) -> Verdict {
        if self.shadow { Verdict::Admit { pause: 0 } } else { verdict }
    }

    /// The largest quota on `kind` of any tier.
    pub(crate) fn largest_quota(&self, kind: Kind) -> u64 {
        self.quota[kind].unwrap_or(0).max(self.ceiling[kind])
    }
}
