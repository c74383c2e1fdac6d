//! One request to storage, from its head until the head of the answer.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::{Body, Frame, Incoming};
use smallvec::SmallVec;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::feed::{Feed, FeedBody};
use super::link::{Link, Reply};
use super::{Failure, Payload, StorageError};
use crate::net::LazyTimer;

/// Shorter than the second botocore waits before it sends the body regardless.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);
/// How long a cut body waits for the bytes it was charged for to go out.
const CUT_WAIT: Duration = Duration::from_secs(1);
/// Backpressure is not a stall, even where storage is expected to answer quickly.
const SHORTEST_WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// The largest body that is kept so that it can be sent again.
const REPLAY_SIZE: u64 = 32 * 1024;
const REPLAY_FRAMES: usize = 8;
/// What one vectored write is given.
const WRITE_SIZE: usize = 256 * 1024;
const WRITE_FRAMES: usize = 15;

type Outcome<T, P> = Result<T, Failure<<P as Body>::Error>>;

enum Phase<E> {
    AwaitingContinue(Arc<AtomicBool>),
    Sending,
    Ended,
    Cut(E),
}

pub(super) struct Exchange<'a, P: Payload> {
    body: &'a mut P,
    length: Option<u64>,
    /// The head and the body so far, for as long as sending them again would be safe.
    replay: Option<(Parts, SmallVec<[Bytes; 1]>)>,
    received_before: u64,
    phase: Phase<P::Error>,
    phase_since: Instant,
    response_timeout: Duration,
    fed: bool,
    parked: bool,
}

impl<'a, P: Payload> Exchange<'a, P> {
    pub(super) fn new(head: Parts, body: &'a mut P, response_timeout: Duration) -> Self {
        let length = body.size_hint().exact();
        Self {
            body,
            length,
            replay: Some((head, SmallVec::new())),
            received_before: 0,
            phase: if length == Some(0) { Phase::Ended } else { Phase::Sending },
            phase_since: Instant::now(),
            response_timeout,
            fed: false,
            parked: false,
        }
    }

    /// The request to send on `link`. Storage may be closing a `reused` link at this very moment.
    pub(super) fn begin(&mut self, link: &Link, reused: bool) -> Request<FeedBody> {
        let (head, taken) = self.replay.take().expect("a request is begun anew only if it can be replayed");
        if reused && (head.method.is_idempotent() || self.length != Some(0)) {
            self.replay = Some((head.clone(), SmallVec::new()));
        }
        if !reused {
            self.phase_since = Instant::now();
        }
        self.received_before = link.feed.socket.received();
        self.fed = false;
        let mut request = Request::from_parts(head, link.feed.body(self.length));
        if taken.is_empty() && !matches!(self.phase, Phase::Ended) {
            self.body.flows_to(&link.feed.socket);
            if self.body.awaits_continue() {
                self.phase = Phase::AwaitingContinue(watch_for_continue(&mut request));
            }
        }
        taken.into_iter().for_each(|data| link.feed.push(Some(Frame::data(data))));
        request
    }

    /// A stand-in for the request under way, from which a new hyper learns how much body is to come.
    pub(super) fn resume(&self, link: &Link) -> Request<FeedBody> {
        Request::new(link.feed.body(self.body.size_hint().exact()))
    }

    /// Whether a failure on `link` was a closed keep-alive connection that cost us nothing.
    pub(super) fn can_replay(&self, link: &Link) -> bool {
        self.replay.is_some() && link.feed.socket.received() == self.received_before
    }

    /// Whether storage has been sent the whole request.
    pub(super) fn is_sent(&self, link: &Link) -> bool {
        matches!(self.phase, Phase::Ended) && link.feed.is_delivered()
    }

    pub(super) fn waited(&self) -> Duration {
        self.phase_since.elapsed()
    }

    /// Yields storage's answer, or, once, `None` when hyper has no part in sending the rest of the
    /// body. Its buffers are most of what a slow upload costs, so the link is then parked.
    pub(super) fn poll(
        &mut self,
        link: &mut Link,
        reply: Pin<&mut Option<impl Future<Output = Reply>>>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<Option<Response<Incoming>>, P>> {
        let Some(mut reply) = reply.as_pin_mut() else {
            return Poll::Ready(Err(StorageError::Unreachable(io::ErrorKind::NotConnected.into()).into()));
        };
        // Before the first write, so that a small body shares a packet with its head.
        if !self.fed {
            self.feed(&link.feed, cx);
            link.nudge();
        }
        let mut task = Context::from_waker(cx.waker());
        let outcome = ready!(link.poll_with(&mut Context::from_waker(cx.waker()), |feed, timer, link_cx| {
            // Only driving the link can complete the reply, so the reply needs no waker.
            let answer = Pin::new(&mut unconstrained(reply.as_mut())).poll(&mut Context::from_waker(Waker::noop()));
            if let Poll::Ready(answer) = answer {
                return Poll::Ready(answer.map(Some).map_err(|error| StorageError::Broken(error.into())));
            }
            if self.feed(feed, &mut task) {
                link_cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            let sending = matches!(self.phase, Phase::Sending) && self.replay.is_none();
            if sending && self.body.is_direct() && feed.is_delivered() && !std::mem::replace(&mut self.parked, true) {
                return Poll::Ready(Ok(None));
            }
            self.poll_deadline(feed, timer, link_cx).map(|()| Err(StorageError::TimedOut))
        }));
        Poll::Ready(self.conclude(outcome))
    }

    /// Goes on sending over a parked link until storage has something to say.
    pub(super) fn poll_parked(&mut self, link: &mut Link, cx: &mut Context<'_>) -> Poll<Outcome<(), P>> {
        let outcome = if link.feed.socket.poll_readable(cx).is_ready() {
            Ok(())
        } else {
            while self.feed(&link.feed, cx) {
                link.feed.discard();
            }
            ready!(self.poll_deadline(&link.feed, &mut link.timer, cx));
            Err(StorageError::TimedOut)
        };
        Poll::Ready(self.conclude(outcome))
    }

    /// Whatever storage makes of the stump of a cut body, the client is told why it was cut.
    fn conclude<T>(&mut self, outcome: Result<T, StorageError>) -> Outcome<T, P> {
        match std::mem::replace(&mut self.phase, Phase::Sending) {
            Phase::Cut(cause) => Err(Failure::Body(cause)),
            phase => {
                self.phase = phase;
                outcome.map_err(Failure::Storage)
            }
        }
    }

    /// Moves what the body has ready into `feed`, and says whether that was anything.
    fn feed(&mut self, feed: &Feed, cx: &mut Context<'_>) -> bool {
        if matches!(&self.phase, Phase::AwaitingContinue(seen) if seen.load(Ordering::Relaxed)) {
            self.phase = Phase::Sending;
        }
        if std::mem::replace(&mut self.fed, true) && !feed.is_hungry() {
            self.body.hold_back();
            return false;
        }
        let (mut frames, mut bytes) = (0, 0);
        while matches!(self.phase, Phase::Sending) && frames < WRITE_FRAMES && bytes < WRITE_SIZE {
            let Poll::Ready(next) = Pin::new(&mut *self.body).poll_frame(cx) else { break };
            match next.transpose() {
                Ok(frame) => {
                    let data = frame.as_ref().and_then(Frame::data_ref);
                    self.keep_for_replay(data);
                    bytes += data.map_or(0, Bytes::len);
                    frames += 1;
                    if data.is_none() || (self.length.is_some() && self.body.is_end_stream()) {
                        self.enter(Phase::Ended);
                    }
                    feed.push(frame);
                }
                Err(cause) => self.enter(Phase::Cut(cause)),
            }
        }
        frames > 0
    }

    fn keep_for_replay(&mut self, data: Option<&Bytes>) {
        let small = self.length.is_some_and(|length| length <= REPLAY_SIZE);
        match (&mut self.replay, data) {
            (Some((head, taken)), Some(data))
                if small && head.method.is_idempotent() && taken.len() < REPLAY_FRAMES =>
            {
                taken.push(data.clone());
            }
            _ => self.replay = None,
        }
    }

    fn enter(&mut self, phase: Phase<P::Error>) {
        self.phase = phase;
        self.phase_since = Instant::now();
    }

    /// Ready when there is no more point in waiting for storage.
    fn poll_deadline(&mut self, feed: &Feed, timer: &mut LazyTimer, cx: &mut Context<'_>) -> Poll<()> {
        let deadline = match (&self.phase, feed.socket.blocked_since()) {
            (Phase::Cut(_), _) if feed.is_delivered() => return Poll::Ready(()),
            (Phase::Cut(_), _) => self.phase_since + CUT_WAIT,
            (Phase::AwaitingContinue(_), _) => {
                ready!(timer.poll_until(self.phase_since + CONTINUE_WAIT, cx));
                self.phase = Phase::Sending;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            (_, Some(_)) => {
                return feed.socket.poll_stuck(self.response_timeout.max(SHORTEST_WRITE_TIMEOUT), timer, cx);
            }
            (Phase::Ended, None) => self.phase_since.max(feed.socket.unblocked_at()) + self.response_timeout,
            // The body keeps its own watch on the client.
            (Phase::Sending, None) => return Poll::Pending,
        };
        timer.poll_until(deadline, cx)
    }
}

fn watch_for_continue<B>(request: &mut Request<B>) -> Arc<AtomicBool> {
    let seen = Arc::new(AtomicBool::new(false));
    let flag = seen.clone();
    hyper::ext::on_informational(request, move |interim| {
        flag.fetch_or(interim.status() == StatusCode::CONTINUE, Ordering::Relaxed);
    });
    seen
}
