//! HTTP/2 on a client connection.

mod fragments;
mod frames;
mod stream;

use std::convert::Infallible;
use std::error::Error;
use std::pin::Pin;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use super::malformed::MalformedLog;
use crate::net::Stream;
use crate::proxy::{self, ClientConnection};
pub(super) use frames::PREFACE;
use stream::Http2Stream;

/// The most body that one connection can have us buffer.
const CONNECTION_WINDOW: u32 = proxy::CONNECTION_WINDOW as u32;
/// Allows 80 MiB/s for one upload at a round trip of 100 ms. It is below the connection's window, so that one stream
/// cannot starve the rest.
const STREAM_WINDOW: u32 = CONNECTION_WINDOW / proxy::STREAMS_PER_CONNECTION_WINDOW;

/// `unread` is what has been read from `stream` already.
pub(super) async fn serve(connection: &mut Connection, stream: Stream, unread: Bytes) {
    let worker = connection.worker.clone();
    let client = connection.client.clone();
    client.speaks_http2.set(true);
    // What was read so far was searched as if it were HTTP/1.
    client.first_fragment.set(None);
    let stream = Http2Stream::new(stream, unread, client.clone());
    let streams = Streams { client: client.clone() };
    let service =
        service_fn(move |request| proxy::handle(worker.context(), client.clone(), request).map(Ok::<_, Infallible>));
    let mut http = Builder::new(streams)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(frames::MAX_FRAME_SIZE as u32)
        .max_send_buf_size(proxy::HTTP2_SEND_BUFFER)
        .max_concurrent_streams(connection.limits.http2_streams)
        .max_header_list_size(u32::try_from(connection.limits.head_size).unwrap_or(u32::MAX))
        .serve_connection(TokioIo::new(stream), service);
    let mut refused =
        RefusedStreams { client: connection.client.clone(), log: connection.worker.malformed.clone(), reported: 0 };
    let mut winding_down = false;
    let ended = connection.drive(move |wind_down, cx| {
        if wind_down {
            winding_down = true;
            Pin::new(&mut http).graceful_shutdown();
        }
        let polled = Pin::new(&mut http).poll(cx);
        if polled.is_pending() && !winding_down {
            refused.report();
        }
        polled
    });
    let Some(outcome) = ended.await else { return };
    if let Some(cause) = outcome.as_ref().err().and_then(Error::source).filter(|cause| !cause.is::<std::io::Error>()) {
        connection.worker.malformed.report_http2(&connection.client, cause);
    }
    connection.close(None).await;
}

/// Detects the streams that h2 refuses silently: they were opened and never became requests.
struct RefusedStreams {
    client: Rc<ClientConnection>,
    log: Rc<MalformedLog>,
    reported: u64,
}

impl RefusedStreams {
    /// To be called when hyper has had its turn. Unless a write blocks, it has then dealt with all it read.
    fn report(&mut self) {
        let refused = self.client.streams_opened.get().saturating_sub(self.client.begun.get());
        while self.reported < refused && self.client.socket.blocked_since().is_none() {
            self.reported += 1;
            let cause = "a stream was refused: its head is invalid or above limits.head_size, its path holds a #, \
                         or it is beyond limits.http2_streams";
            self.log.report_http2(&self.client, &cause);
        }
    }
}

/// Runs streams on their connection's worker, whose storage pool they use.
#[derive(Clone)]
struct Streams {
    client: Rc<ClientConnection>,
}

impl<F: Future + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(proxy::with_send_timeout(stream, self.client.clone()));
    }
}
