//! Turns the parts of a response into frames for hyper, and splices parts straight to the client where possible.

use std::io;
use std::task::{Context, Poll, ready};

use http::StatusCode;
use hyper::body::Frame;
use rustix::io::Errno;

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
                Some(BodyPart::Spliced(buffer)) => self.buffer.insert(Box::new(buffer)),
            },
        };
        if !self.direct {
            ready!(connection.splice.poll_flushed(cx));
            self.direct = true;
        }
        let held = buffer.zero_copy_len();
        let moved = ready!(buffer.poll_drain(&connection.socket, cx)).map_err(broke_off)?;
        recorder.zero_copy_bytes(held - buffer.zero_copy_len());
        self.buffer.take_if(|buffer| buffer.is_empty());
        Poll::Ready(Some(Ok(Frame::data(connection.splice.placeholder(moved)))))
    }
}

/// `sendfile` both reads the file and writes to the client, so only its error tells which side has failed.
fn broke_off(error: io::Error) -> Refusal {
    if error.kind() == io::ErrorKind::UnexpectedEof || Errno::from_io_error(&error) == Some(Errno::IO) {
        let cause = Cause::Storage { fault: StorageFault::Broken, starved: false };
        return Refusal::failed(cause, StatusCode::INTERNAL_SERVER_ERROR, "The file could not be read to its end");
    }
    Refusal::failed(ClientFault::Aborted, StatusCode::BAD_REQUEST, error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_error_is_not_blamed_on_the_client() {
        assert!(matches!(broke_off(Errno::IO.into()).cause(), Cause::Storage { .. }));
        assert_eq!(broke_off(Errno::PIPE.into()).cause(), ClientFault::Aborted.into());
    }
}
