//! One direction of a WebSocket. Frames pass as they came, each data frame once it has been charged.

mod hold;

use std::convert::Infallible;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::StatusCode;
use hyper::body::Frame;
use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use super::frame::{self, FrameError, Header, Opcode};
use super::free_frames::FreeFrames;
use super::state::{Direction, Phase, Stop, TunnelState};
use super::transport::{Sink, Source, Transport, WriteError};
use crate::proxy::account::{Account, Batcher, FrameCost};
use crate::proxy::request_body::ReadTimeout;
use crate::quota::{Kind, Micros};
use crate::reply::{ClientFault, Closing, Dialect, Refusal, StorageFault};

/// Makes the account of a frame, or says why there will be no more frames.
pub(super) type OpenAccount<'a> = &'a dyn Fn() -> Result<Account, Closing>;

/// Why a relay passes no more frames.
enum End {
    /// The source has sent this close frame.
    Closed(Header, Bytes),
    /// The tunnel has asked the relay to stop, or the sink has sent its close frame.
    Stopped,
    Failed(Closing),
    SourceGone,
    SinkGone,
}

/// A frame's account. Dropping it refunds the bytes that did not pass, however the frame ends.
struct FrameAccount(Account);

impl Drop for FrameAccount {
    fn drop(&mut self) {
        self.0.close();
    }
}

pub(super) struct Relay<'a, T> {
    /// `Upload` from the client, `Download` to it.
    pub kind: Kind,
    pub source: Source<'a, T>,
    pub sink: Sink<'a, T>,
    /// For a source that stops in the middle of a frame.
    pub timeout: ReadTimeout,
    /// `None` if the source is storage.
    pub free_frames: Option<FreeFrames>,
    pub dialect: Dialect,
    pub state: &'a TunnelState,
    pub open_account: OpenAccount<'a>,
}

impl<'a, T: Transport> Relay<'a, T> {
    /// Relays until its direction ends, and returns when the source has nothing more to say.
    pub(super) async fn run(mut self) {
        let Err(end) = self.relay().await;
        let (own, opposite) = self.state.directions(self.kind);
        own.backed_up.set(false);
        let mut close_frame = None;
        match end {
            End::Closed(header, frame) => {
                own.close.get_or_init(|| frame::payload(header, &frame, self.is_from_client()));
                close_frame = Some(frame);
            }
            End::Failed(closing) => self.state.close_for(closing),
            // No close frame is sent, so storage sees the connection break as it would without a proxy.
            End::SourceGone if self.is_from_client() => return,
            End::SourceGone if !opposite.has_passed_close() => {
                self.state.close_for(Closing::storage_failed(StorageFault::Broken));
            }
            End::SourceGone | End::SinkGone | End::Stopped => {}
        }
        own.phase.set(Phase::InFrame);
        // If even this fails, closing the connection is all that is left.
        let _ = self.send_close(close_frame).await;
        own.phase.set(Phase::Ended);
        opposite.wake.notify_one();
        if own.has_passed_close() {
            // Only the end of the connection may follow.
            self.source.read().await;
        } else {
            // A source that is stuck in a write would never read the other direction's close frame.
            self.source.discard_to_end().await;
        }
    }

    /// Sends our own close frame, or else the source's, or else the answer to the sink's.
    async fn send_close(&mut self, sources_frame: Option<Bytes>) -> Result<(), WriteError> {
        match (self.state.closing.get(), sources_frame, self.opposite().close.get()) {
            (closing, ..) if self.sink.in_frame => {
                // A close frame cannot be sent in mid-frame, so the opposite relay must not wait for an answer.
                closing.iter().for_each(|_| self.opposite().ask_to_stop(Stop::AfterFrame));
                Ok(())
            }
            (Some(closing), ..) => self.sink.send(Opcode::Close, &closing.payload()).await,
            (None, Some(frame), _) => self.sink.write_frame(&frame).await,
            (None, None, Some(sinks_payload)) => self.sink.send(Opcode::Close, sinks_payload).await,
            (None, None, None) => Ok(()),
        }
    }

    async fn relay(&mut self) -> Result<Infallible, End> {
        loop {
            let header = self.next_header().await?;
            if header.is_control() {
                let frame = self.source.take(header.frame_size());
                self.pass_control(header, frame).await?;
            } else {
                self.pass_data(header).await?;
            }
            self.own().phase.set(Phase::BetweenFrames);
            self.state.last_frame.set(Instant::now());
            // One read can bring ten thousand frames.
            consume_budget().await;
        }
    }

    fn own(&self) -> &'a Direction {
        self.state.directions(self.kind).0
    }

    fn opposite(&self) -> &'a Direction {
        self.state.directions(self.kind).1
    }

    fn is_from_client(&self) -> bool {
        self.kind == Kind::Upload
    }

    /// Waits until the input starts with a data frame's header, or with a whole control frame.
    async fn next_header(&mut self) -> Result<Header, End> {
        let own = self.own();
        loop {
            self.send_own_frames().await?;
            if own.stop.get().is_some_and(|stop| stop == Stop::AfterFrame || own.unfinished.get().is_none()) {
                return Err(End::Stopped);
            }
            let input = self.source.buffered();
            let header = Header::parse(input, self.is_from_client()).map_err(|error| self.malformed(error))?;
            if let Some(header) = header.filter(|header| !header.is_control() || input.len() >= header.frame_size()) {
                return Ok(header);
            }
            tokio::select! {
                biased;
                () = own.wake.notified() => {}
                count = poll_fn(|cx| self.poll_read(cx)) => if count == 0 { return Err(End::SourceGone) },
            }
        }
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<usize> {
        let polled = self.source.poll_read(cx);
        self.own().backed_up.update(|backed_up| backed_up && polled.is_ready());
        polled
    }

    /// Sends what the opposite relay has asked for. A pong may stand between fragments; a message may not.
    async fn send_own_frames(&mut self) -> Result<(), End> {
        let own = self.own();
        if let Some(payload) = own.pong.take() {
            self.sink.send(Opcode::Pong, &payload).await.map_err(|error| self.unwritten(error))?;
        }
        if own.unfinished.get().is_none()
            && let Some(wait) = own.notice.take().map(|until| until - Instant::now())
            && let Some(notice) = self.dialect.wait_notice(wait.as_micros() as Micros)
        {
            self.sink.send(Opcode::Text, notice.as_bytes()).await.map_err(|error| self.unwritten(error))?;
        }
        Ok(())
    }

    async fn pass_control(&mut self, header: Header, frame: Bytes) -> Result<(), End> {
        if header.opcode == Opcode::Close {
            return Err(End::Closed(header, frame));
        }
        self.allow_free_frame()?;
        if header.opcode == Opcode::Pong {
            self.own().unanswered_ping.set(None);
        } else {
            let (opposite, payload) = (self.opposite(), frame::payload(header, &frame, self.is_from_client()));
            if opposite.backed_up.get() {
                // The real pong would be stuck behind the held frame, and the source would think its peer dead.
                opposite.ask_for_pong(payload);
                return Ok(());
            }
            opposite.unanswered_ping.set(Some(payload));
        }
        self.sink.write_frame(&frame).await.map_err(|error| self.unwritten(error))
    }

    fn allow_free_frame(&mut self) -> Result<(), End> {
        let Some(free_frames) = &mut self.free_frames else { return Ok(()) };
        // The account is unused. Opening it fails if the client has lost access, so pings cannot keep it connected.
        free_frames.take().and_then(|()| (self.open_account)().map(drop)).map_err(End::Failed)
    }

    async fn pass_data(&mut self, header: Header) -> Result<(), End> {
        let own = self.own();
        let message_size = header.message_size(own.unfinished.get()).map_err(|error| self.malformed(error))?;
        let starts_message = header.opcode != Opcode::Continuation;
        if header.length == 0 && !starts_message && !header.is_final {
            self.allow_free_frame()?;
        }
        let cost = FrameCost { kind: self.kind, starts_message, length: header.length, message_size };
        let mut account = self.admit(cost).await?;
        own.phase.set(Phase::InFrame);
        self.pass_payload(header, &mut account.0).await?;
        own.unfinished.set((!header.is_final).then_some(message_size));
        own.messages.update(|count| count + u64::from(header.is_final));
        Ok(())
    }

    /// The header is sent with the first payload bytes, so that until then a close frame can take its place.
    async fn pass_payload(&mut self, header: Header, account: &mut Account) -> Result<(), End> {
        let mut unsent_header = self.source.take(header.size);
        let mut batcher = account.streams(self.kind).then(|| Batcher::new(self.kind, account));
        let mut unread = header.length;
        while let Some(frame) = poll_fn(|cx| self.poll_charged(&mut unread, &mut batcher, account, cx)).await {
            let data = frame.map_err(|refusal| self.cut(refusal))?.into_data().unwrap_or_default();
            self.own().passed.update(|passed| passed + data.len() as u64);
            let bytes = std::mem::take(&mut unsent_header).chain(data);
            self.sink.write(bytes).await.map_err(|error| self.unwritten(error))?;
        }
        self.sink.write_frame(&unsent_header).await.map_err(|error| self.unwritten(error))
    }

    fn poll_charged(
        &mut self,
        unread: &mut u64,
        batcher: &mut Option<Box<Batcher>>,
        account: &mut Account,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let polled = match batcher {
            Some(batcher) => batcher.poll_frame(cx, account, |cx| self.poll_payload(unread, cx)),
            None => self.poll_payload(unread, cx),
        };
        if polled.is_ready() || batcher.as_ref().is_some_and(|batcher| batcher.is_holding()) {
            self.timeout.stop_waiting();
        }
        if batcher.as_ref().is_some_and(|batcher| batcher.is_pausing()) {
            self.own().set_backed_up(true);
        }
        account.record_frame(self.kind, &polled);
        polled
    }

    fn poll_payload(&mut self, unread: &mut u64, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        if *unread == 0 {
            return Poll::Ready(None);
        }
        if self.source.buffered().is_empty() {
            match self.poll_read(cx) {
                Poll::Pending => return Poll::Ready(Some(Err(ready!(self.timeout.poll_wait(cx))))),
                Poll::Ready(0) => {
                    let gone = Refusal::failed(ClientFault::Aborted, StatusCode::BAD_REQUEST, "The frame broke off");
                    return Poll::Ready(Some(Err(gone)));
                }
                Poll::Ready(_) => {}
            }
        }
        let count = (*unread).min(self.source.buffered().len() as u64);
        *unread -= count;
        self.timeout.receive(count);
        Poll::Ready(Some(Ok(Frame::data(self.source.take(count as usize)))))
    }

    /// Turns a failure to read or charge a payload into the reason why the relay ends.
    fn cut(&self, refusal: Refusal) -> End {
        match refusal.cause() {
            cause if cause == ClientFault::Aborted.into() => End::SourceGone,
            cause if cause == ClientFault::Stalled.into() && !self.is_from_client() => {
                End::Failed(Closing::storage_failed(StorageFault::TimedOut))
            }
            _ => End::Failed(refusal.into()),
        }
    }

    fn malformed(&self, error: FrameError) -> End {
        End::Failed(match self.is_from_client() {
            true => Refusal::invalid(StatusCode::BAD_REQUEST, format!("Not a valid WebSocket frame: {error}")).into(),
            false => Closing::storage_failed(StorageFault::Broken),
        })
    }

    fn unwritten(&self, error: WriteError) -> End {
        match error {
            // The sink may have sent a close frame that the opposite relay can still read.
            WriteError::Broken(_) => End::SinkGone,
            WriteError::Stalled if self.is_from_client() => {
                End::Failed(Closing::storage_failed(StorageFault::TimedOut))
            }
            WriteError::Stalled => End::Failed(
                Refusal::failed(ClientFault::Stalled, StatusCode::REQUEST_TIMEOUT, "The client takes nothing").into(),
            ),
        }
    }
}
