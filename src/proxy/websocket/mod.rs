//! WebSockets. The handshake is a request like any other; after its 101, [`relay_websocket`] has the connection.

mod frame;
mod free_frames;
mod handshake;
mod relay;
mod session;
mod state;
#[cfg(test)]
mod tests;
mod transport;
mod tunnel;

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use http::Response;

use super::context::ProxyContext;
use super::guard::RequestGuard;
use super::head::encode_head;
use super::response_body::MeteredResponseBody;
use crate::net::Stream;
use crate::quota::Kind;
use crate::reply::ClientFault;
pub(super) use handshake::{Handshake, is_handshake};
pub(super) use session::Session;
use state::TunnelState;
use transport::Sink;
use tunnel::{Peer, Tunnel};

/// Sends storage's 101 to `client`, and relays frames until the WebSocket ends. `unread` has been read from the client
/// but not processed. `current` gives the configuration in force. Must be polled when a drain begins.
pub(crate) async fn relay_websocket(
    response: Response<MeteredResponseBody>,
    client: &RefCell<Stream>,
    unread: Bytes,
    current: impl Fn() -> Rc<ProxyContext>,
) {
    let (head, mut body) = response.into_parts();
    let Some((guard, (storage, from_storage))) = body.take_upgraded() else { return };
    let Some(session) = guard.websocket.take() else { return };
    let (services, settings) = (guard.context.services.clone(), guard.context.settings());
    let (timeouts, dialect, min_upload_rate) = (session.timeouts, guard.dialect, settings.limits.min_upload_rate);
    let record = TunnelRecord::new(guard);
    let open_account = || {
        let context = current();
        let account = session.open_account(&context);
        // Otherwise every old configuration would stay in memory for as long as its last WebSocket.
        record.guard.borrow_mut().context = context;
        account
    };

    let mut encoded = Vec::new();
    encode_head(head.status, &head.headers, &mut encoded);
    drop(head);
    if Sink::client(client, timeouts.body_idle).write(Bytes::from(encoded)).await.is_ok() {
        let (state, is_draining) = (&record.state, &|| services.draining.get());
        let tunnel = Tunnel { state, timeouts, min_upload_rate, dialect, open_account: &open_account, is_draining };
        let storage = Peer { stream: &RefCell::new(storage), unread: from_storage };
        tunnel.run(Peer { stream: client, unread }, storage).await;
    }
}

/// Puts a WebSocket into the metrics and into its handshake's log line, however it ends.
struct TunnelRecord<'a> {
    guard: RefCell<&'a mut RequestGuard>,
    state: TunnelState,
}

impl<'a> TunnelRecord<'a> {
    fn new(guard: &'a mut RequestGuard) -> Self {
        guard.context.services.recorder.websocket_opened();
        Self { guard: RefCell::new(guard), state: TunnelState::new() }
    }
}

impl Drop for TunnelRecord<'_> {
    fn drop(&mut self) {
        let (guard, TunnelState { up, down, closing, .. }) = (self.guard.get_mut(), &self.state);
        guard.context.services.recorder.websocket_closed();
        guard.account.record_passed(Kind::Upload, up.passed.get() as usize);
        guard.account.record_passed(Kind::Download, down.passed.get() as usize);
        guard.connection.unread_body.set(!up.has_passed_close());
        match closing.get() {
            Some(closing) => closing.refusal.iter().for_each(|refusal| guard.record_refusal(refusal)),
            None if up.has_passed_close() || down.has_passed_close() => {}
            None => guard.record_cause(ClientFault::Aborted.into()),
        }
    }
}
