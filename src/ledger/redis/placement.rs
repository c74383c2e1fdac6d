//! Which key a counter has right now. With a calendar, the key depends on Redis's clock, so it is a guess until a
//! script confirms the period.

use super::Redis;
use super::keys::{Key, Namespace};
use super::node::Node;
use crate::ledger::clock::Clock;
use crate::ledger::fingerprint::Fingerprint;
use crate::quota::{Counter, Micros, Period};

/// How many guesses at a counter's period are allowed. A second guess is needed at a period's boundary, or on the first
/// call to a server.
pub(super) const PLACEMENTS: usize = 3;

pub(super) struct Placed {
    /// With its period, if it has a calendar.
    pub counter: Counter,
    pub name: Fingerprint,
    pub key: Key,
    /// The period was guessed from the clock, not given by the caller.
    guessed: bool,
}

impl Placed {
    /// From when and until when, by Redis's clock, this is the right key.
    pub(super) fn valid_time(&self) -> [f64; 2] {
        let Counter { key, limits } = &self.counter;
        let bounds = limits.calendar.zip(key.period).filter(|_| self.guessed).map(|(calendar, it)| calendar.bounds(it));
        bounds.map_or([0.0, f64::INFINITY], |bounds| [bounds.start as f64, bounds.end as f64])
    }

    pub(super) fn previous_key(&self, namespace: &Namespace) -> Option<Key> {
        // The period is set, so no time is needed.
        self.counter.previous_period(0).map(|period| namespace.counter_in(&self.counter.key, Some(period)))
    }
}

impl Redis {
    /// Our best knowledge of the time by a server's clock.
    pub(super) fn time_of(&self, node: Option<&Node>) -> Micros {
        // A test's clock jumps, so an offset from an earlier reply would be wrong.
        let time = node.filter(|_| matches!(self.shared.clock, Clock::System)).and_then(Node::time);
        time.unwrap_or_else(|| self.shared.clock.now())
    }

    /// The period that `counter` seems to be in, and its fingerprint there. The refusal cache needs no more than these.
    pub(super) fn guess(&self, counter: &Counter) -> (Option<Period>, Fingerprint) {
        let period = counter.key.period.or_else(|| Some(counter.limits.calendar?.at(self.time_for(counter)).period));
        (period, self.name_in(counter, period))
    }

    pub(super) fn place(&self, counter: &Counter) -> Placed {
        self.place_as(counter, self.guess(counter))
    }

    /// Like `Redis::place`, with a result of [`Redis::guess`].
    pub(super) fn place_as(&self, counter: &Counter, (period, name): (Option<Period>, Fingerprint)) -> Placed {
        let (guessed, mut counter) = (period != counter.key.period, counter.clone());
        counter.key.period = period;
        Placed { key: self.shared.namespace.counter(&counter.key), counter, name, guessed }
    }

    /// Corrects a guessed period, after a script has reported that the time is `now`.
    pub(super) fn place_again(&self, placed: &mut Placed, now: Micros) {
        if let Some(calendar) = placed.counter.limits.calendar.filter(|_| placed.guessed) {
            placed.counter.key.period = Some(calendar.at(now).period);
            placed.name = self.name_in(&placed.counter, placed.counter.key.period);
            placed.key = self.shared.namespace.counter(&placed.counter.key);
        }
    }

    fn name_in(&self, counter: &Counter, period: Option<Period>) -> Fingerprint {
        self.shared.memory.names.counter_in_any_period(&counter.key).in_period(period)
    }

    fn time_for(&self, counter: &Counter) -> Micros {
        self.time_of(self.client.router.node(&self.shared.namespace.counter_in(&counter.key, None)).as_deref())
    }
}
