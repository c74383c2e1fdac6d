//! GCRA on both ledgers against a textbook bucket that shares no code with them: it keeps every
//! charge, and replays them from the start without the amounts that were refunded.

use fastrand::Rng;

use super::*;

/// The model counts in parts of a unit so small that every rate here refills a whole number of them in 1 µs.
const PARTS: u128 = 40 * SECOND as u128;
const PERIODS: [u64; 4] = [4, 8, 10, 40];

#[derive(Default)]
struct Model {
    /// When a charge was made, what is left of it after refunds, and the parts per µs from then on.
    charges: Vec<(Micros, u64, u128)>,
}

impl Model {
    fn level(&self, now: Micros) -> u128 {
        let (mut level, mut time, mut rate) = (0u128, START, 0);
        for &(at, amount, new_rate) in self.charges.iter().chain(&[(now, 0, 0)]) {
            level = level.saturating_sub(u128::from(at - time) * rate) + u128::from(amount) * PARTS;
            (time, rate) = (at, new_rate);
        }
        level
    }
}

/// An admitted charge that has not been refunded.
struct Open {
    index: usize,
    counter: Counter,
    status: CounterStatus,
}

/// Runs one seeded history on `rig`, in which refunds come up to `latest` after their charges. After each step
/// it yields by how many units the ledger is above the model.
async fn excesses(rig: &Rig, seed: u64, steps: usize, capacity: u64, latest: Micros) -> Vec<f64> {
    let mut random = Rng::with_seed(seed);
    let (mut model, mut open, mut excesses) = (Model::default(), Vec::<Open>::new(), Vec::new());
    let mut counter = counter(seed, gcra(10, capacity));
    let largest = (capacity / random.choice([2, 10, 40]).unwrap()).max(1);
    for _ in 0..steps {
        let longest_pause = random.choice([0, 100, 20_000, SECOND / 4]).unwrap();
        rig.pass(random.u64(0..=longest_pause));
        let now = rig.time.load(Ordering::Relaxed);
        open.retain(|charge| now - charge.status.now <= latest);
        if random.u8(0..3) == 0 && !open.is_empty() {
            let Open { index, counter, status } = open.remove(random.usize(..open.len()));
            let charged = &mut model.charges[index].1;
            let amount = if random.bool() { *charged } else { random.u64(0..=*charged) };
            *charged -= amount;
            rig.refund(&counter, &status, amount).await;
        } else {
            if random.u8(0..8) == 0 {
                counter.limits.period = random.choice(PERIODS).unwrap() * SECOND;
            }
            let amount = random.u64(1..=largest);
            let status = rig.charge(&counter, amount).await;
            let rate = u128::from(capacity) * PARTS / u128::from(counter.limits.period);
            if status.verdict.admits() {
                open.push(Open { index: model.charges.len(), counter: counter.clone(), status });
            }
            model.charges.push((now, if status.verdict.admits() { amount } else { 0 }, rate));
        }
        excesses.push(rig.spent(&counter).await as f64 - model.level(now) as f64 / PARTS as f64);
    }
    excesses
}

async fn agrees_with_the_model(rig: &Rig, seeds: u64) -> Vec<Vec<f64>> {
    let mut runs = Vec::new();
    for seed in 0..seeds {
        let capacity = [10_000_000, 20, 1000][seed as usize % 3];
        // The ledger refills whole units, and each change of rate can cost the refill of 1 µs.
        let rounding = 2.0 + capacity as f64 / 1e6;
        let cases = [
            // Too few charges for a history to be thinned out.
            (32, Micros::MAX, rounding),
            (300, 2 * SECOND, rounding + capacity as f64 / 20.0),
            (300, Micros::MAX, f64::INFINITY),
        ];
        for (steps, latest, most) in cases {
            let run = excesses(rig, runs.len() as u64, steps, capacity, latest).await;
            assert!(run.iter().all(|&excess| -1.0 < excess && excess < most), "run {}: {run:?}", runs.len());
            runs.push(run);
        }
    }
    runs
}

#[tokio::test]
async fn gcra_in_memory_is_never_more_generous_than_the_model_and_hardly_less() {
    let seeds = std::env::var("BYTEGATE_SEEDS").map_or(90, |count| count.parse().unwrap());
    agrees_with_the_model(&Rig::in_memory(1 << 20), seeds).await;
}

#[tokio::test]
async fn gcra_with_redis_is_as_far_from_the_model_as_in_memory() {
    let server = RedisServer::start();
    let in_memory = agrees_with_the_model(&Rig::in_memory(1 << 20), 9).await;
    assert_eq!(agrees_with_the_model(&Rig::in_redis(&server), 9).await, in_memory);
}
