//! The Lua scripts, and the packing of their arguments and replies.
//!
//! Numbers travel as little-endian doubles, which Lua reads in one call. A script only decides and
//! stores; it replies with the state it found, from which `quota` derives verdicts and waits.

use redis::Cmd;
use smallvec::SmallVec;

use super::backlog::Batch;
use super::keys::Key;
use crate::ledger::charge::{Mode, Stored};
use crate::ledger::clock::Clock;
use crate::ledger::{Charge, Settlement, Slot};
use crate::quota::{Algorithm, Amounts, Kind, Limits, MAX_AMOUNT, Meter, Micros, Rates, Usage};

const REDIS_CLOCK: &str = "local time = redis.call('TIME')\nlocal now, ttl_margin = time[1] * 1e6 + time[2], 1\n";
/// Keys must outlive a test in real time, however soon they expire by the test's clock.
#[cfg(test)]
const MANUAL_CLOCK: &str = "local now, ttl_margin = tonumber(ARGV[#ARGV]) * 1.0, 3600000\n";
/// The argument after those for the keys is a time. Past it, the script only replies with its own.
const DEADLINE: &str = "if now > struct.unpack('<d', ARGV[#KEYS + 1]) then return struct.pack('<d', now) end\n";
const COUNTER: &str = include_str!("lua/counter.lua");
const GCRA: &str = include_str!("lua/gcra.lua");
const SPEND: &str = include_str!("lua/spend.lua");

struct Script {
    source: String,
    hash: String,
    has_deadline: bool,
}

pub(super) struct Scripts {
    clock: Clock,
    charge: Script,
    settle: Script,
    write_back: Script,
    renew: Script,
    reset: Script,
    probe: Script,
}

/// One run of a script, on keys that live together.
pub(super) struct Call<'a> {
    script: &'a Script,
    keys: SmallVec<[&'a Key; 2]>,
    arguments: SmallVec<[Vec<u8>; 2]>,
}

impl Call<'_> {
    pub(super) fn first_key(&self) -> &Key {
        self.keys[0]
    }

    pub(super) fn has_one_key(&self) -> bool {
        self.keys.len() == 1
    }

    pub(super) fn was_late(&self, reply: &[u8]) -> bool {
        self.script.has_deadline && reply.len() == size_of::<f64>()
    }

    /// Sending the source also puts the script in the server's cache.
    pub(super) fn command(&self, with_source: bool, deadline: Option<Micros>) -> Cmd {
        let (verb, script) = if with_source { ("EVAL", &self.script.source) } else { ("EVALSHA", &self.script.hash) };
        let mut command = Cmd::with_capacity(4 + 2 * self.keys.len(), 64 + 256 * self.keys.len());
        command.arg(verb).arg(script).arg(self.keys.len());
        for key in &self.keys {
            command.arg(key.as_str());
        }
        for argument in &self.arguments {
            command.arg(argument.as_slice());
        }
        if self.script.has_deadline {
            command.arg(&deadline.map_or(f64::INFINITY, |time| time as f64).to_le_bytes()[..]);
        }
        command
    }
}

impl Scripts {
    pub(super) fn new(clock: Clock) -> Self {
        let (prelude, deadline) = match clock {
            Clock::System => (REDIS_CLOCK, DEADLINE),
            #[cfg(test)]
            Clock::Manual(_) | Clock::Tokio(_) => (MANUAL_CLOCK, ""),
        };
        let script = |parts: &[&str]| {
            let source = prelude.to_owned() + &parts.concat();
            Script {
                hash: redis::Script::new(&source).get_hash().to_owned(),
                source,
                has_deadline: parts.contains(&DEADLINE),
            }
        };
        Self {
            clock,
            charge: script(&[deadline, COUNTER, GCRA, SPEND, include_str!("lua/charge.lua")]),
            settle: script(&[COUNTER, GCRA, include_str!("lua/settle.lua")]),
            write_back: script(&[COUNTER, GCRA, SPEND, include_str!("lua/write_back.lua")]),
            renew: script(&[COUNTER, include_str!("lua/renew.lua")]),
            reset: script(&[COUNTER, include_str!("lua/reset.lua")]),
            probe: script(&[include_str!("lua/probe.lua")]),
        }
    }

    pub(super) fn charge<'a>(
        &'a self,
        charges: impl Iterator<Item = (&'a Key, Charge<'a>, Slot)>,
        mode: Mode,
    ) -> Call<'a> {
        let args = charges.map(|(key, charge, slot)| {
            let limits = &charge.counter.limits;
            // One above the largest quota is still exact, and can never fit.
            let mut args = ScriptArgs::new(limits, charge.cost, MAX_AMOUNT + 1);
            let max_slots = limits.max_concurrent.filter(|_| charge.slot).map_or(-1.0, f64::from);
            args.push([limits.paced.into(), limits.shadow.into(), max_slots, (mode == Mode::DryRun).into()]);
            args.push(Kind::ALL.map(|kind| limits.most_kept(kind) as f64));
            args.push([limits.max_delay as f64]);
            (key, args.finish(Some(slot)))
        });
        self.call(&self.charge, args)
    }

    pub(super) fn settle<'a>(&'a self, key: &'a Key, item: &Settlement<'_>) -> Call<'a> {
        let mut args = ScriptArgs::new(&item.counter.limits, item.refund, MAX_AMOUNT);
        let receipts = Kind::ALL.map(|kind| item.receipts[kind]);
        args.push(receipts.map(|receipt| receipt.began as f64));
        args.push(receipts.map(|receipt| receipt.first as f64));
        args.push(receipts.map(|receipt| receipt.last as f64));
        args.push(receipts.map(|receipt| receipt.unrefilled as f64));
        self.call(&self.settle, [(key, args.finish(item.slot))])
    }

    pub(super) fn write_back<'a>(&'a self, batch: &'a Batch, instance: u64) -> Call<'a> {
        let mut args = ScriptArgs::new(&batch.counter.limits, batch.amounts, MAX_AMOUNT);
        args.push([batch.window_age, instance, batch.id.0].map(|number| number as f64));
        self.call(&self.write_back, [(&batch.key, args.0)])
    }

    pub(super) fn renew<'a>(&'a self, key: &'a Key, slots: &[Slot]) -> Call<'a> {
        self.call(&self.renew, [(key, slots.iter().flat_map(|slot| slot.0.get().to_le_bytes()).collect())])
    }

    pub(super) fn reset<'a>(&'a self, key: &'a Key) -> Call<'a> {
        self.call(&self.reset, [(key, Vec::new())])
    }

    pub(super) fn probe<'a>(&'a self, key: &'a Key) -> Call<'a> {
        self.call(&self.probe, [(key, Vec::new())])
    }

    fn call<'a>(&self, script: &'a Script, parts: impl IntoIterator<Item = (&'a Key, Vec<u8>)>) -> Call<'a> {
        let (keys, mut arguments): (_, SmallVec<_>) = parts.into_iter().unzip();
        arguments.extend(match self.clock {
            Clock::System => None::<Vec<u8>>,
            #[cfg(test)]
            Clock::Manual(_) | Clock::Tokio(_) => Some(self.clock.now().to_string().into_bytes()),
        });
        Call { script, keys, arguments }
    }
}

/// A script's argument for one counter: its limits, three amounts, further numbers, and a slot's id.
struct ScriptArgs(Vec<u8>);

impl ScriptArgs {
    fn new(limits: &Limits, amounts: Amounts, largest: u64) -> Self {
        let mut args = Self(Vec::with_capacity(192));
        args.push([(limits.algorithm == Algorithm::Gcra).into(), limits.period as f64]);
        args.push(Kind::ALL.map(|kind| limits.quota[kind].unwrap_or(0) as f64));
        args.push([limits.refundable.into(), limits.in_force_since as f64]);
        args.push(Kind::ALL.map(|kind| amounts[kind].min(largest) as f64));
        args
    }

    fn push<const N: usize>(&mut self, numbers: [f64; N]) {
        self.0.extend_from_slice(numbers.map(f64::to_le_bytes).as_flattened());
    }

    fn finish(mut self, slot: Option<Slot>) -> Vec<u8> {
        self.0.extend_from_slice(&slot.map_or(0, |slot| slot.0.get()).to_le_bytes());
        self.0
    }
}

/// The reply to a charge, a settlement or a write-back.
pub(super) struct ScriptReply {
    pub now: Micros,
    pub admitted: bool,
    /// One for each key.
    pub counters: SmallVec<[Stored; 2]>,
    /// Only from a settlement.
    pub returned: Amounts,
}

impl ScriptReply {
    /// Every reply that is not empty begins with the server's time.
    pub(super) fn time(reply: &[u8]) -> Option<Micros> {
        Numbers(reply.as_chunks().0).take(0).map(|[now]| now)
    }

    /// `None` if `reply` does not describe `count` counters.
    pub(super) fn unpack(reply: &[u8], count: usize) -> Option<Self> {
        let (numbers, []) = reply.as_chunks::<8>() else { return None };
        let mut numbers = Numbers(numbers);
        let [now, admitted] = numbers.take(0)?;
        let counters = (0..count).map(|_| numbers.counter()).collect::<Option<_>>()?;
        let returned = numbers.amounts(0).unwrap_or_default();
        numbers.0.is_empty().then_some(Self { now, admitted: admitted == 1, counters, returned })
    }
}

/// What is left to read of a reply.
struct Numbers<'a>(&'a [[u8; 8]]);

impl Numbers<'_> {
    /// The next numbers plus `offset`, within the range that the arithmetic is safe for.
    fn take<const N: usize>(&mut self, offset: u64) -> Option<[u64; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(taken.map(|bytes| offset.saturating_add_signed((f64::from_le_bytes(bytes) as i64).min(MAX_AMOUNT as i64))))
    }

    fn amounts(&mut self, offset: u64) -> Option<Amounts> {
        self.take(offset).map(|[requests, upload, download]| Amounts { requests, upload, download })
    }

    fn counter(&mut self) -> Option<Stored> {
        let [slots, has_refill] = self.take(0)?;
        let (used, since) = (self.amounts(MAX_AMOUNT)?, self.amounts(0)?);
        let mut meters = Amounts::from_fn(|kind| Meter::new(used[kind], since[kind]));
        let (mut rates, mut written_at) = (None, 0);
        if has_refill == 1 {
            let (section, rest) = self.0.split_first_chunk::<12>()?;
            let section = section.map(|negated| (-f64::from_le_bytes(negated)).to_le_bytes());
            self.0 = rest;
            let mut section = Numbers(&section);
            let (capacity, began, drained) = (section.amounts(0)?, section.amounts(0)?, section.amounts(0)?);
            let [period, written] = section.take(0)?;
            meters = Amounts::from_fn(|kind| Meter { began: began[kind], drained: drained[kind], ..meters[kind] });
            (rates, written_at) = (Some(Rates { period: period.max(1), capacity }), written);
        }
        Some(Stored { usage: Usage { meters, in_flight: u32::try_from(slots).unwrap_or(0) }, rates, written_at })
    }
}
