//! HTTP/2 on a client connection.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use crate::net::{Socket, Stream};
use crate::proxy;

/// 80 MiB/s for one upload at a round trip of 100 ms.
const STREAM_WINDOW: u32 = 8 << 20;
/// The most that one connection can have us buffer. Above one stream's, so that it cannot starve the rest.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * proxy::STREAMS_PER_CONNECTION_WINDOW;
const FRAME_SIZE: u32 = 256 << 10;
const SEND_BUFFER: usize = 128 << 10;

pub(super) async fn serve(connection: &mut Connection, mut stream: Stream) {
    stream.read_ahead();
    let (worker, client) = (connection.worker.clone(), connection.client.clone());
    client.speaks_http2.set(true);
    let streams = Streams { socket: client.socket.clone(), timeout: connection.timeouts.body_idle };
    let service =
        service_fn(move |request| proxy::handle(worker.context(), client.clone(), request).map(Ok::<_, Infallible>));
    let mut http = Builder::new(streams)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_SIZE)
        .max_send_buf_size(SEND_BUFFER)
        .max_concurrent_streams(connection.limits.http2_streams)
        .max_header_list_size(u32::try_from(connection.limits.head_size).unwrap_or(u32::MAX))
        .serve_connection(TokioIo::new(stream), service);
    let ended = connection.drive(move |wind_down, cx| {
        if wind_down {
            Pin::new(&mut http).graceful_shutdown();
        }
        Pin::new(&mut http).poll(cx)
    });
    if ended.await.is_some() {
        connection.close(None).await;
    }
}

/// Runs streams on their connection's worker, whose storage pool they use.
#[derive(Clone)]
struct Streams {
    socket: Rc<Socket>,
    timeout: Duration,
}

impl<F: Future + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(proxy::with_send_timeout(stream, self.socket.clone(), self.timeout));
    }
}
