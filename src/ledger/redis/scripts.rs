//! The Lua scripts, and the packing of their arguments and replies.
//!
//! Numbers travel as little-endian doubles, which Lua reads in one call. A script only decides and
//! stores; it replies with the state it found, from which `quota` derives verdicts and waits.

use redis::Cmd;
use smallvec::SmallVec;

use super::keys::Key;
use crate::ledger::charge::Mode;
use crate::ledger::clock::Clock;
use crate::ledger::{Charge, Settlement, Slot};
use crate::quota::{Algorithm, Kind, Limits, MAX_AMOUNT, Meter, Micros, Usage};

const REDIS_CLOCK: &str = "local time = redis.call('TIME')\nlocal now, ttl_margin = time[1] * 1000000 + time[2], 1\n";
/// Keys must outlive a test in real time, however soon they expire by the test's clock.
#[cfg(test)]
const MANUAL_CLOCK: &str = "local now, ttl_margin = tonumber(ARGV[#ARGV]), 3600000\n";
const COUNTER: &str = include_str!("lua/counter.lua");
const QUOTA: &str = include_str!("lua/quota.lua");

/// Doubles in a reply for each counter: slots, three amounts, three anchors.
const COUNTER_FIELDS: usize = 7;

struct Script {
    source: String,
    hash: String,
}

pub(super) struct Scripts {
    clock: Clock,
    charge: Script,
    settle: Script,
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

    /// Sending the source also puts the script in the server's cache.
    pub(super) fn command(&self, with_source: bool) -> Cmd {
        let (verb, script) = if with_source { ("EVAL", &self.script.source) } else { ("EVALSHA", &self.script.hash) };
        let mut command = Cmd::with_capacity(3 + 2 * self.keys.len(), 64 + 192 * self.keys.len());
        command.arg(verb).arg(script).arg(self.keys.len());
        for key in &self.keys {
            command.arg(key.as_str());
        }
        for argument in &self.arguments {
            command.arg(argument.as_slice());
        }
        command
    }
}

impl Scripts {
    pub(super) fn new(clock: Clock) -> Self {
        let prelude = match clock {
            Clock::System => REDIS_CLOCK,
            #[cfg(test)]
            Clock::Manual(_) | Clock::Tokio(_) => MANUAL_CLOCK,
        };
        let script = |parts: &[&str]| {
            let source = prelude.to_owned() + &parts.concat();
            Script { hash: redis::Script::new(&source).get_hash().to_owned(), source }
        };
        Self {
            clock,
            charge: script(&[COUNTER, QUOTA, include_str!("lua/charge.lua")]),
            settle: script(&[COUNTER, QUOTA, include_str!("lua/settle.lua")]),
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
            let mut args = ScriptArgs::new(limits);
            // One above the largest quota is still exact, and can never fit.
            args.push(Kind::ALL.map(|kind| charge.cost[kind].min(MAX_AMOUNT + 1) as f64));
            let max_slots = limits.max_concurrent.filter(|_| charge.slot).map_or(-1.0, f64::from);
            args.push([limits.paced.into(), limits.shadow.into(), max_slots, (mode == Mode::DryRun).into()]);
            args.push(Kind::ALL.map(|kind| limits.ceiling[kind] as f64));
            (key, args.finish(Some(slot)))
        });
        self.call(&self.charge, args)
    }

    pub(super) fn settle<'a>(&'a self, key: &'a Key, item: &Settlement<'_>) -> Call<'a> {
        let mut args = ScriptArgs::new(&item.counter.limits);
        args.push(Kind::ALL.map(|kind| item.refund[kind].min(MAX_AMOUNT) as f64));
        args.push(Kind::ALL.map(|kind| item.receipts[kind].since as f64));
        args.push(Kind::ALL.map(|kind| item.receipts[kind].charged_at as f64));
        self.call(&self.settle, [(key, args.finish(item.slot))])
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

/// A script's argument for one counter: its limits, further numbers, and a slot's id.
struct ScriptArgs(Vec<u8>);

impl ScriptArgs {
    fn new(limits: &Limits) -> Self {
        let mut args = Self(Vec::with_capacity(128));
        args.push([(limits.algorithm == Algorithm::Gcra).into(), limits.period as f64]);
        args.push(Kind::ALL.map(|kind| limits.quota[kind].unwrap_or(0) as f64));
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

/// The reply to a charge or a settlement.
pub(super) struct ScriptReply {
    pub now: Micros,
    pub admitted: bool,
    /// As stored before the script ran, one for each key.
    pub counters: SmallVec<[Usage; 2]>,
}

impl ScriptReply {
    /// `None` if `reply` does not describe `count` counters.
    pub(super) fn unpack(reply: &[u8], count: usize) -> Option<Self> {
        let ([now, admitted, fields @ ..], []) = reply.as_chunks::<8>() else { return None };
        let max = MAX_AMOUNT as i64;
        let signed = |bytes: &[u8; 8]| (f64::from_le_bytes(*bytes) as i64).clamp(-max, max);
        let unsigned = |bytes| signed(bytes).max(0).unsigned_abs();
        let counters = fields.chunks_exact(COUNTER_FIELDS).map(|fields| {
            let mut usage = Usage { in_flight: u32::try_from(signed(&fields[0])).unwrap_or(0), ..Usage::default() };
            for (index, kind) in Kind::ALL.into_iter().enumerate() {
                let used = (signed(&fields[1 + index]) + max).unsigned_abs();
                usage.meters[kind] = Meter { used, since: unsigned(&fields[4 + index]) };
            }
            usage
        });
        (fields.len() == count * COUNTER_FIELDS).then(|| Self {
            now: unsigned(now),
            admitted: signed(admitted) == 1,
            counters: counters.collect(),
        })
    }
}
