//! Repeats a recent refusal without asking Redis.
//!
//! Between two reads a counter can only have been charged further, unless it was refunded or reset. So Redis would also
//! refuse what the last reading refuses. A refund or reset by another instance shows once that reading is too old to
//! use.

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::ledger::charge::{Stored, keep_until};
use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::{Backend, Charge, CounterStatus, Decision};
use crate::quota::{Amounts, Limits, Micros, Usage, Verdict};

const LIFETIME: Micros = 80_000;
/// The size of the cache. Counters that collide displace each other, which only costs a call.
const PLACES: usize = 1024;

/// A counter as Redis reported it at `now`, which was some time between `asked` and `answered` by our clock.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub name: Fingerprint,
    pub limits: Limits,
    pub usage: Usage,
    pub now: Micros,
    pub asked: Micros,
    pub answered: Micros,
}

pub(super) struct RefusalCache(Box<[Mutex<Option<Reading>>]>);

impl RefusalCache {
    pub(super) fn new() -> Self {
        Self((0..PLACES).map(|_| Mutex::new(None)).collect())
    }

    pub(super) fn remember(&self, mut reading: Reading) {
        // A window that nothing was spent in has not started.
        if keep_until(&reading.usage, &reading.limits, reading.now) == 0 {
            reading.usage.meters = Amounts::default();
        }
        *self.0[reading.name.position(PLACES)].lock() = Some(reading);
    }

    pub(super) fn forget(&self, name: Fingerprint) {
        self.0[name.position(PLACES)].lock().take_if(|reading| reading.name == name);
    }

    /// A refusal, if every counter was read lately and one of them is out of quota for certain.
    pub(super) fn repeat(&self, charges: &[Charge<'_>], names: &[Fingerprint], at: Micros) -> Option<Decision> {
        let mut statuses = SmallVec::<[CounterStatus; 2]>::new();
        let mut certain = false;
        for (charge, &name) in charges.iter().zip(names) {
            let reading = (*self.0[name.position(PLACES)].lock())
                .filter(|reading| reading.name == name && reading.limits == charge.counter.limits)
                .filter(|reading| at < reading.asked + LIFETIME)?;
            // The next period has another counter.
            if charge.counter.period_at(reading.now + at.saturating_sub(reading.asked)) != reading.usage.period
                || charge.counter.period_at(reading.now) != reading.usage.period
            {
                return None;
            }
            let stored = Stored { usage: reading.usage, ..Stored::default() };
            let evaluate_since =
                |then| charge.evaluate(stored, reading.now + at.saturating_sub(then), Backend::Redis).0;
            // Redis's time is known only within a range. Refuse by its latest value, and give the wait by its earliest.
            let out_of_quota =
                matches!(evaluate_since(reading.asked).verdict, Verdict::NotYet { .. } | Verdict::Never { .. });
            certain |= out_of_quota && !charge.counter.limits.shadow;
            statuses.push(evaluate_since(reading.answered));
        }
        certain.then(|| Decision { admitted: false, statuses })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::tests::{START, bytes, counter, window};
    use crate::quota::{Kind, SECOND};

    #[test]
    fn only_a_certain_and_recent_refusal_is_repeated() {
        let counter = counter("a", window(10, 100));
        let name = Fingerprint(1, 2);
        let mut usage = Usage::default().advance(&counter.limits, START);
        usage.spend(&counter.limits, bytes(70));
        let (refusals, asked) = (RefusalCache::new(), 5 * SECOND);
        let answered = asked + 10_000;
        let verdict = |cost, after: Micros| {
            let charge = Charge { counter: &counter, cost: bytes(cost), slot: false };
            let decision = refusals.repeat(&[charge], &[name], asked + after * 1000);
            decision.map(|decision| decision.statuses[0].verdict)
        };

        refusals.remember(Reading { name, limits: counter.limits, usage, now: START + SECOND, asked, answered });
        assert_eq!(verdict(31, 30), Some(Verdict::NotYet { kind: Kind::Upload, wait: 9 * SECOND - 20_000 }));
        assert_eq!(verdict(30, 30), None, "it fits");
        assert_eq!(verdict(31, 80), None, "the reading is too old");
        refusals.forget(name);
        assert_eq!(verdict(31, 30), None);

        refusals.remember(Reading {
            name,
            limits: counter.limits,
            usage,
            now: START + 10 * SECOND - 25_000,
            asked,
            answered,
        });
        assert!(verdict(31, 24).is_some());
        assert_eq!(verdict(31, 25), None, "the window may be over");
    }
}
