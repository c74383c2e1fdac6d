//! The heaviest clients, found in fixed memory and constant time per request.
//!
//! A client hashes to one set of four slots. A newcomer to a full set subtracts its own weight from the credit of the
//! weakest entry, and takes the slot once that credit is gone, as in the Misra-Gries summary. So many light clients
//! compete for one slot per set while the heavy ones keep theirs. A score counts from when the slot was taken: it can
//! be too low, never too high.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::time::Duration;

use compact_str::CompactString;
use foldhash::fast::RandomState;
use serde::Serialize;

/// Rankings cover the period under way and the one before it.
pub(crate) const RANKING_PERIOD: Duration = Duration::from_secs(300);

const SETS: usize = 128;
const SLOTS: usize = 4;

/// Ordered by bytes, then by requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(super) struct Score {
    pub bytes: u64,
    pub requests: u64,
}

impl Score {
    fn weight(self) -> u64 {
        self.bytes.saturating_add(self.requests)
    }

    fn add(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.requests += other.requests;
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Leader {
    pub client: String,
    #[serde(flatten)]
    score: Score,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Leaders {
    pub heaviest: Vec<Leader>,
    pub most_refused: Vec<Leader>,
}

impl Leaders {
    pub(super) fn keep_top(self, count: usize) -> Self {
        Self { heaviest: top(self.heaviest, count), most_refused: top(self.most_refused, count) }
    }
}

/// Adds up what several workers and periods know of each client, and keeps the highest.
fn top(mut leaders: Vec<Leader>, count: usize) -> Vec<Leader> {
    leaders.sort_unstable_by(|a, b| a.client.cmp(&b.client));
    leaders.dedup_by(|next, kept| {
        let same = next.client == kept.client;
        if same {
            kept.score.add(next.score);
        }
        same
    });
    leaders.sort_by_key(|leader| Reverse(leader.score));
    leaders.truncate(count);
    leaders
}

/// Exactly one cache line, which is all that a client without a slot touches.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Set {
    hashes: [u64; SLOTS],
    credits: [u64; SLOTS],
}

#[derive(Clone, Default)]
struct Entry {
    client: CompactString,
    score: Score,
}

struct Table {
    sets: Vec<Set>,
    entries: Vec<Entry>,
}

impl Default for Table {
    fn default() -> Self {
        Self { sets: vec![Set::default(); SETS], entries: vec![Entry::default(); SETS * SLOTS] }
    }
}

/// One worker's candidates for one list.
#[derive(Default)]
pub(super) struct Ranking {
    hasher: RandomState,
    current: Table,
    previous: Table,
}

impl Ranking {
    pub(super) fn add(&mut self, client: &str, score: Score) {
        let hash = self.hasher.hash_one(client);
        let index = (hash % SETS as u64) as usize;
        let set = &mut self.current.sets[index];
        let entries = &mut self.current.entries[index * SLOTS..][..SLOTS];
        let weight = score.weight();

        if let Some(slot) = set.hashes.iter().position(|&held| held == hash) {
            set.credits[slot] = set.credits[slot].saturating_add(weight);
            return entries[slot].score.add(score);
        }
        let slot = (0..SLOTS).min_by_key(|&slot| set.credits[slot]).unwrap_or(0);
        if let Some(left) = set.credits[slot].checked_sub(weight) {
            set.credits[slot] = left;
            return;
        }
        set.hashes[slot] = hash;
        set.credits[slot] = weight - set.credits[slot];
        let entry = &mut entries[slot];
        // Written in place, so that a long name reuses the allocation of the one before.
        entry.client.clear();
        entry.client.push_str(client);
        entry.score = score;
    }

    pub(super) fn age(&mut self) {
        self.previous = std::mem::take(&mut self.current);
    }

    pub(super) fn candidates(&self) -> impl Iterator<Item = Leader> {
        let entries = self.current.entries.iter().chain(&self.previous.entries);
        entries
            .filter(|entry| entry.score.weight() > 0)
            .map(|entry| Leader { client: entry.client.to_string(), score: entry.score })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn upload(ranking: &mut Ranking, client: &str, bytes: u64) {
        ranking.add(client, Score { bytes, requests: 1 });
    }

    fn best(rankings: &[&Ranking], count: usize) -> Vec<(String, u64)> {
        let candidates = rankings.iter().flat_map(|ranking| ranking.candidates()).collect();
        top(candidates, count).into_iter().map(|leader| (leader.client, leader.score.bytes)).collect()
    }

    #[test]
    fn heavy_clients_that_arrive_late_stand_out_from_a_crowd() {
        let mut ranking = Ranking::default();
        for visitor in 0..200_000 {
            upload(&mut ranking, &format!("ip:{visitor}"), 1000);
            if visitor >= 100_000 && visitor % 100 == 0 {
                upload(&mut ranking, "jwt:heavy", 30_000);
                upload(&mut ranking, "jwt:lighter", 10_000);
            }
        }
        let found = best(&[&ranking], 2);
        assert_eq!([&found[0].0, &found[1].0], ["jwt:heavy", "jwt:lighter"]);
        assert!((27_000_000..=30_000_000).contains(&found[0].1), "{found:?}");
        assert!(best(&[&ranking], usize::MAX).len() <= SETS * SLOTS);
    }

    #[test]
    fn scores_add_up_over_workers_and_last_two_periods() {
        let (mut first, mut second) = (Ranking::default(), Ranking::default());
        upload(&mut first, "a", 5);
        first.age();
        upload(&mut first, "a", 7);
        upload(&mut second, "a", 1);
        upload(&mut second, "b", 9);
        assert_eq!(best(&[&first, &second], 9), [("a".into(), 13), ("b".into(), 9)]);
        first.age();
        assert_eq!(best(&[&first, &second], 9), [("b".into(), 9), ("a".into(), 8)]);
    }
}
