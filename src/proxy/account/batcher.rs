//! Charging a body as it flows: gather a batch, charge it, wait if it is paced, let it go.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use hyper::body::Frame;
use tokio::time::Instant;

use super::Account;
use crate::net::{self, LazyTimer};
use crate::quota::Kind;
use crate::reply::Refusal;

const BATCH_SIZE: u64 = 256 * 1024;
/// With this much quota left, no batch will be refused soon, so batches double in size to save round trips to Redis.
const AMPLE_ROOM: u64 = 32 * BATCH_SIZE;
const BATCH_TIME: Duration = Duration::from_millis(50);
/// Smaller frames are copied together, so that they neither pin read buffers nor fill the queue.
const SMALL_FRAME: usize = 4096;

enum Phase {
    /// Holds the time at which the batch's first byte arrived.
    Gathering(Option<Instant>),
    Charging(u64),
    Pausing(u64, Instant),
    /// This many bytes are paid for.
    Releasing(u64),
}

/// Holds at most one batch and one frame, none of which is released before it is charged.
pub(in crate::proxy) struct Batcher {
    kind: Kind,
    /// Paced streams take turns in slices of equal size, which is what makes the sharing fair.
    slice: Option<u64>,
    size: u64,
    phase: Phase,
    frames: VecDeque<Bytes>,
    /// Small frames that come after `frames`.
    tail: BytesMut,
    held: u64,
    /// Set once the source has ended. The inner value is its trailers, if any.
    end: Option<Option<Frame<Bytes>>>,
    timer: LazyTimer,
}

impl Batcher {
    pub(in crate::proxy) fn new(kind: Kind, account: &Account) -> Box<Self> {
        Box::new(Self {
            kind,
            slice: account.paced_bytes_in(kind, BATCH_TIME).map(|bytes| bytes.clamp(1, BATCH_SIZE)),
            size: BATCH_SIZE,
            phase: Phase::Gathering(None),
            frames: VecDeque::new(),
            tail: BytesMut::new(),
            held: 0,
            end: None,
            timer: LazyTimer::default(),
        })
    }

    /// Whether the body is waiting for the ledger or for pacing, rather than for its source.
    pub(in crate::proxy) fn is_holding(&self) -> bool {
        !matches!(self.phase, Phase::Gathering(_))
    }

    pub(in crate::proxy) fn is_pausing(&self) -> bool {
        matches!(self.phase, Phase::Pausing(..))
    }

    pub(in crate::proxy) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        account: &mut Account,
        mut source: impl FnMut(&mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>>,
    ) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        loop {
            self.phase = match self.phase {
                Phase::Gathering(since) => {
                    // Paced streams need small slices for fairness only once the quota is nearly spent.
                    let slice = self.slice.map(|slice| (account.min_remaining(self.kind) / 4).clamp(slice, BATCH_SIZE));
                    let complete = self.gather(slice.unwrap_or(self.size), cx, account, &mut source)?;
                    if self.held == 0 {
                        return self
                            .end
                            .as_mut()
                            .map_or(Poll::Pending, |trailers| Poll::Ready(trailers.take().map(Ok)));
                    }
                    if !complete {
                        let since = since.unwrap_or_else(Instant::now);
                        self.phase = Phase::Gathering(Some(since));
                        ready!(self.timer.poll_until(since + BATCH_TIME, cx));
                    }
                    Phase::Charging(self.held.min(slice.unwrap_or(u64::MAX)))
                }
                Phase::Charging(size) => match account.poll_batch(self.kind, size, cx) {
                    Poll::Pending => {
                        net::skip_next_delay();
                        self.resize_batches(account);
                        return Poll::Pending;
                    }
                    Poll::Ready(Ok(0)) => Phase::Releasing(size),
                    Poll::Ready(Ok(pause)) => Phase::Pausing(size, Instant::now() + Duration::from_micros(pause)),
                    Poll::Ready(Err(_)) if account.may_exceed_quota(self.kind, size) => Phase::Releasing(size),
                    Poll::Ready(Err(refusal)) => return Poll::Ready(Some(Err(refusal))),
                },
                Phase::Pausing(size, until) => {
                    ready!(self.timer.poll_until(until, cx));
                    Phase::Releasing(size)
                }
                Phase::Releasing(0) => Phase::Gathering(None),
                Phase::Releasing(paid) => return Poll::Ready(Some(Ok(Frame::data(self.release(paid))))),
            };
        }
    }

    /// Called when the ledger does not answer at once, because larger batches then save round trips.
    fn resize_batches(&mut self, account: &Account) {
        self.size = if account.min_remaining(self.kind) >= AMPLE_ROOM { 2 * BATCH_SIZE } else { BATCH_SIZE };
    }

    /// Takes what the source has ready. Returns true if the batch is full or the source has ended.
    fn gather(
        &mut self,
        size: u64,
        cx: &mut Context<'_>,
        account: &mut Account,
        source: &mut impl FnMut(&mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>>,
    ) -> Result<bool, Refusal> {
        while self.end.is_none() && self.held < size {
            let Poll::Ready(frame) = source(cx) else { return Ok(false) };
            match frame.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => {
                    if self.kind == Kind::Upload {
                        account.record_received(&data);
                    }
                    self.hold(data);
                }
                Some(Err(trailers)) => self.end = Some(Some(trailers)),
                None => self.end = Some(None),
            }
        }
        Ok(true)
    }

    fn hold(&mut self, data: Bytes) {
        self.held += data.len() as u64;
        if data.len() < SMALL_FRAME {
            self.tail.extend_from_slice(&data);
            return;
        }
        if !self.tail.is_empty() {
            self.frames.push_back(std::mem::take(&mut self.tail).freeze());
        }
        self.frames.push_back(data);
    }

    fn release(&mut self, paid: u64) -> Bytes {
        let mut data = self.frames.pop_front().unwrap_or_else(|| std::mem::take(&mut self.tail).freeze());
        if data.len() as u64 > paid {
            self.frames.push_front(data.split_off(paid as usize));
        }
        self.held -= data.len() as u64;
        self.phase = Phase::Releasing(paid - data.len() as u64);
        data
    }
}
