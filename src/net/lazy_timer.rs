//! A timer for deadlines that keep moving.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

/// Leaves its timer alone when the deadline moves later and catches up when the timer fires, so
/// that a deadline renewed for every request or frame costs no work in the timer wheel.
#[derive(Default)]
pub(crate) struct LazyTimer(Option<Pin<Box<Sleep>>>);

impl LazyTimer {
    pub(crate) fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        loop {
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn rings_at_the_latest_deadline_given_whether_it_moved_later_or_earlier() {
        for (first, second) in [(5, 20), (20, 5)] {
            let start = Instant::now();
            let after = |seconds| start + Duration::from_secs(seconds);
            let mut timer = LazyTimer::default();
            assert!(poll_fn(|cx| Poll::Ready(timer.poll_until(after(first), cx))).await.is_pending());
            poll_fn(|cx| timer.poll_until(after(second), cx)).await;
            assert_eq!(start.elapsed().as_secs(), second);
        }
    }
}
