//! A bounded pool of kernel pipes for each thread.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::OwnedFd;

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::net::TcpStream;

pub(super) const SUPPORTED: bool = true;

/// The most Linux gives an unprivileged process by default.
pub(super) const CAPACITY: usize = 1024 * 1024;
const MOST_LENT: usize = 32;
const MOST_IDLE: usize = 8;

thread_local! {
    static IDLE: RefCell<Vec<Ends>> = const { RefCell::new(Vec::new()) };
    static LENT: Cell<usize> = const { Cell::new(0) };
}

struct Ends {
    read: OwnedFd,
    write: OwnedFd,
}

/// Goes back to the pool on drop, unless it still holds someone's bytes.
pub(super) struct Pipe {
    ends: Option<Ends>,
    held: usize,
}

impl Pipe {
    /// `None` when the pool is used up or the system refuses a pipe of useful size.
    pub(super) fn take() -> Option<Self> {
        if LENT.get() >= MOST_LENT {
            return None;
        }
        let ends = IDLE.with_borrow_mut(Vec::pop).or_else(|| {
            let (read, write) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
            fcntl_setpipe_size(&write, CAPACITY).ok()?;
            Some(Ends { read, write })
        })?;
        LENT.set(LENT.get() + 1);
        Some(Self { ends: Some(ends), held: 0 })
    }

    pub(super) fn len(&self) -> usize {
        self.held
    }

    pub(super) fn fill(&mut self, source: &TcpStream, most: usize) -> io::Result<()> {
        let ends = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        self.held = splice(source, None, &ends.write, None, most, SpliceFlags::NONBLOCK)?;
        Ok(())
    }

    pub(super) fn drain(&mut self, sink: &TcpStream) -> io::Result<usize> {
        let ends = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let moved = splice(&ends.read, None, sink, None, self.held, SpliceFlags::NONBLOCK)?;
        self.held -= moved;
        Ok(moved)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        LENT.set(LENT.get() - 1);
        if self.held == 0 {
            IDLE.with_borrow_mut(|idle| idle.extend(self.ends.take().filter(|_| idle.len() < MOST_IDLE)));
        }
    }
}
