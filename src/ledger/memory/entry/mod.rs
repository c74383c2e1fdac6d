//! One counter as memory holds it: the twin of a value in Redis.

mod saved;

use std::num::NonZeroU64;

use crate::ledger::charge::{PERIOD_MARGIN, Refunded, Settlement, Stored, keep_until};
use crate::quota::{Amounts, Grant, History, Kind, Limits, MAX_AMOUNT, Meter, Micros, Rates, Usage};

/// The weight of a counter that must not be evicted.
const PINNED: u8 = u8::MAX;

/// Fields that few counters need are boxed in `extra`, to keep the common window counter small.
#[derive(Clone, Default)]
pub(in crate::ledger) struct Entry {
    used: Amounts,
    /// The anchor of the request meter. In a window, all three meters share it.
    since: Micros,
    keep_until: Micros,
    extra: Option<Box<Extra>>,
    pub(super) in_flight: u32,
    /// The largest share of any quota that was spent at the last write, in 256ths.
    pub(super) weight: u8,
    /// A calendar period's entry is valid for as long as it exists, since requests in flight can outlast the period.
    is_period: bool,
}

#[derive(Clone, Default)]
struct Extra {
    refill: Option<Refill>,
    rare: Option<Box<Rare>>,
}

/// What only a GCRA counter has.
#[derive(Clone)]
struct Refill {
    rates: Rates,
    written_at: NonZeroU64,
    upload_since: Micros,
    download_since: Micros,
    began: Amounts<Micros>,
    drained: Amounts,
}

#[derive(Clone, Default)]
struct Rare {
    histories: Amounts<History>,
    grant: Grant,
}

impl Entry {
    pub(in crate::ledger) fn keep_until(&self) -> Micros {
        self.keep_until
    }

    /// Keeps the entry at least until `until`, unless it is empty.
    pub(super) fn extend(&mut self, until: Micros) {
        if self.keep_until > 0 {
            self.keep_until = self.keep_until.max(until);
        }
    }

    pub(super) fn expired(&self, now: Micros) -> bool {
        self.keep_until <= now && self.in_flight == 0
    }

    /// Like [`Entry::expired`], without the margin after a period.
    pub(super) fn is_over(&self, now: Micros) -> bool {
        self.expired(if self.is_period { now + PERIOD_MARGIN } else { now })
    }

    pub(super) fn counts(&self, now: Micros) -> bool {
        now < self.keep_until || self.is_period
    }

    fn refill(&self) -> Option<&Refill> {
        self.extra.as_ref()?.refill.as_ref()
    }

    fn rare(&mut self) -> Option<&mut Rare> {
        self.extra.as_mut()?.rare.as_deref_mut()
    }

    fn rare_or_new(&mut self) -> &mut Rare {
        self.extra.get_or_insert_default().rare.get_or_insert_default()
    }

    fn grant(&self) -> Grant {
        self.extra.as_ref().and_then(|extra| extra.rare.as_ref()).map_or_else(Grant::default, |rare| rare.grant)
    }

    fn anchors(&self) -> Amounts<Micros> {
        let (upload, download) =
            self.refill().map_or((self.since, self.since), |it| (it.upload_since, it.download_since));
        Amounts { requests: self.since, upload, download }
    }

    pub(in crate::ledger) fn read(&self, now: Micros) -> Stored {
        let mut stored = Stored { usage: Usage { in_flight: self.in_flight, ..Usage::default() }, ..Stored::default() };
        if self.counts(now) {
            let anchors = self.anchors();
            stored.usage.meters = Amounts::from_fn(|kind| Meter::new(self.used[kind], anchors[kind]));
            stored.usage.grant = self.grant();
            if let Some(refill) = self.refill() {
                (stored.rates, stored.written_at) = (Some(refill.rates), refill.written_at.get());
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
        if let Some(rates) = usage.rates(limits).filter(|_| limits.refundable) {
            for kind in Kind::ALL {
                let position = rates.of(kind).map_or(0, |rate| rate.position(usage.meters[kind], now));
                self.record(kind, usage.meters[kind], position, spent[kind]);
            }
        }
        let extended = self.keep_until;
        self.set(usage, limits, now);
        if self.is_period {
            (self.keep_until, self.weight) = (self.keep_until.max(extended), PINNED);
        }
    }

    /// Overwrites the entry with a `usage` from another backend. Local receipts do not apply to it, and it may be
    /// evicted.
    pub(super) fn replace(&mut self, usage: &Usage, limits: &Limits, now: Micros) {
        self.forget_histories();
        self.set(usage, limits, now);
    }

    fn set(&mut self, usage: &Usage, limits: &Limits, now: Micros) {
        self.set_meters(usage.meters, usage.rates(limits), now);
        self.set_grant(usage.grant);
        self.keep_until = keep_until(usage, limits, now);
        self.is_period = usage.period.is_some() && self.keep_until > 0;
        self.weigh(usage, limits, now);
    }

    fn set_meters(&mut self, meters: Amounts<Meter>, rates: Option<Rates>, written_at: Micros) {
        self.used = Amounts::from_fn(|kind| meters[kind].used);
        self.since = meters.requests.since;
        if let Some(rates) = rates {
            self.extra.get_or_insert_default().refill = Some(Refill {
                rates,
                written_at: NonZeroU64::new(written_at).unwrap_or(NonZeroU64::MIN),
                upload_since: meters.upload.since,
                download_since: meters.download.since,
                began: Amounts::from_fn(|kind| meters[kind].began),
                drained: Amounts::from_fn(|kind| meters[kind].drained),
            });
        } else if self.extra.as_mut().and_then(|extra| extra.refill.take()).is_some() {
            self.forget_histories();
        }
    }

    fn set_grant(&mut self, grant: Grant) {
        if grant != self.grant() {
            self.rare_or_new().grant = grant;
        }
    }

    /// Changes the grant of a counter that has just been stored. Its new rates apply from that write.
    pub(super) fn regrant(&mut self, usage: &Usage, limits: &Limits, grant: Grant, now: Micros) {
        self.set_grant(grant);
        let spent_until = keep_until(&Usage { grant: Grant::default(), ..*usage }, limits, now);
        self.keep_until =
            spent_until.max(keep_until(&Usage { grant, period: usage.period, ..Usage::default() }, limits, now));
        self.is_period = usage.period.is_some() && self.keep_until > 0;
        self.weight = PINNED;
    }

    fn forget_histories(&mut self) {
        self.rare().into_iter().for_each(|rare| rare.histories = Amounts::default());
    }

    pub(super) fn weigh(&mut self, usage: &Usage, limits: &Limits, now: Micros) {
        let share = |kind| limits.quota[kind].map_or(0, |all| usage.level(limits, kind, now).min(all) * 256 / all);
        let largest = Kind::ALL.map(share).into_iter().fold(0, u64::max);
        self.weight = u8::try_from(largest).ok().filter(|_| !usage.grant.exists()).unwrap_or(PINNED);
    }

    /// Records in the history that the GCRA `meter` has just been charged `amount`. If the entry was a window until
    /// now, the times of earlier charges are unknown.
    fn record(&mut self, kind: Kind, meter: Meter, position: u64, amount: u64) {
        let earlier = meter.used.saturating_sub(amount.min(MAX_AMOUNT));
        let began = self.refill().map(|refill| refill.began[kind]);
        if let Some(rare) = self.rare().filter(|_| earlier == 0 || began != Some(meter.began)) {
            rare.histories[kind] = History::default();
        }
        if position == 0 || (amount == 0 && began.is_some()) {
            return;
        }
        let history = &mut self.rare_or_new().histories[kind];
        if history.is_empty() {
            history.record(if began.is_some() { 0 } else { position }, earlier + meter.drained);
        }
        history.record(position, amount);
    }

    /// Refunds by the stored rates and only subtracts, because the limits of `item` may be from before a reload.
    pub(in crate::ledger) fn refund(&mut self, item: &Settlement<'_>, now: Micros) -> Refunded {
        let limits = &item.counter.limits;
        let stored = self.read(now);
        let (rates, is_gcra) = (stored.rates.or(limits.rates()), self.refill().is_some());
        let mut unused = History::default();
        let returned = Amounts::from_fn(|kind| {
            let history = is_gcra.then(|| self.rare().map_or(&mut unused, |rare| &mut rare.histories[kind]));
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
        let (usage, _) = self.read(now).under(item.counter, now);
        if returned != Amounts::default() && !self.is_period {
            self.weigh(&usage, limits, now);
        }
        Refunded { usage, now, returned }
    }

    /// Subtracts `amounts`. The anchors and the expiry stay as they are, unless the entry becomes empty.
    pub(super) fn subtract(&mut self, amounts: Amounts) {
        self.used = Amounts::from_fn(|kind| self.used[kind].saturating_sub(amounts[kind]));
        if self.used == Amounts::default() && !self.grant().exists() {
            self.clear();
        }
    }

    /// Clears what was spent. A grant stays.
    pub(super) fn clear(&mut self) {
        let (grant, keep_until, is_period) = (self.grant(), self.keep_until, self.is_period);
        *self = Self { in_flight: self.in_flight, ..Self::default() };
        if grant.exists() {
            self.set_grant(grant);
            (self.keep_until, self.is_period, self.weight) = (keep_until, is_period, PINNED);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A million clients' memory rests on these.
    #[test]
    fn entries_stay_small() {
        assert_eq!([size_of::<Entry>(), size_of::<Extra>()], [56, 112]);
    }
}
