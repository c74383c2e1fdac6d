//! How long a client may keep us waiting for its body.

use std::task::{Context, Poll};
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use crate::net::LazyTimer;
use crate::reply::{ClientFault, Refusal};

/// `min_upload_rate` is averaged over this many idle timeouts of waiting, so that a brief slowdown is tolerated.
const IDLE_TIMEOUTS_PER_REVIEW: u32 = 10;

/// Counts only time spent waiting for the client: never backpressure, the ledger or pacing.
pub(in crate::proxy) struct ReadTimeout {
    pub idle: Duration,
    least_rate: u64,
    waiting_since: Option<Instant>,
    /// The time spent waiting since the rate was last checked.
    waited: Duration,
    received: u64,
    timer: LazyTimer,
}

impl ReadTimeout {
    pub(in crate::proxy) fn new(idle: Duration, least_rate: u64) -> Self {
        Self { idle, least_rate, waiting_since: None, waited: Duration::ZERO, received: 0, timer: LazyTimer::default() }
    }

    pub(in crate::proxy) fn receive(&mut self, bytes: u64) {
        self.received += bytes;
        self.stop_waiting();
    }

    pub(in crate::proxy) fn stop_waiting(&mut self) {
        if let Some(since) = self.waiting_since.take() {
            self.waited += since.elapsed();
        }
    }

    /// Ready when the client has stalled, or has trickled for too long.
    pub(in crate::proxy) fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Refusal> {
        if self.waited >= self.idle * IDLE_TIMEOUTS_PER_REVIEW {
            if u128::from(self.received) * 1000 < u128::from(self.least_rate) * self.waited.as_millis() {
                let message = format!("The body arrived at less than {} bytes a second", self.least_rate);
                return Poll::Ready(Refusal::failed(ClientFault::Stalled, StatusCode::REQUEST_TIMEOUT, message));
            }
            (self.waited, self.received) = (Duration::ZERO, 0);
        }
        let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + self.idle;
        self.timer.poll_until(deadline, cx).map(|()| {
            let message = format!("No part of the body arrived for {}", humantime::format_duration(self.idle));
            Refusal::failed(ClientFault::Stalled, StatusCode::REQUEST_TIMEOUT, message)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    const IDLE: Duration = Duration::from_secs(30);

    /// Receives `bytes` every `gap` for an hour, and returns when and why it gave up.
    async fn run(gap: u64, bytes: u64) -> Option<(u64, String)> {
        let start = Instant::now();
        let mut timeout = ReadTimeout::new(IDLE, 100);
        while start.elapsed().as_secs() < 3600 {
            match tokio::time::timeout(Duration::from_secs(gap), poll_fn(|cx| timeout.poll_wait(cx))).await {
                Ok(refusal) => return Some((start.elapsed().as_secs(), refusal.to_string())),
                Err(_) => timeout.receive(bytes),
            }
        }
        None
    }

    #[tokio::test(start_paused = true)]
    async fn a_steady_slow_body_has_no_deadline() {
        assert_eq!(run(20, 2000).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_stall_and_a_trickle_are_told_apart() {
        assert_eq!(run(31, 1 << 20).await, Some((30, "No part of the body arrived for 30s".into())));
        assert_eq!(run(20, 1999).await, Some((300, "The body arrived at less than 100 bytes a second".into())));
    }
}
