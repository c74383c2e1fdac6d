//! The hooks on a socket that let a transfer step between it and hyper.

use std::cell::Cell;
use std::io::IoSlice;
use std::task::Waker;

use crate::net::Socket;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Reads {
    #[default]
    Given,
    Withheld,
    /// Withheld, and hyper has asked for one: it has no more of the body in its buffer.
    Wanted,
    /// The rest of the body is being read behind hyper's back.
    TakenOver,
}

#[derive(Default)]
pub(in crate::net) struct SpliceHooks {
    pub(super) reads: Cell<Reads>,
    /// How many of the next bytes hyper writes stand for bytes that were already spliced.
    pub(super) placeholders: Cell<u64>,
    unflushed: Cell<bool>,
    flush_waiter: Cell<Option<Waker>>,
}

impl Socket {
    /// Whether the hyper connection reading this socket is stuck in a body that goes past it.
    pub(crate) fn left_hyper_behind(&self) -> bool {
        self.hooks.reads.get() == Reads::TakenOver
    }

    /// For placeholders that no hyper connection will be given.
    pub(crate) fn forget_placeholders(&self) {
        self.hooks.placeholders.set(0);
    }

    /// Cuts hyper off from the socket during `run`, and says whether it tried to write.
    pub(crate) fn muted(&self, run: impl FnOnce()) -> bool {
        self.hooks.reads.set(Reads::Withheld);
        self.hooks.placeholders.set(u64::MAX);
        run();
        self.hooks.give_reads();
        self.hooks.placeholders.replace(0) != u64::MAX
    }
}

impl SpliceHooks {
    pub(in crate::net) fn give_reads(&self) {
        self.reads.set(Reads::Given);
    }

    pub(in crate::net) fn withholds_read(&self) -> bool {
        if self.reads.get() == Reads::Withheld {
            self.reads.set(Reads::Wanted);
        }
        self.reads.get() != Reads::Given
    }

    /// Takes the place of a write that starts with placeholder bytes.
    pub(in crate::net) fn swallow(&self, bufs: &[IoSlice<'_>]) -> Option<usize> {
        let owed = Some(self.placeholders.get()).filter(|&owed| owed > 0)?;
        let swallowed = owed.min(bufs.iter().map(|buf| buf.len() as u64).sum());
        self.placeholders.set(owed - swallowed);
        Some(swallowed as usize)
    }

    pub(in crate::net) fn expect_flush(&self) {
        self.unflushed.set(true);
    }

    pub(in crate::net) fn is_flushed(&self) -> bool {
        !self.unflushed.get()
    }

    pub(in crate::net) fn flushed(&self) {
        self.unflushed.set(false);
        if let Some(waiter) = self.flush_waiter.take() {
            waiter.wake();
        }
    }

    pub(in crate::net) fn wake_at_flush(&self, waker: &Waker) {
        self.flush_waiter.set(Some(waker.clone()));
    }
}
