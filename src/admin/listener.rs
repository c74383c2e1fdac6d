//! Connections of the admin listener, each bounded in memory and time.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use http::header::CONNECTION;
use http::{HeaderValue, Request};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::Admin;
use super::answer::{ApiError, Reply};
use super::limits::{BODY_TIMEOUT, MAX_BODY, MAX_CONNECTIONS};

/// How many connections over the maximum may be getting their 503 at once. Any more wait in the kernel's queue.
const MAX_TURNED_AWAY: usize = 64;
const MAX_HEAD: usize = 32 << 10;
const MAX_FIELDS: usize = 256;
/// How much of an oversized body is read and thrown away, so that its sender gets to see the 413.
const MAX_DISCARD: usize = 16 << 20;
/// For a whole head, counted from the previous reply, so it also ends idle connections.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const TURN_AWAY_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn accept(admin: &Arc<Admin>, listener: &TcpListener) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let over_limit = Arc::new(Semaphore::new(MAX_TURNED_AWAY));
    let mut failing = false;
    while let Ok(place) = Arc::clone(&over_limit).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                failing = false;
                let acquired = Arc::clone(&permits).try_acquire_owned();
                let admin = acquired.is_ok().then(|| Arc::clone(admin));
                spawn_connection(stream, admin, Some(acquired.unwrap_or(place)));
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!("the admin listener cannot accept connections: {error}");
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

pub(super) fn spawn_connection(stream: TcpStream, admin: Option<Arc<Admin>>, permit: Option<OwnedSemaphorePermit>) {
    let open = admin.as_ref().map(|admin| admin.connections.subscribe());
    tokio::spawn(async move {
        serve_connection(stream, admin.as_deref()).await;
        drop((permit, open));
    });
}

/// Without an `admin`, the client is only told that there is no room.
async fn serve_connection(stream: TcpStream, admin: Option<&Admin>) {
    // A socket that refuses the option is dead, which hyper is about to find out.
    _ = stream.set_nodelay(true);
    let service = service_fn(|request| async move {
        let mut reply = handle(request, admin).await.unwrap_or_else(ApiError::into_reply);
        if admin.is_some_and(Admin::has_successor) {
            reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok::<_, Infallible>(reply)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD)
        .max_headers(MAX_FIELDS)
        .half_close(true)
        .writev(false)
        .serve_connection(TokioIo::new(stream), service);
    // A connection that fails concerns only its client.
    match admin {
        Some(_) => _ = connection.await,
        None => _ = timeout(TURN_AWAY_TIMEOUT, connection).await,
    }
}

/// Reads the body even of a request that will be refused: closing with unread bytes sends a reset, which can destroy
/// the reply.
async fn handle(request: Request<Incoming>, admin: Option<&Admin>) -> Result<Reply, ApiError> {
    let (head, body) = request.into_parts();
    let body = timeout(BODY_TIMEOUT, read_body(body)).await.map_err(|_| ApiError::Timeout)??;
    admin.ok_or(ApiError::Crowded)?.respond(&head, &body).await
}

async fn read_body(mut body: Incoming) -> Result<Vec<u8>, ApiError> {
    let mut kept = Vec::new();
    let mut size = 0;
    while size <= MAX_DISCARD
        && let Some(frame) = body.frame().await
    {
        let data = frame?.into_data().unwrap_or_default();
        size += data.len();
        if size <= MAX_BODY {
            kept.extend_from_slice(&data);
        }
    }
    if size <= MAX_BODY { Ok(kept) } else { Err(ApiError::TooLarge) }
}
