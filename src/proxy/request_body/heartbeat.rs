//! Repeats `100 Continue` to a client whose paced upload is still in socket buffers.
//!
//! The buffers take megabytes at once, so the client finishes sending, and starts its read timeout, long before its
//! body has been forwarded. Each further `100 Continue` restarts that timeout.

use std::task::Context;
use std::time::Duration;

use http::HeaderMap;
use http::header::{USER_AGENT, VIA};
use tokio::time::Instant;

use crate::net::LazyTimer;
use crate::proxy::head::HeaderSummary;

/// More than the buffers of both ends hold, so a client with this much left is still sending.
const BUFFERED: u64 = 48 << 20;
const SHORTEST_GAP: Duration = Duration::from_millis(250);
/// Well within botocore's read timeout of 60 s.
const LONGEST_GAP: Duration = Duration::from_secs(45);
/// Python's `http.client` fails a request at the hundredth interim response.
const MOST_BEATS: u8 = 98;

pub(super) struct Heartbeat {
    /// When the heartbeat began, and when the next beat is due.
    schedule: Option<(Instant, Instant)>,
    timer: LazyTimer,
    beats: u8,
}

impl Heartbeat {
    /// Only for the AWS CLI and boto3, which skip a repeated 100. Older Go clients give up at the sixth.
    pub(super) fn for_client(headers: &HeaderMap, summary: HeaderSummary) -> Option<Box<Self>> {
        // A proxy in front may give up after a few interim responses, as Apache does after ten.
        if summary.forwarding_claims || headers.contains_key(VIA) {
            return None;
        }
        let mut products = headers.get(USER_AGENT)?.to_str().ok()?.split([' ', '/']);
        let known = products.any(|name| name.eq_ignore_ascii_case("botocore") || name == "aws-cli");
        known.then(|| Box::new(Self { schedule: None, timer: LazyTimer::default(), beats: 0 }))
    }

    /// Whether a beat is due while pacing delays a body of which `unread` bytes, if known, are still to come. The gaps
    /// grow, so that early beats suit a short timeout and the total stays small.
    pub(super) fn is_due(&mut self, unread: Option<u64>, cx: &mut Context<'_>) -> bool {
        if self.beats == MOST_BEATS || unread.is_some_and(|unread| unread > BUFFERED) {
            return false;
        }
        let (began, next) = self.schedule.get_or_insert_with(|| (Instant::now(), Instant::now() + SHORTEST_GAP));
        let mut due = false;
        while self.timer.poll_until(*next, cx).is_ready() {
            *next = Instant::now() + (began.elapsed() / 8).clamp(SHORTEST_GAP, LONGEST_GAP);
            due = true;
        }
        self.beats += u8::from(due);
        due
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::task::Poll;

    use super::*;

    fn heartbeat(agent: &str) -> Option<Box<Heartbeat>> {
        Heartbeat::for_client(&HeaderMap::from_iter([(USER_AGENT, agent.parse().unwrap())]), HeaderSummary::default())
    }

    #[test]
    fn only_clients_known_to_take_it_get_one() {
        assert!(heartbeat("Boto3/1.45.5 md/Botocore#1.45.5 ua/2.1 Botocore/1.45.5").is_some());
        assert!(heartbeat("aws-cli/2.15.0 Python/3.11.6").is_some());
        assert!(heartbeat("rclone/v1.60.1").is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn beats_begin_quickly_and_stay_few() {
        let (mut heartbeat, start, mut beats) = (heartbeat("botocore/1").unwrap(), Instant::now(), Vec::new());
        for _ in 0..MOST_BEATS {
            poll_fn(|cx| if heartbeat.is_due(Some(BUFFERED), cx) { Poll::Ready(()) } else { Poll::Pending }).await;
            beats.push(start.elapsed());
        }
        assert_eq!((beats[0], start.elapsed().as_secs() / 60), (SHORTEST_GAP, 40));
        assert!(beats.windows(2).all(|pair| pair[1] - pair[0] <= LONGEST_GAP));
        tokio::time::sleep(LONGEST_GAP).await;
        assert!(!poll_fn(|cx| Poll::Ready(heartbeat.is_due(Some(BUFFERED), cx))).await);
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_is_still_sending_gets_none() {
        let mut heartbeat = heartbeat("botocore/1").unwrap();
        for _ in 0..2 {
            assert!(!poll_fn(|cx| Poll::Ready(heartbeat.is_due(Some(BUFFERED + 1), cx))).await);
            tokio::time::sleep(LONGEST_GAP).await;
        }
    }
}
