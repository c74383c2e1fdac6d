//! Limits an address's calls in progress to the number of failures that it has left.
//!
//! A failure is counted only when the app has answered, so any number of simultaneous guesses would pass a simple
//! check. Calls beyond the allowance wait instead of being refused, since most calls succeed.

use std::collections::HashMap;
use std::sync::Arc;

use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::watch;

/// Holds only the addresses that have a [`Turn`] or wait for one.
#[derive(Clone, Default)]
pub(super) struct Turns(Arc<Mutex<HashMap<CompactString, Entry>>>);

#[derive(Default)]
struct Entry {
    members: usize,
    queue: Arc<Queue>,
}

#[derive(Default)]
struct Queue {
    /// Held by the request that is next, so that only one at a time asks for the allowance.
    front: tokio::sync::Mutex<()>,
    in_progress: watch::Sender<u64>,
}

/// To be dropped after the call's failure has been counted.
pub(super) struct Turn {
    turns: Turns,
    address: CompactString,
    queue: Arc<Queue>,
    begun: bool,
}

impl Turns {
    /// Waits for a turn. `allowance` tells how many more calls may fail. `None` if it is zero.
    pub(super) async fn take(&self, address: &str, allowance: impl AsyncFn() -> u64) -> Option<Turn> {
        let queue = self.join(address);
        let mut turn = Turn { turns: self.clone(), address: address.into(), queue: queue.clone(), begun: false };
        let _front = queue.front.lock().await;
        let mut in_progress = queue.in_progress.subscribe();
        loop {
            // Read first, so that a call which fails meanwhile is counted twice rather than not at all.
            let others = *in_progress.borrow_and_update();
            match allowance().await {
                0 => return None,
                allowed if allowed > others => break,
                _ => in_progress.changed().await.ok()?,
            }
        }
        queue.in_progress.send_modify(|count| *count += 1);
        turn.begun = true;
        Some(turn)
    }

    fn join(&self, address: &str) -> Arc<Queue> {
        let mut addresses = self.0.lock();
        let Entry { members, queue } = addresses.entry(address.into()).or_default();
        *members += 1;
        queue.clone()
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.begun {
            self.queue.in_progress.send_modify(|count| *count -= 1);
        }
        let mut addresses = self.turns.0.lock();
        match addresses.get_mut(&self.address) {
            Some(Entry { members: members @ 2.., .. }) => *members -= 1,
            _ => drop(addresses.remove(&self.address)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::time::Duration;

    use futures_util::future::join_all;
    use tokio::time::{Instant, sleep, timeout};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The second at which each of seven simultaneous calls of a second begins, with an allowance of three.
    async fn starts(fails: impl Fn(usize) -> bool) -> Vec<Option<u64>> {
        let (turns, left) = (Turns::default(), Cell::new(3));
        let start = Instant::now();
        let call = async |number| {
            let _turn = turns.take("a", async || left.get()).await?;
            let began = start.elapsed().as_secs();
            sleep(SECOND).await;
            left.update(|left| left - u64::from(fails(number)));
            Some(began)
        };
        let starts = join_all((0..7).map(call)).await;
        assert!(turns.0.lock().is_empty());
        starts
    }

    #[tokio::test(start_paused = true)]
    async fn good_calls_all_get_a_turn_and_no_more_fail_than_are_allowed() {
        assert_eq!(starts(|_| false).await, [0, 0, 0, 1, 1, 1, 2].map(Some));
        assert_eq!(starts(|number| number < 2).await, [0, 0, 0, 1, 2, 3, 4].map(Some));
        assert_eq!(starts(|_| true).await, [Some(0), Some(0), Some(0), None, None, None, None]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_stops_waiting_leaves_nothing_behind_and_other_addresses_never_wait() {
        let turns = Turns::default();
        let take = |address| timeout(SECOND, turns.take(address, async || 1));
        let first = take("a").await.unwrap();
        assert!(take("a").await.is_err() && take("b").await.is_ok());
        drop(first);
        assert!(take("a").await.is_ok());
        assert!(turns.0.lock().is_empty());
    }
}
