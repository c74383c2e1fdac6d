//! Who may have how much of `buffer_limit`, the memory for the parts of all workers' uploads.
//!
//! A part takes memory a block at a time, so a slow or small upload holds little. On its own that could deadlock, with
//! many half-filled parts using up the memory. So a quarter of it is given out only in whole parts, and an upload that
//! gets one can always fill its part and send it.
//!
//! Beyond one part's worth, a client gets more only while it holds less than is free. So one client can take half, a
//! second a quarter, and their stalled uploads do not stop everyone's.

use std::collections::HashMap;
use std::sync::Arc;

use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(super) const BLOCK: usize = 64 * 1024;

#[derive(Clone, Copy, Default, PartialEq)]
struct Amount {
    blocks: usize,
    whole_parts: usize,
}

pub(super) struct Buffers {
    part_size: usize,
    accounts: Mutex<Accounts>,
    freed: Notify,
}

struct Accounts {
    free: Amount,
    /// Only clients that hold something.
    held: HashMap<CompactString, Amount>,
    /// How many parts each client has that need no more bytes, if any.
    complete: HashMap<CompactString, usize>,
}

impl Buffers {
    pub(super) fn new(limit: u64, part_size: u64) -> Arc<Self> {
        let whole_parts = (limit / 4 / part_size).max(1);
        let blocks = limit.saturating_sub(whole_parts * part_size) / BLOCK as u64;
        let free = Amount { blocks: blocks as usize, whole_parts: whole_parts as usize };
        let accounts = Mutex::new(Accounts { free, held: HashMap::new(), complete: HashMap::new() });
        Arc::new(Self { part_size: part_size as usize, accounts, freed: Notify::new() })
    }

    pub(super) fn room_for(self: &Arc<Self>, client: &str) -> Room {
        Room { buffers: self.clone(), client: client.into(), amount: Amount::default(), is_complete: false }
    }
}

/// What one part holds. It is given back when it is dropped.
pub(super) struct Room {
    buffers: Arc<Buffers>,
    client: CompactString,
    amount: Amount,
    is_complete: bool,
}

impl Room {
    pub(super) fn part_size(&self) -> usize {
        self.buffers.part_size
    }

    pub(super) fn another(&self) -> Self {
        self.buffers.room_for(&self.client)
    }

    /// Notes that the part needs no more bytes, so freeing its memory now depends only on storage.
    pub(super) fn mark_complete(&mut self) {
        if !std::mem::replace(&mut self.is_complete, true) {
            *self.buffers.accounts.lock().complete.entry(self.client.clone()).or_default() += 1;
        }
    }

    /// Whether the same client has a complete part, whose memory will be freed without it sending another byte.
    pub(super) fn is_due(&self) -> bool {
        self.buffers.accounts.lock().complete.contains_key(&self.client)
    }

    /// Waits until it has room for one more block.
    pub(super) async fn grow(&mut self) {
        let buffers = self.buffers.clone();
        while self.amount.whole_parts == 0 {
            // Created before the check, so that memory freed during the check still wakes us.
            let freed = buffers.freed.notified();
            if self.try_to_grow() {
                return;
            }
            freed.await;
        }
    }

    fn try_to_grow(&mut self) -> bool {
        let buffers = self.buffers.clone();
        let mut accounts = buffers.accounts.lock();
        let (held, free) = (accounts.held.get(&self.client).copied().unwrap_or_default(), accounts.free);
        let amount = if free.blocks > 0 && held.blocks < free.blocks.max(buffers.part_size.div_ceil(BLOCK)) {
            Amount { blocks: self.amount.blocks + 1, whole_parts: 0 }
        } else if held.whole_parts < free.whole_parts {
            Amount { blocks: 0, whole_parts: 1 }
        } else {
            return false;
        };
        self.change_to(amount, &mut accounts);
        true
    }

    fn change_to(&mut self, new: Amount, accounts: &mut Accounts) {
        let old = std::mem::replace(&mut self.amount, new);
        let exchange = |total: Amount, added: Amount, removed: Amount| Amount {
            blocks: total.blocks + added.blocks - removed.blocks,
            whole_parts: total.whole_parts + added.whole_parts - removed.whole_parts,
        };
        accounts.free = exchange(accounts.free, old, new);
        let held = exchange(accounts.held.remove(&self.client).unwrap_or_default(), new, old);
        if held != Amount::default() {
            accounts.held.insert(self.client.clone(), held);
        }
        if new.blocks < old.blocks || new.whole_parts < old.whole_parts {
            self.buffers.freed.notify_waiters();
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let buffers = self.buffers.clone();
        let mut accounts = buffers.accounts.lock();
        self.change_to(Amount::default(), &mut accounts);
        if self.is_complete
            && let Some(parts @ 2..) = accounts.complete.remove(&self.client)
        {
            accounts.complete.insert(self.client.clone(), parts - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    /// Parts have four blocks.
    fn buffers(blocks: usize) -> Arc<Buffers> {
        Buffers::new((blocks * BLOCK) as u64, 4 * BLOCK as u64)
    }

    /// Returns how many of `blocks` it got without waiting.
    fn take(room: &mut Room, blocks: usize) -> usize {
        (0..blocks).take_while(|_| room.grow().now_or_never().is_some()).count()
    }

    #[test]
    fn half_filled_parts_stay_within_the_limit_and_cannot_block_each_other() {
        let buffers = buffers(12);
        let mut parts: Vec<_> = (0..9).map(|client| (buffers.room_for(&client.to_string()), 0)).collect();
        parts.iter_mut().for_each(|(room, filled)| *filled = take(room, 2));
        assert_eq!(parts[8].1, 0);
        while !parts.is_empty() {
            parts.iter_mut().for_each(|(room, filled)| *filled += take(room, 4 - *filled));
            assert!(parts.iter().map(|(_, filled)| filled).sum::<usize>() <= 12);
            let before = parts.len();
            parts.retain(|(_, filled)| *filled < 4);
            assert!(parts.len() < before, "no part could be filled");
        }
        assert!(buffers.accounts.lock().held.is_empty());
    }

    #[test]
    fn each_client_gets_half_of_what_the_others_have_left() {
        let buffers = buffers(256);
        let mut stalled = Vec::new();
        let taken = ["a", "b", "c"].map(|client| {
            let mut rooms: Vec<_> = (0..100).map(|_| buffers.room_for(client)).collect();
            let blocks: usize = rooms.iter_mut().map(|room| take(room, 4)).sum();
            stalled.push(rooms);
            blocks
        });
        assert_eq!(taken, [128, 64, 32]);
    }

    #[test]
    fn room_is_due_while_a_complete_part_of_the_same_client_lives() {
        let buffers = buffers(64);
        let [mut first, mut second, waiting, other] = ["a", "a", "a", "b"].map(|client| buffers.room_for(client));
        assert!(!waiting.is_due());
        first.mark_complete();
        first.mark_complete();
        second.mark_complete();
        drop(first);
        assert!(waiting.is_due() && !other.is_due());
        drop(second);
        assert!(!waiting.is_due());
    }

    #[test]
    fn a_part_that_waits_goes_on_when_another_is_dropped() {
        let buffers = buffers(8);
        let [mut first, mut second, mut third] = ["a"; 3].map(|client| buffers.room_for(client));
        assert_eq!((take(&mut first, 4), take(&mut second, 4)), (4, 4));
        let mut waiting = pin!(third.grow());
        assert!(waiting.as_mut().now_or_never().is_none());
        drop(first);
        assert!(waiting.now_or_never().is_some());
    }
}
