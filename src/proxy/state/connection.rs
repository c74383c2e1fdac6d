//! One client connection, as its requests and the server's code for it both see it.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http::HeaderValue;
use http::request::Parts;

use super::extra_fields::ExtraFields;
use super::inline_waker::InlineWaker;
use super::read_buffers::ReadBuffers;
use super::snapshot::ConfigSnapshot;
use super::splice_hooks::SpliceHooks;
use crate::net::Socket;
use crate::policy::Peer;
use crate::storage::http::PinnedPools;

/// This many unread HTTP/2 uploads can use up the connection's window, so that no other can send.
pub(crate) const STREAMS_PER_CONNECTION_WINDOW: u32 = 2;
/// Only this many requests of a connection are checked for signs of a misconfigured proxy, since those show early.
const REQUESTS_SEARCHED: u64 = 32;

/// What the PROXY header of a connection has said.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ProxyHeader {
    Absent,
    NamedClient,
    NamedNobody,
}

impl ProxyHeader {
    fn peer(self, address: IpAddr, snapshot: &ConfigSnapshot) -> Peer {
        let mut peer = snapshot.settings.policy.peer(address);
        // A TCP proxy does not write the requests, so their forwarding headers could come from any client.
        peer.trusted &= self != ProxyHeader::NamedNobody;
        peer
    }
}

/// The state shared by a connection and its requests. A comment that begins with "By" names the field's writer.
pub(crate) struct ClientConnection {
    pub socket: Rc<Socket>,
    /// The reason for refusing the connection, if it exceeds a connection limit.
    pub over_limit: Option<&'static str>,
    pub splice: SpliceHooks,
    pub extra_fields: ExtraFields,
    /// What an HTTP/1 connection and its request are polled with.
    pub waker: InlineWaker,

    /// By the server, before the first request.
    pub speaks_http2: Cell<bool>,
    /// By the HTTP/1 stream: bytes that hyper has read.
    pub received: Cell<u64>,
    /// By the HTTP/1 stream: the value `begun` will have for the first request with a `#` in its target.
    pub first_fragment: Cell<Option<u64>>,
    /// By the HTTP/2 stream: heads that h2 has read.
    pub streams_opened: Cell<u64>,
    /// By the HTTP/2 stream: how often it has put off reading, because it was backed up.
    pub reads_put_off: Cell<u32>,

    /// By `RequestGuard`: requests begun so far.
    pub begun: Cell<u64>,
    /// By `RequestGuard`: requests whose response is not yet wholly in hyper's hands.
    pub active: Cell<u32>,
    /// By requests, through `allow_pauses`: what replaces `timeouts.body_idle` for the whole connection.
    pub body_idle: Cell<Option<Duration>>,
    /// By `MeteredResponseBody`: bytes of HTTP/2 response bodies that hyper has been given.
    pub response_bytes: Cell<u64>,
    /// By `ClientBody`: HTTP/2 uploads that we are not reading just now, and that may have their window full.
    pub held_back: Cell<u32>,
    /// Filled by the HTTP/2 stream and emptied by `ClientBody`. `None` while no upload is held back.
    pub read_buffers: RefCell<Option<Box<ReadBuffers>>>,
    /// By `handle`, and by the server after a bad head: the client may still be sending what nobody will read.
    pub unread_body: Cell<bool>,
    /// Filled by `ClientBody` and emptied by the HTTP/1 stream: interim responses, ready to be written.
    pub interim: RefCell<Vec<u8>>,

    pub(in crate::proxy) pinned: PinnedPools,
    /// The peer's address, for `X-Forwarded-For`.
    pub(in crate::proxy) address_text: HeaderValue,
    /// By `Forwarding`: what every request of an untrusted peer tells storage about it.
    pub(in crate::proxy) forwarding_lines: OnceCell<Box<[u8]>>,
    proxy_header: ProxyHeader,
    peer: RefCell<Peer>,
    peer_generation: Cell<u64>,
}

impl ClientConnection {
    pub(crate) fn new(
        socket: Rc<Socket>,
        address: IpAddr,
        proxy_header: ProxyHeader,
        over_limit: Option<&'static str>,
        snapshot: &ConfigSnapshot,
    ) -> Rc<Self> {
        let peer = proxy_header.peer(address, snapshot);
        Rc::new(Self {
            socket,
            over_limit,
            splice: SpliceHooks::default(),
            extra_fields: ExtraFields::default(),
            waker: InlineWaker::new(),
            proxy_header,
            speaks_http2: Cell::new(false),
            received: Cell::new(0),
            first_fragment: Cell::new(None),
            streams_opened: Cell::new(0),
            reads_put_off: Cell::new(0),
            begun: Cell::new(0),
            active: Cell::new(0),
            body_idle: Cell::new(None),
            response_bytes: Cell::new(0),
            held_back: Cell::new(0),
            read_buffers: RefCell::default(),
            unread_body: Cell::new(false),
            interim: RefCell::default(),
            pinned: PinnedPools::default(),
            address_text: address_text(peer.address),
            forwarding_lines: OnceCell::new(),
            peer: RefCell::new(peer),
            peer_generation: Cell::new(snapshot.generation),
        })
    }

    pub(crate) fn address(&self) -> IpAddr {
        self.peer.borrow().address
    }

    /// Whether an HTTP/2 connection is not to be read until its held-back uploads have moved on.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.held_back.get() > 0 && self.read_buffers.borrow().as_ref().is_some_and(|buffers| buffers.is_full())
    }

    /// Sets the connection's write timeout to the `body_idle` of a request's route. If an earlier response may still be
    /// unsent, as is always possible over HTTP/2, the longer timeout is kept.
    pub(in crate::proxy) fn allow_pauses(&self, body_idle: Duration) {
        let shared = self.speaks_http2.get() || self.socket.blocked_since().is_some();
        self.body_idle.update(|earlier| earlier.filter(|_| shared).max(Some(body_idle)));
    }

    /// Whether the latest request's target had a `#`, which hyper cuts off with all that follows.
    pub(in crate::proxy) fn target_had_fragment(&self) -> bool {
        self.first_fragment.get().is_some_and(|request| request <= self.begun.get())
    }

    /// Warns if the peer seems to be a proxy whose clients all count as one. `has_claims` is from the `HeaderSummary`.
    pub(in crate::proxy) fn check_forwarding(&self, snapshot: &ConfigSnapshot, head: &Parts, has_claims: bool) {
        let begun = self.begun.get();
        if begun > REQUESTS_SEARCHED || self.proxy_header == ProxyHeader::NamedNobody {
            return;
        }
        let peer = self.peer(snapshot);
        // Behind a PROXY header, a trusted peer may well be a client itself.
        let is_suspect = if peer.trusted { self.proxy_header == ProxyHeader::Absent } else { has_claims };
        if is_suspect && let Some(mistake) = snapshot.settings.policy.find_proxy_mistake(&peer, head, begun == 1) {
            tracing::warn!("{mistake}");
        }
    }

    /// The other end of the socket, or the client in its PROXY header, as `snapshot` sees it.
    /// Not to be held over an await.
    pub(in crate::proxy) fn peer(&self, snapshot: &ConfigSnapshot) -> Ref<'_, Peer> {
        if self.peer_generation.replace(snapshot.generation) != snapshot.generation {
            self.peer.replace_with(|stale| self.proxy_header.peer(stale.address, snapshot));
        }
        self.peer.borrow()
    }
}

pub(in crate::proxy) fn address_text(address: IpAddr) -> HeaderValue {
    HeaderValue::try_from(address.to_string()).expect("an address is printable ASCII")
}
