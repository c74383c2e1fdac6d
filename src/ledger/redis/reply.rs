//! Reads what the counters' scripts reply, and a counter's value itself.

use smallvec::SmallVec;

use super::error::Failure;
use super::scripts::ChargePart;
use crate::ledger::charge::Stored;
use crate::quota::{Amounts, Grant, MAX_AMOUNT, Meter, Micros, Rates, Usage};

/// The decision in a grant's reply if the guessed period was wrong.
const OTHER_PERIOD: u64 = 2;
const HAS_REFILL: u64 = 1;
const HAS_GRANT: u64 = 2;

/// The bytes that begin each item in the reply of `charge.lua`.
mod tag {
    pub const MISSING: u8 = 0;
    pub const PLAIN_WINDOW: u8 = 1;
    pub const DESCRIBED: u8 = 2;
    pub const NOT_A_COUNTER: u8 = 3;
    pub const OTHER_PERIOD: u8 = 4;
    pub const REFUSED: u8 = 5;
    pub const ADMITTED: u8 = 6;
}

/// What the value of a counter's key has spent; `None` if it is no counter, or no longer counts.
pub(super) fn spent_in_value(value: &[u8], now: Micros) -> Option<Amounts> {
    let mut numbers = Numbers(value.strip_prefix(&[1])?);
    let [keep_until] = numbers.take(0)?;
    numbers.amounts(MAX_AMOUNT).filter(|_| now < keep_until)
}

/// The reply to a charge, a settlement, a grant or a write-back.
pub(super) struct ScriptReply {
    pub now: Micros,
    /// The charge's position among those of its call.
    pub position: usize,
    pub admitted: bool,
    /// One for each key.
    pub counters: SmallVec<[Stored; 2]>,
    /// Only from a settlement.
    pub returned: Amounts,
}

impl ScriptReply {
    /// Every reply that is not empty begins with the server's time.
    pub(super) fn time(reply: &[u8]) -> Option<Micros> {
        Numbers(reply).take(0).map(|[now]| now)
    }

    /// Fails unless `reply` describes `count` counters.
    pub(super) fn unpack(reply: &[u8], count: usize) -> Result<Self, Failure> {
        let mut numbers = Numbers(reply);
        let [now, decision] = numbers.take(0).ok_or(Failure::Garbled)?;
        if decision == OTHER_PERIOD {
            return Err(Failure::OtherPeriod(now));
        }
        let counters = (0..count).map(|_| numbers.counter()).collect::<Option<_>>().ok_or(Failure::Garbled)?;
        let returned = numbers.amounts(0).unwrap_or_default();
        numbers
            .0
            .is_empty()
            .then_some(Self { now, position: 0, admitted: decision == 1, counters, returned })
            .ok_or(Failure::Garbled)
    }
}

/// What became of one of the charges in a call.
pub(super) type ChargeResult = Result<ScriptReply, Failure>;

/// One result for each of `charges`, or `None` if that is not what `reply` holds.
pub(super) fn charge_results(reply: &[u8], charges: &[&[ChargePart]]) -> Option<Vec<ChargeResult>> {
    let mut numbers = Numbers(reply);
    let [now] = numbers.take(0)?;
    let mut results = Vec::with_capacity(charges.len());
    for (position, parts) in charges.iter().enumerate() {
        results.push(numbers.charge(parts, now, position)?);
    }
    numbers.0.is_empty().then_some(results)
}

/// What is left to read of a reply.
struct Numbers<'a>(&'a [u8]);

impl Numbers<'_> {
    fn tag(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn raw<const N: usize>(&mut self) -> Option<[[u8; 8]; N]> {
        self.0.split_off(..8 * N)?.as_chunks().0.first_chunk().copied()
    }

    /// The next numbers plus `offset`, within the range that the arithmetic is safe for.
    fn take<const N: usize>(&mut self, offset: u64) -> Option<[u64; N]> {
        let taken = self.raw()?;
        Some(taken.map(|bytes| offset.saturating_add_signed((f64::from_le_bytes(bytes) as i64).min(MAX_AMOUNT as i64))))
    }

    fn amounts(&mut self, offset: u64) -> Option<Amounts> {
        self.take(offset).map(|[requests, upload, download]| Amounts { requests, upload, download })
    }

    /// The next numbers, which are stored negated.
    fn section<const N: usize>(&mut self) -> Option<[[u8; 8]; N]> {
        Some(self.raw()?.map(|negated| (-f64::from_le_bytes(negated)).to_le_bytes()))
    }

    fn charge(&mut self, parts: &[ChargePart], now: Micros, position: usize) -> Option<ChargeResult> {
        let (mut counters, mut failure) = (SmallVec::new(), None);
        for part in parts.iter().filter(|part| part.is_counter) {
            match self.tag()? {
                tag::MISSING => counters.push(Stored::default()),
                tag::PLAIN_WINDOW => {
                    let [_keep_until] = self.raw()?;
                    counters.push(self.meters_and_sections(0, 0)?);
                }
                tag::DESCRIBED => counters.push(self.counter()?),
                tag::NOT_A_COUNTER => _ = failure.get_or_insert(Failure::NotACounter(part.key.as_str().to_owned())),
                tag::OTHER_PERIOD => _ = failure.get_or_insert(Failure::OtherPeriod(now)),
                _ => return None,
            }
        }
        let admitted = self.tag().filter(|tag| [tag::REFUSED, tag::ADMITTED].contains(tag))? == tag::ADMITTED;
        Some(failure.map_or(Ok(ScriptReply { now, position, admitted, counters, returned: Amounts::default() }), Err))
    }

    fn counter(&mut self) -> Option<Stored> {
        let [slots, sections] = self.take(0)?;
        self.meters_and_sections(slots, sections)
    }

    fn meters_and_sections(&mut self, slots: u64, sections: u64) -> Option<Stored> {
        let (used, since) = (self.amounts(MAX_AMOUNT)?, self.amounts(0)?);
        let mut meters = Amounts::from_fn(|kind| Meter::new(used[kind], since[kind]));
        let (mut rates, mut written_at) = (None, 0);
        if sections & HAS_REFILL != 0 {
            let section = self.section::<12>()?;
            let mut section = Numbers(section.as_flattened());
            let (capacity, began, drained) = (section.amounts(0)?, section.amounts(0)?, section.amounts(0)?);
            let [period, written] = section.take(0)?;
            meters = Amounts::from_fn(|kind| Meter { began: began[kind], drained: drained[kind], ..meters[kind] });
            (rates, written_at) = (Some(Rates { period: period.max(1), capacity }), written);
        }
        let mut grant = Grant::default();
        if sections & HAS_GRANT != 0 {
            [grant.requests, grant.upload, _, grant.until] = Numbers(self.section::<4>()?.as_flattened()).take(0)?;
        }
        let usage = Usage { meters, grant, in_flight: u32::try_from(slots).unwrap_or(0), period: None };
        Some(Stored { usage, rates, written_at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::redis::keys::Namespace;

    #[test]
    fn a_reply_to_charges_is_read_only_if_it_is_whole() {
        let mut part = ChargePart::previous_period(Namespace::new("p").probe(0));
        part.is_counter = true;
        let parts = [part];
        let read = |reply: &[u8]| charge_results(reply, &[&parts, &parts]).map(|results| results.len());
        let reply =
            [&[0; 8][..], &[tag::PLAIN_WINDOW], &[0; 56], &[tag::ADMITTED, tag::MISSING, tag::REFUSED]].concat();
        assert_eq!(read(&reply), Some(2));
        assert!((0..reply.len()).all(|length| read(&reply[..length]).is_none()));
        assert_eq!(read(&[&reply[..], &[tag::REFUSED]].concat()), None);
        assert_eq!(read(&[&reply[..reply.len() - 1], &[tag::MISSING]].concat()), None);
    }
}
