//! The Lua scripts against the Rust arithmetic: the same seeded operations must get the same answers.

use fastrand::Rng;
use futures_util::future::join_all;

use super::*;
use crate::quota::{MAX_AMOUNT, MAX_PERIOD};

const STEPS: usize = 150;
const REFUSAL_KEPT: Micros = 80_000;
/// Amounts and periods whose products pass 2^53 in different ways.
const RATES: [(u64, Micros); 8] = [
    (1, DAY),
    (10_000_000_000_000, 30 * DAY),
    (600_000_000, SECOND),
    (500_000_000, 120 * SECOND),
    (MAX_AMOUNT, 1000),
    (MAX_AMOUNT, MAX_PERIOD),
    (MAX_AMOUNT - 2, 7_000_003),
    (3, 1001),
];

/// Spread over all magnitudes, rather than over all values.
fn up_to(random: &mut Rng, max: u64) -> u64 {
    (random.u64(1..=max) >> random.u32(0..=max.ilog2())).max(1)
}

/// `windows` is how many in eight are windows.
fn any_limits(random: &mut Rng, (capacity, period): (u64, Micros), windows: u8) -> Limits {
    let mut limits = Limits::new(period, if random.u8(0..8) < windows { Algorithm::Window } else { Algorithm::Gcra });
    limits.quota.upload = Some(capacity);
    limits.quota.requests = random.bool().then(|| up_to(random, capacity));
    limits.quota.download = (random.u8(0..4) == 0).then(|| up_to(random, MAX_AMOUNT));
    limits.max_concurrent = (random.u8(0..4) == 0).then(|| random.u32(1..4));
    limits.paced = limits.algorithm == Algorithm::Gcra && random.u8(0..5) == 0;
    limits.ceiling.upload = if random.bool() { capacity.saturating_mul(3).min(MAX_AMOUNT) } else { 0 };
    let delays = limits.algorithm == Algorithm::Gcra && random.u8(0..3) == 0;
    limits.max_delay = if delays { up_to(random, (2 * period).min(MAX_PERIOD)) } else { 0 };
    limits.shadow = random.u8(0..8) == 0;
    limits.in_force_since = random.choice([0, START + period, MAX_AMOUNT]).unwrap();
    limits
}

/// Mostly around what is left, where being off by one changes the answer.
fn any_cost(random: &mut Rng, limits: &Limits, status: &CounterStatus) -> Amounts {
    let mut cost = Amounts::default();
    for kind in Kind::ALL {
        let left = status.usage.remaining(limits, kind, status.now).unwrap_or(MAX_AMOUNT);
        cost[kind] = match random.u8(0..40) {
            0 => random.u64(..),
            1..4 => left + 1,
            4..14 => left,
            14..30 => random.u64(0..=left),
            _ => 0,
        };
    }
    cost
}

/// Without what is meant to differ: the backend, and a slot's id.
fn comparable(decision: &Decision) -> impl PartialEq + std::fmt::Debug {
    let statuses = decision.statuses.iter().map(|it| (it.verdict, it.usage, it.now, it.slot.is_some()));
    (decision.admitted, statuses.collect::<Vec<_>>())
}

/// A charge that both ledgers made.
struct Made {
    index: usize,
    /// As they were then: a request is settled under the limits it began with.
    limits: Limits,
    cost: Amounts,
    statuses: [CounterStatus; 2],
}

struct Run {
    seed: u64,
    random: Rng,
    windows: u8,
    rigs: [Rig; 2],
    counters: Vec<Counter>,
    made: Vec<Made>,
    last_wait: Micros,
    /// Admitted and refused charges, and refunds that returned something.
    tally: [usize; 3],
}

impl Run {
    async fn peek(&self, index: usize) -> CounterStatus {
        let (memory, redis) =
            (self.rigs[0].peek(&self.counters[index]).await, self.rigs[1].peek(&self.counters[index]).await);
        assert_eq!(memory.usage, redis.usage, "seed {}: {:?}", self.seed, self.counters[index]);
        memory
    }

    /// The position of each counter to charge, its cost, and whether to take a slot.
    async fn any_charge(&mut self) -> (Vec<(usize, Amounts, bool)>, Mode) {
        let (count, mut chosen) = (self.random.usize(1..=2), Vec::new());
        for index in self.random.choose_multiple(0..self.counters.len(), count) {
            let status = self.peek(index).await;
            chosen.push((index, any_cost(&mut self.random, &self.counters[index].limits, &status), self.random.bool()));
        }
        (chosen, if self.random.u8(0..8) == 0 { Mode::DryRun } else { Mode::Spend })
    }

    /// Memory makes them one by one, and Redis in one call.
    async fn charge_together(&mut self, count: usize) {
        let mut requests = Vec::new();
        for _ in 0..count {
            requests.push(self.any_charge().await);
        }
        let charge = |&(index, cost, slot): &(usize, _, _)| Charge { counter: &self.counters[index], cost, slot };
        let decide = |rig: &Rig| {
            let decide_one = |(chosen, mode): &(Vec<_>, _)| {
                rig.ledger.decide(&chosen.iter().map(charge).collect::<Vec<_>>(), *mode, None)
            };
            join_all(requests.iter().map(decide_one))
        };
        let (memory, redis) = (decide(&self.rigs[0]).await, decide(&self.rigs[1]).await);
        for ((chosen, mode), (memory, redis)) in requests.into_iter().zip(memory.into_iter().zip(redis)) {
            self.compare(&chosen, mode, memory.unwrap(), redis.unwrap());
        }
    }

    fn compare(&mut self, chosen: &[(usize, Amounts, bool)], mode: Mode, memory: Decision, redis: Decision) {
        assert_eq!(comparable(&memory), comparable(&redis), "seed {}: {chosen:?} to {:?}", self.seed, self.counters);
        self.tally[usize::from(!memory.admitted)] += 1;
        for (position, &(index, cost, _)) in chosen.iter().enumerate() {
            let statuses = [memory.statuses[position], redis.statuses[position]];
            match statuses[0].verdict {
                Verdict::NotYet { wait, .. } => self.last_wait = wait,
                Verdict::Admit { .. } if memory.admitted && mode == Mode::Spend => {
                    self.made.push(Made { index, limits: self.counters[index].limits, cost, statuses });
                }
                _ => {}
            }
        }
    }

    async fn settle(&mut self, made: Made, refund: Amounts) {
        let counter = &Counter { limits: made.limits, ..self.counters[made.index].clone() };
        let memory = self.rigs[0].ledger.settle(&[settlement(counter, &made.statuses[0], refund)]).await;
        let redis = self.rigs[1].ledger.settle(&[settlement(counter, &made.statuses[1], refund)]).await;
        assert_eq!(memory, redis, "seed {}: {counter:?}", self.seed);
        self.tally[2] += usize::from(memory[0].unwrap().returned != Amounts::default());
        self.peek(made.index).await;
    }

    async fn pass_time(&mut self, period: Micros) {
        let time = match self.random.u8(0..10) {
            0 => self.last_wait.saturating_sub(1),
            1 => self.last_wait,
            2 => period,
            3 => self.random.u64(0..4 * period),
            4..7 => self.random.u64(0..period),
            _ => up_to(&mut self.random, period),
        };
        self.pass(time).await;
    }

    async fn pass(&mut self, time: Micros) {
        let then = self.rigs[0].time.load(Ordering::Relaxed) + time;
        // Nothing renews slots here, so they are released before Redis would let them lapse.
        let lapses = |made: &mut Made| made.statuses[0].slot.is_some() && then > made.statuses[0].now + 11 * SECOND;
        for made in self.made.extract_if(.., lapses).collect::<Vec<_>>() {
            self.settle(made, Amounts::default()).await;
        }
        if then + MAX_PERIOD < MAX_AMOUNT {
            self.rigs.iter().for_each(|rig| rig.pass(time));
        }
    }

    async fn step(&mut self, (capacity, period): (u64, Micros)) {
        let index = self.random.usize(0..self.counters.len());
        match self.random.u8(0..43) {
            40..43 => {
                let amounts = Amounts::from_fn(|_| up_to(&mut self.random, capacity) * self.random.u64(0..2));
                let change = if self.random.u8(0..5) == 0 { GrantChange::Revoke } else { GrantChange::Add(amounts) };
                let counter = &self.counters[index];
                let memory = self.rigs[0].ledger.grant(counter, change).await.unwrap();
                let redis = self.rigs[1].ledger.grant(counter, change).await.unwrap();
                assert_eq!(memory.usage, redis.usage, "seed {}: {change:?} to {counter:?}", self.seed);
            }
            0 => {
                for rig in &self.rigs {
                    rig.ledger.reset(std::slice::from_ref(&self.counters[index])).await.unwrap();
                }
            }
            1 | 39 => {
                let rate = (up_to(&mut self.random, capacity), self.random.u64(period / 2..=period).max(1000));
                self.counters[index].limits = any_limits(&mut self.random, rate, self.windows);
                if self.counters[index].limits.algorithm == Algorithm::Gcra && self.random.bool() {
                    return;
                }
                // A write moves the expiry to the new limits, by which a repeated refusal goes at once.
                let nothing = Charge { counter: &self.counters[index], cost: Amounts::default(), slot: false };
                for rig in &self.rigs {
                    rig.ledger.charge(&[nothing]).await.unwrap();
                }
            }
            2..8 if !self.made.is_empty() => {
                let made = self.made.remove(self.made.len().saturating_sub(self.random.usize(1..4)));
                let refund = Amounts { upload: made.cost.upload / self.random.u64(1..3), ..made.cost };
                self.settle(made, refund).await;
            }
            8..18 => self.pass_time(period).await,
            18..22 => {
                // A refusal that is repeated without Redis would not see the charges before it.
                self.pass(REFUSAL_KEPT).await;
                self.charge_together(4).await;
            }
            _ => self.charge_together(1).await,
        }
    }
}

#[tokio::test]
async fn results_with_redis_equal_those_in_memory() {
    compare_ledgers(2).await;
}

/// Most of these charges take the short way, through `plain_window.lua`.
#[tokio::test]
async fn results_for_windows_with_redis_equal_those_in_memory() {
    compare_ledgers(7).await;
}

async fn compare_ledgers(windows: u8) {
    let server = RedisServer::start();
    let seeds = std::env::var("BYTEGATE_SEEDS").map_or(36, |count| count.parse().unwrap());
    let mut tally = [0; 3];
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let any_rate = (up_to(&mut random, MAX_AMOUNT), up_to(&mut random, MAX_PERIOD).max(1000));
        let rate = RATES.get(seed as usize % 12).copied().unwrap_or(any_rate);
        let counters =
            (0..3).map(|index| counter(format!("{seed}.{index}"), any_limits(&mut random, rate, windows))).collect();
        let rigs = [Rig::in_memory(100), Rig::in_redis(&server)];
        let mut run = Run { seed, random, windows, rigs, counters, made: Vec::new(), last_wait: 0, tally };
        // The first charge to several counters waits for a survey of the server, and others would overtake it.
        run.rigs[1].ledger.peek(&run.counters).await.unwrap();
        for _ in 0..STEPS {
            run.step(rate).await;
        }
        tally = run.tally;
    }
    assert!(tally.iter().all(|&count| count > 200), "too few of some outcome to show anything: {tally:?}");
}
