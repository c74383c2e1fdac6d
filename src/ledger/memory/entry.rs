//! One counter as memory holds it: the twin of a value in Redis.

use crate::ledger::charge::{Refunded, Settlement, Stored, keep_until};
use crate::quota::{Amounts, History, Kind, Limits, MAX_AMOUNT, Meter, Micros, Rates, Usage};

#[derive(Clone, Default)]
pub(in crate::ledger) struct Entry {
    used: Amounts,
    since: Amounts<Micros>,
    keep_until: Micros,
    /// Boxed, so that windows do not pay for it.
    refill: Option<Box<Refill>>,
    pub(super) in_flight: u32,
    /// The largest share of any quota that was spent at the last write, in 256ths.
    pub(super) weight: u8,
}

/// What only a GCRA counter has.
#[derive(Clone)]
struct Refill {
    rates: Rates,
    written_at: Micros,
    began: Amounts<Micros>,
    drained: Amounts,
    /// `None` until one of them is not empty.
    histories: Option<Box<Amounts<History>>>,
}

impl Entry {
    pub(in crate::ledger) fn keep_until(&self) -> Micros {
        self.keep_until
    }

    pub(super) fn expired(&self, now: Micros) -> bool {
        self.keep_until <= now && self.in_flight == 0
    }

    pub(in crate::ledger) fn read(&self, now: Micros) -> Stored {
        let mut stored = Stored { usage: Usage { in_flight: self.in_flight, ..Usage::default() }, ..Stored::default() };
        if now < self.keep_until {
            stored.usage.meters = Amounts::from_fn(|kind| Meter::new(self.used[kind], self.since[kind]));
            if let Some(refill) = &self.refill {
                (stored.rates, stored.written_at) = (Some(refill.rates), refill.written_at);
                for kind in Kind::ALL {
                    let meter = &mut stored.usage.meters[kind];
                    (meter.began, meter.drained) = (refill.began[kind], refill.drained[kind]);
                }
            }
        }
        stored
    }

    /// Stores `usage`, which was read from this entry and now includes `spent`.
    pub(super) fn store(&mut self, usage: &Usage, limits: &Limits, spent: Amounts, now: Micros) {
        if let Some(rates) = limits.rates().filter(|_| limits.refundable) {
            let was_gcra = self.refill.is_some();
            let refill = self.refill.get_or_insert_with(|| Box::new(Refill::new(usage, rates, now)));
            for kind in Kind::ALL {
                let position = rates.of(kind).map_or(0, |rate| rate.position(usage.meters[kind], now));
                refill.record(kind, usage.meters[kind], position, spent[kind], was_gcra);
            }
        }
        self.set(usage, limits, now);
        self.in_flight = usage.in_flight;
    }

    /// Takes the amounts of a `usage` from elsewhere, to which no refund here can apply.
    pub(super) fn replace(&mut self, usage: &Usage, limits: &Limits, now: Micros) {
        self.refill.iter_mut().for_each(|refill| refill.histories = None);
        self.set(usage, limits, now);
    }

    fn set(&mut self, usage: &Usage, limits: &Limits, now: Micros) {
        self.used = Amounts::from_fn(|kind| usage.meters[kind].used);
        self.since = Amounts::from_fn(|kind| usage.meters[kind].since);
        self.keep_until = keep_until(usage, limits, now);
        self.weigh(usage, limits, now);
        match (limits.rates(), &mut self.refill) {
            (Some(rates), Some(refill)) => {
                **refill = Refill { histories: refill.histories.take(), ..Refill::new(usage, rates, now) };
            }
            (rates, refill) => *refill = rates.map(|rates| Box::new(Refill::new(usage, rates, now))),
        }
    }

    pub(super) fn weigh(&mut self, usage: &Usage, limits: &Limits, now: Micros) {
        let share = |kind| limits.quota[kind].map_or(0, |all| usage.level(limits, kind, now).min(all) * 256 / all);
        self.weight = u8::try_from(Kind::ALL.map(share).into_iter().fold(0, u64::max)).unwrap_or(u8::MAX);
    }

    /// Goes by the stored rates and only subtracts: the limits of `item` may be from before a reload.
    pub(in crate::ledger) fn refund(&mut self, item: &Settlement<'_>, now: Micros) -> Refunded {
        let limits = &item.counter.limits;
        let stored = self.read(now);
        let rates = stored.rates.or(limits.rates());
        let mut unused = History::default();
        let returned = Amounts::from_fn(|kind| {
            let history =
                self.refill.as_mut().map(|refill| refill.histories.as_mut().map_or(&mut unused, |all| &mut all[kind]));
            match rates.map(|rates| rates.of(kind)) {
                // GCRA counts nothing that it does not limit.
                Some(None) => 0,
                rate => item.receipts[kind].redeem(
                    item.refund[kind],
                    stored.usage.meters[kind],
                    rate.flatten(),
                    history,
                    now,
                ),
            }
        });
        self.subtract(returned);
        let (usage, _) = self.read(now).under(limits, now);
        if returned != Amounts::default() {
            self.weigh(&usage, limits, now);
        }
        Refunded { usage, now, returned }
    }

    /// Leaves the anchors and the expiry of the rest alone.
    pub(super) fn subtract(&mut self, amounts: Amounts) {
        self.used = Amounts::from_fn(|kind| self.used[kind].saturating_sub(amounts[kind]));
        if self.used == Amounts::default() {
            self.clear();
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self { in_flight: self.in_flight, ..Self::default() };
    }
}

impl Refill {
    fn new(usage: &Usage, rates: Rates, written_at: Micros) -> Self {
        let began = Amounts::from_fn(|kind| usage.meters[kind].began);
        Self { rates, written_at, began, drained: Amounts::from_fn(|kind| usage.meters[kind].drained), histories: None }
    }

    /// Notes that `meter` has just been charged `amount`. Unless it `was_gcra`, the times of earlier charges are unknown.
    fn record(&mut self, kind: Kind, meter: Meter, position: u64, amount: u64, was_gcra: bool) {
        let earlier = meter.used.saturating_sub(amount.min(MAX_AMOUNT));
        if let Some(histories) = self.histories.as_mut().filter(|_| earlier == 0 || meter.began != self.began[kind]) {
            histories[kind] = History::default();
        }
        if position == 0 || (amount == 0 && was_gcra) {
            return;
        }
        let history = &mut self.histories.get_or_insert_default()[kind];
        if history.is_empty() {
            history.record(if was_gcra { 0 } else { position }, earlier + meter.drained);
        }
        history.record(position, amount);
    }
}
