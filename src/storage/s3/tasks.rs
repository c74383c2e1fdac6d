//! Work that goes on after its request has gone, such as aborting a multipart upload.

use std::cell::Cell;

use tokio::task::{JoinError, JoinHandle};

/// The most running tasks per worker for `see_through`. Each holds a socket that `limits.connections` does not count.
const MOST_SEEN_THROUGH: usize = 512;

thread_local! {
    static UNFINISHED: Cell<usize> = const { Cell::new(0) };
}

/// How many of this worker's tasks are still running. It waits a while for them before it stops.
pub(crate) fn unfinished_tasks() -> usize {
    UNFINISHED.get()
}

struct Counted;

impl Drop for Counted {
    fn drop(&mut self) {
        UNFINISHED.set(UNFINISHED.get() - 1);
    }
}

/// Runs `work` on this worker, whether or not the result is awaited.
pub(crate) fn spawn<T: 'static>(work: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    UNFINISHED.set(UNFINISHED.get() + 1);
    let counted = Counted;
    tokio::task::spawn_local(async move {
        let _counted = counted;
        work.await
    })
}

/// Awaits `work`, which goes on even if this is dropped, unless too many tasks are running already.
pub(crate) async fn see_through<T: 'static>(work: impl Future<Output = T> + 'static) -> Result<T, JoinError> {
    if unfinished_tasks() < MOST_SEEN_THROUGH { spawn(work).await } else { Ok(work.await) }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_so_much_work_outlives_its_requests() {
        let tasks = tokio::task::LocalSet::new();
        let leave = || assert!(see_through(std::future::pending::<()>()).now_or_never().is_none());
        tasks.run_until(async { (0..2 * MOST_SEEN_THROUGH).for_each(|_| leave()) }).await;
        assert_eq!(unfinished_tasks(), MOST_SEEN_THROUGH);
        drop(tasks);
        assert_eq!(unfinished_tasks(), 0);
    }
}
