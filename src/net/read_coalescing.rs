//! Fewer, larger reads of fast bodies that are copied, much as a network card coalesces its interrupts.
//!
//! A worker that is faster than its uploads would wake for every packet, and a wake-up costs more
//! than moving the packet does. So after a run of such turns it lets data gather before it looks
//! again. This happens only when it has nothing else to do.

use std::cell::Cell;
use std::time::Duration;

/// How long the thread sleeps, and so the longest extra delay for a request that arrives meanwhile.
const GATHERING_TIME: Duration = Duration::from_micros(200);
/// Reads below this average are requests and replies, for which latency is what counts.
const BULK_READ: usize = 8 * 1024;
/// A turn that moves this much is worth its wake-up, and the worker may be behind.
const FULL_TURN: usize = 1024 * 1024;
/// Bulk turns in a row before the first sleep, so that a body of a few packets is never delayed.
const BULK_TURNS: usize = 3;

thread_local! {
    static TRAFFIC: Cell<Traffic> = const { Cell::new(Traffic { reads: 0, bytes: 0, bulk_turns: 0 }) };
}

#[derive(Clone, Copy, Default)]
struct Traffic {
    /// Since the thread last ran out of work.
    reads: usize,
    bytes: usize,
    /// How many turns in a row before this one moved bulk data.
    bulk_turns: usize,
}

impl Traffic {
    fn read(self, bytes: usize) -> Self {
        Self { reads: self.reads.saturating_add(1), bytes: self.bytes.saturating_add(bytes), ..self }
    }

    /// Starts the next turn, and says whether to wait before it.
    fn end_turn(&mut self) -> bool {
        let Some(average) = self.bytes.checked_div(self.reads) else { return false };
        let bulk_turns = if average >= BULK_READ { self.bulk_turns.saturating_add(1) } else { 0 };
        let wait = bulk_turns >= BULK_TURNS && self.bytes < FULL_TURN;
        *self = Self { bulk_turns, ..Self::default() };
        wait
    }
}

/// Spliced reads are not noted: waiting saves them nothing.
pub(super) fn note_read(bytes: usize) {
    TRAFFIC.set(TRAFFIC.get().read(bytes));
}

/// Keeps the thread from sleeping at the end of this turn, because a body is waiting for a reply, as from Redis.
pub(crate) fn skip_next_delay() {
    TRAFFIC.set(Traffic::default());
}

/// To be called when the thread has run out of work.
pub(crate) fn delay_before_park() {
    let mut traffic = TRAFFIC.get();
    if traffic.end_turn() {
        std::thread::sleep(GATHERING_TIME);
    }
    TRAFFIC.set(traffic);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waits(turns: &[&[usize]]) -> Vec<bool> {
        let mut traffic = Traffic::default();
        let turn = |reads: &&[usize]| {
            traffic = reads.iter().fold(traffic, |traffic, &bytes| traffic.read(bytes));
            traffic.end_turn()
        };
        turns.iter().map(turn).collect()
    }

    #[test]
    fn only_a_run_of_small_bulk_turns_is_slowed() {
        let (packet, reply, full): (&[usize], &[usize], &[usize]) = (&[65_536], &[200], &[FULL_TURN]);
        assert_eq!(waits(&[packet, packet, reply, packet, packet, reply]), [false; 6]);
        assert_eq!(waits(&[packet, packet, packet, &[], full, packet]), [false, false, true, false, false, true]);
    }

    #[test]
    fn a_body_among_many_requests_does_not_slow_them() {
        let busy = [&[65_536][..], &[1000; 20]].concat();
        assert_eq!(waits(&[&busy, &busy, &busy, &busy]), [false; 4]);
    }
}
