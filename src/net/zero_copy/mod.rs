//! Moves a body of declared length from socket to socket with `splice(2)`, underneath hyper.
//!
//! hyper goes on handling both heads. For the body:
//!
//! 1. The source socket stops giving hyper reads. What hyper had buffered is passed on as usual.
//! 2. Once hyper asks for more, its buffer is empty and the rest of the body is in the kernel.
//! 3. After the writing hyper has flushed, bytes go from socket to pipe to socket. For each stretch
//!    the body yields a placeholder of the same length, which the sink socket swallows. So the
//!    writing hyper's idea of the message stays right, and the code in between sees ordinary frames.
//!
//! The reading hyper is left in mid-body, so its owner drops it and later starts a new one on the
//! same socket. No byte past the declared length is taken from the source: a pipelined message is
//! still there to be read.

mod buffer;
mod hooks;
#[cfg_attr(not(target_os = "linux"), path = "no_pipe.rs")]
mod pipe;
mod transfer;

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::Socket;
pub(super) use hooks::SpliceHooks;
use transfer::Transfer;

/// Below this, a new hyper connection costs more than the copying that is saved.
const SMALLEST_BODY: u64 = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub(crate) enum InboundError {
    #[error(transparent)]
    Http(#[from] hyper::Error),
    #[error(transparent)]
    Socket(#[from] io::Error),
}

/// A body arriving from a client or from storage.
pub(crate) struct Inbound {
    body: Incoming,
    transfer: Option<Box<Transfer>>,
}

impl Inbound {
    pub(crate) fn new(body: Incoming) -> Self {
        Self { body, transfer: None }
    }

    /// Takes the zero-copy path if the body and both sockets allow it. Both must speak HTTP/1.1.
    ///
    /// From here on every frame must go unchanged and in order to the hyper connection on `sink`,
    /// which has been given the head. Only while no frame was taken may another sink be named.
    pub(crate) fn splice(&mut self, source: &Rc<Socket>, sink: &Rc<Socket>) {
        if !pipe::SUPPORTED || source.is_encrypted() || sink.is_encrypted() {
            return;
        }
        match (&mut self.transfer, self.body.size_hint().exact()) {
            (Some(transfer), _) => transfer.redirect(sink),
            (None, Some(length)) if length >= SMALLEST_BODY => {
                self.transfer = Some(Box::new(Transfer::new(source, sink, length)));
            }
            _ => {}
        }
    }

    /// Whether the last `Pending` was the receiver's doing rather than the sender's.
    pub(crate) fn waits_for_sink(&self) -> bool {
        self.transfer.as_ref().is_some_and(|transfer| transfer.waits_for_sink())
    }

    /// Whether every frame from now on is a placeholder.
    pub(crate) fn is_direct(&self) -> bool {
        self.transfer.as_ref().is_some_and(|transfer| transfer.is_direct())
    }

    /// Bytes that never entered this process.
    pub(crate) fn spliced(&self) -> u64 {
        self.transfer.as_ref().map_or(0, |transfer| transfer.spliced())
    }
}

impl Body for Inbound {
    type Data = Bytes;
    type Error = InboundError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, InboundError>>> {
        let this = self.get_mut();
        match &mut this.transfer {
            Some(transfer) => transfer.poll_data(&mut this.body, cx).map_ok(Frame::data),
            None => Pin::new(&mut this.body).poll_frame(cx).map_err(InboundError::Http),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.transfer.as_ref().map_or_else(|| self.body.is_end_stream(), |transfer| transfer.remaining() == 0)
    }

    fn size_hint(&self) -> SizeHint {
        self.transfer
            .as_ref()
            .map_or_else(|| self.body.size_hint(), |transfer| SizeHint::with_exact(transfer.remaining()))
    }
}
