//! The Lua scripts, and the packing of their arguments.
//!
//! Numbers travel as little-endian doubles, which Lua reads in one call. A script only decides and
//! stores; it replies with the state it found, from which `quota` derives verdicts and waits.

use redis::Cmd;
use smallvec::{SmallVec, smallvec};

use super::backlog::Batch;
use super::keys::Key;
use super::placement::Placed;
use crate::ledger::charge::Mode;
use crate::ledger::clock::Clock;
use crate::ledger::{Attempt, PartOutcome, Settlement, Slot, UploadName};
use crate::quota::{Algorithm, Amounts, Counter, GrantChange, Kind, MAX_AMOUNT, Micros};

const REDIS_CLOCK: &str = "local time = redis.call('TIME')\nlocal now, ttl_margin = time[1] * 1e6 + time[2], 1\n";
/// Keys must outlive a test in real time, however soon they expire by the test's clock.
#[cfg(test)]
const MANUAL_CLOCK: &str = "local now, ttl_margin = tonumber(ARGV[#ARGV]) * 1.0, 3600000\n";
/// The last argument is a deadline. Past it, the script does nothing and replies with only the server's time.
const DEADLINE: &str = "if now > struct.unpack('<d', ARGV[#ARGV]) then return struct.pack('<d', now) end\n";
const VALUE: &str = include_str!("lua/value.lua");
const ARGS: &str = include_str!("lua/args.lua");
const COUNTER: &str = include_str!("lua/counter.lua");
const GCRA: &str = include_str!("lua/gcra.lua");
const SPEND: &str = include_str!("lua/spend.lua");
const LAST_SEEN: &str = include_str!("lua/last_seen.lua");
const UPLOAD: &str = include_str!("lua/upload.lua");
/// Defining the full rules costs more than a whole charge on a plain window, so `load_rules` does it on demand.
const CHARGE: &[&str] = &[
    VALUE,
    ARGS,
    "local function load_rules()",
    COUNTER,
    GCRA,
    SPEND,
    include_str!("lua/check.lua"),
    "end",
    include_str!("lua/plain_window.lua"),
    LAST_SEEN,
    include_str!("lua/charge.lua"),
];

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
    grant: Script,
    note_tier: Script,
    assignments: Script,
    hold_part: Script,
    settle_part: Script,
    end_upload: Script,
}

/// One of the keys of a charge.
pub(super) struct ChargePart {
    pub key: Key,
    /// Whether the reply describes it.
    pub is_counter: bool,
    /// The script's argument for this key. The cost is left out, so that many keys can share one argument.
    argument: Vec<u8>,
    cost: Amounts,
}

impl ChargePart {
    /// `slot` is `None` after admission.
    pub(super) fn counter(placed: &Placed, cost: Amounts, slot: Option<Slot>, mode: Mode) -> Self {
        let limits = &placed.counter.limits;
        let mut args = ScriptArgs::new(&placed.counter, Amounts::default());
        args.push(placed.valid_time());
        let max_slots = slot.and(limits.max_concurrent).map_or(-1.0, f64::from);
        args.push([limits.paced.into(), limits.shadow.into(), max_slots, (mode == Mode::DryRun).into()]);
        args.push(Kind::ALL.map(|kind| limits.largest_quota(kind) as f64));
        let is_plain = limits.algorithm == Algorithm::Window && limits.max_concurrent.is_none();
        args.push([limits.max_delay as f64, is_plain.into()]);
        Self { key: placed.key.clone(), is_counter: true, argument: args.finish(slot), cost }
    }

    /// The previous period's key of the counter in the next part.
    pub(super) fn previous_period(key: Key) -> Self {
        Self { key, is_counter: false, argument: b"s".to_vec(), cost: Amounts::default() }
    }

    pub(super) fn last_seen(key: Key, tier: Option<&str>) -> Self {
        Self { key, is_counter: false, argument: last_seen_argument(tier), cost: Amounts::default() }
    }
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
        let mut command = Cmd::with_capacity(4 + self.keys.len() + self.arguments.len(), 256 + 96 * self.keys.len());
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
            let source = prelude.to_owned() + &parts.join("\n");
            Script {
                hash: redis::Script::new(&source).get_hash().to_owned(),
                source,
                has_deadline: parts.contains(&DEADLINE),
            }
        };
        Self {
            clock,
            charge: script(&[&[deadline], CHARGE].concat()),
            settle: script(&[VALUE, ARGS, COUNTER, GCRA, include_str!("lua/settle.lua")]),
            write_back: script(&[VALUE, ARGS, COUNTER, GCRA, SPEND, include_str!("lua/write_back.lua")]),
            renew: script(&[VALUE, COUNTER, include_str!("lua/renew.lua")]),
            reset: script(&[VALUE, COUNTER, include_str!("lua/reset.lua")]),
            probe: script(&[include_str!("lua/probe.lua")]),
            grant: script(&[deadline, VALUE, ARGS, COUNTER, GCRA, SPEND, include_str!("lua/grant.lua")]),
            note_tier: script(&[VALUE, LAST_SEEN, include_str!("lua/note_tier.lua")]),
            assignments: script(&[deadline, include_str!("lua/assignments.lua")]),
            hold_part: script(&[deadline, UPLOAD, include_str!("lua/hold_part.lua")]),
            settle_part: script(&[UPLOAD, include_str!("lua/settle_part.lua")]),
            end_upload: script(&[UPLOAD, include_str!("lua/end_upload.lua")]),
        }
    }

    /// Independent charges, whose keys all live together.
    pub(super) fn charge<'a>(&'a self, charges: &[&'a [ChargePart]]) -> Call<'a> {
        let mut keys = SmallVec::with_capacity(charges.len());
        let mut arguments: SmallVec<[_; 2]> = smallvec![Vec::new()];
        let mut records = Vec::with_capacity(32 * charges.len());
        for parts in charges {
            for (index, part) in parts.iter().enumerate() {
                let shared = arguments.iter().position(|argument| *argument == part.argument).unwrap_or_else(|| {
                    arguments.push(part.argument.clone());
                    arguments.len() - 1
                });
                keys.push(&part.key);
                records.extend((shared as u32 + 1).to_le_bytes());
                records.push(u8::from(index + 1 == parts.len()));
                // One above the largest quota is still exact, and can never fit.
                let cost = Kind::ALL.map(|kind| (part.cost[kind].min(MAX_AMOUNT + 1) as f64).to_le_bytes());
                records.extend_from_slice(cost.as_flattened());
            }
        }
        arguments[0] = records;
        self.with_clock(Call { script: &self.charge, keys, arguments })
    }

    pub(super) fn settle<'a>(&'a self, key: &'a Key, item: &Settlement<'_>) -> Call<'a> {
        let mut args = ScriptArgs::new(item.counter, item.refund);
        let receipts = Kind::ALL.map(|kind| item.receipts[kind]);
        args.push(receipts.map(|receipt| receipt.began as f64));
        args.push(receipts.map(|receipt| receipt.first as f64));
        args.push(receipts.map(|receipt| receipt.last as f64));
        args.push(receipts.map(|receipt| receipt.unrefilled as f64));
        self.call(&self.settle, [(key, args.finish(item.slot))])
    }

    pub(super) fn write_back<'a>(&'a self, batch: &'a Batch, instance: u64) -> Call<'a> {
        let mut args = ScriptArgs::new(&batch.counter, batch.amounts);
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

    pub(super) fn grant<'a>(&'a self, placed: &'a Placed, change: GrantChange) -> Call<'a> {
        let amounts = if let GrantChange::Add(amounts) = change { amounts } else { Amounts::default() };
        let mut args = ScriptArgs::new(&placed.counter, amounts);
        args.push(placed.valid_time());
        args.push([(change == GrantChange::Revoke).into()]);
        self.call(&self.grant, [(&placed.key, args.0)])
    }

    pub(super) fn note_tier<'a>(&'a self, key: &'a Key, tier: Option<&str>) -> Call<'a> {
        self.call(&self.note_tier, [(key, last_seen_argument(tier))])
    }

    pub(super) fn read_tier<'a>(&'a self, key: &'a Key) -> Call<'a> {
        self.call(&self.note_tier, [(key, Vec::new())])
    }

    pub(super) fn assignments<'a>(&'a self, keys: &'a [Key; 2], numbers: [u64; 3], text: &str) -> Call<'a> {
        let numbers = numbers.map(|number| (number as f64).to_le_bytes()).as_flattened().to_vec();
        self.call(&self.assignments, [(&keys[0], numbers), (&keys[1], text.into())])
    }

    pub(super) fn hold_part<'a>(&'a self, key: &'a Key, attempt: Attempt, size: u64, cap: u64) -> Call<'a> {
        self.call(&self.hold_part, [(key, attempt_argument(attempt, [size, cap]))])
    }

    pub(super) fn settle_part<'a>(&'a self, key: &'a Key, attempt: Attempt, outcome: PartOutcome) -> Call<'a> {
        let accepted = matches!(outcome, PartOutcome::Stored(_));
        self.call(&self.settle_part, [(key, attempt_argument(attempt, [outcome.size(), accepted.into()]))])
    }

    pub(super) fn end_upload<'a>(&'a self, key: &'a Key, upload: UploadName) -> Call<'a> {
        self.call(&self.end_upload, [(key, upload.spelling.to_le_bytes().to_vec())])
    }

    fn call<'a>(&self, script: &'a Script, parts: impl IntoIterator<Item = (&'a Key, Vec<u8>)>) -> Call<'a> {
        let (keys, arguments) = parts.into_iter().unzip();
        self.with_clock(Call { script, keys, arguments })
    }

    /// A test's clock is the last argument.
    fn with_clock<'a>(&self, mut call: Call<'a>) -> Call<'a> {
        call.arguments.extend(match self.clock {
            Clock::System => None::<Vec<u8>>,
            #[cfg(test)]
            Clock::Manual(_) | Clock::Tokio(_) => Some(self.clock.now().to_string().into_bytes()),
        });
        call
    }
}

/// The spelling, the attempt's id, the part's number and two more numbers.
fn attempt_argument(Attempt { upload, part, id }: Attempt, [first, second]: [u64; 2]) -> Vec<u8> {
    let numbers = [part.into(), first, second].map(|number| (number as f64).to_le_bytes());
    [&upload.spelling.to_le_bytes(), &id.to_le_bytes(), numbers.as_flattened()].concat()
}

fn last_seen_argument(tier: Option<&str>) -> Vec<u8> {
    ["t", tier.unwrap_or("")].concat().into_bytes()
}

/// A script's argument for one counter: its limits, three amounts, further numbers, and a slot's id.
struct ScriptArgs(Vec<u8>);

impl ScriptArgs {
    fn new(Counter { key, limits }: &Counter, amounts: Amounts) -> Self {
        let kept_until =
            limits.calendar.zip(key.period).map_or(0, |(calendar, period)| calendar.bounds(period).kept_until);
        let mut args = Self(Vec::with_capacity(192));
        args.push([(limits.algorithm == Algorithm::Gcra).into(), limits.period as f64]);
        args.push(Kind::ALL.map(|kind| limits.quota[kind].unwrap_or(0) as f64));
        args.push([limits.refundable.into(), limits.in_force_since as f64, kept_until as f64]);
        args.push(Kind::ALL.map(|kind| amounts[kind].min(MAX_AMOUNT) as f64));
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
