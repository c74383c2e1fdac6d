//! Turns the parts of a response into frames for hyper, splicing to the client those that can be.

use std::io;
use std::task::{Context, Poll, ready};

use http::StatusCode;
use hyper::body::Frame;

use super::NextFrame;
use crate::net::{BodyPart, SpliceBuffer};
use crate::proxy::state::ClientConnection;
use crate::proxy::upstream::ResponseSource;
use crate::reply::{Cause, ClientFault, Refusal, StorageFault};
use crate::telemetry::Recorder;

pub(super) struct Frames {
    pub source: ResponseSource,
    may_splice: bool,
    /// Held only while it has bytes in it.
    buffer: Option<Box<SpliceBuffer>>,
    /// hyper has written all that came before the present run of spliced parts.
    direct: bool,
}

impl Frames {
    /// `may_splice` promises that every frame goes unchanged to the client's HTTP/1.1 connection.
    pub(super) fn new(source: ResponseSource, may_splice: bool) -> Self {
        Self { source, may_splice, buffer: None, direct: false }
    }

    /// For bytes that were spliced, the frame is a placeholder of the same length.
    pub(super) fn poll(
        &mut self,
        connection: &ClientConnection,
        recorder: &Recorder,
        cx: &mut Context<'_>,
    ) -> Poll<NextFrame> {
        let buffer = match &mut self.buffer {
            Some(buffer) => buffer,
            None => match ready!(self.source.poll_part(cx, self.may_splice)?) {
                None => return Poll::Ready(None),
                Some(BodyPart::Data(data)) => {
                    self.direct = false;
                    return Poll::Ready(Some(Ok(Frame::data(data))));
                }
                Some(BodyPart::Trailers(trailers)) => return Poll::Ready(Some(Ok(Frame::trailers(*trailers)))),
                Some(BodyPart::Spliced(buffer)) => {
                    recorder.zero_copy_bytes(buffer.zero_copy_len());
                    self.buffer.insert(Box::new(buffer))
                }
            },
        };
        if !self.direct {
            ready!(connection.splice.poll_flushed(cx));
            self.direct = true;
        }
        let moved = ready!(buffer.poll_drain(&connection.socket, cx)).map_err(broke_off)?;
        self.buffer.take_if(|buffer| buffer.is_empty());
        Poll::Ready(Some(Ok(Frame::data(connection.splice.placeholder(moved)))))
    }
}

fn broke_off(error: io::Error) -> Refusal {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        let cause = Cause::Storage { fault: StorageFault::Broken, starved: false };
        return Refusal::failed(cause, StatusCode::INTERNAL_SERVER_ERROR, "The file has shrunk");
    }
    Refusal::failed(ClientFault::Aborted, StatusCode::BAD_REQUEST, error.to_string())
}
