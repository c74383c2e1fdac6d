//! A waker that keeps a task from waking itself.
//!
//! hyper's connections and bodies signal each other through wakers. When one task polls both, each
//! signal would cost a trip through the scheduler; with this waker it costs a flag.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// How often to poll again in place before other tasks get a turn.
const MOST_ROUNDS: usize = 32;

const WOKEN: u8 = 1;
/// The task waits for a wake. Otherwise it is polling, or will poll without being told.
const ASLEEP: u8 = 2;

pub(crate) struct InlineWaker {
    shared: Arc<Shared>,
    waker: Waker,
}

struct Shared {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == ASLEEP {
            self.task.wake();
        }
    }
}

impl InlineWaker {
    pub(crate) fn new() -> Self {
        let shared = Arc::new(Shared { state: WOKEN.into(), task: AtomicWaker::new() });
        Self { waker: shared.clone().into(), shared }
    }

    /// Runs `work`, and cancels any wake that it caused if it returns true as its second value. A wake from another
    /// thread during `work` would be lost too, so the caller must not be expecting one.
    pub(crate) fn undo_wake<T>(&self, work: impl FnOnce() -> (T, bool)) -> T {
        let was_polling = self.shared.state.load(Acquire) == 0;
        let (result, needless) = work();
        if was_polling && needless {
            self.shared.state.store(0, Release);
        }
        result
    }

    /// Polls `step` until it is ready or stops waking itself.
    pub(crate) fn poll<T>(&self, task: &mut Context<'_>, mut step: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
        let Shared { state, task: sleeper } = &*self.shared;
        for _ in 0..MOST_ROUNDS {
            state.swap(0, AcqRel);
            let outcome = step(&mut Context::from_waker(&self.waker));
            if outcome.is_ready() {
                return outcome;
            }
            if state.load(Acquire) != WOKEN {
                sleeper.register(task.waker());
                if state.compare_exchange(0, ASLEEP, AcqRel, Acquire).is_ok() {
                    return Poll::Pending;
                }
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    }
}
