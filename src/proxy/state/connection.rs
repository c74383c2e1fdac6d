//! One client connection, as its requests and its watchdog both see it.

use std::cell::{Cell, Ref, RefCell};
use std::net::IpAddr;
use std::rc::Rc;

use http::{HeaderValue, StatusCode};

use crate::net::Socket;
use crate::policy::Peer;
use crate::proxy::ProxyContext;
use crate::reply::Refusal;

pub(crate) struct ClientConnection {
    pub socket: Rc<Socket>,
    pub speaks_http2: Cell<bool>,
    /// The latest request has a body without a length.
    pub chunked: Cell<bool>,
    /// Requests begun so far.
    pub begun: Cell<u64>,
    /// Requests whose reply is not yet wholly in hyper's hands.
    pub active: Cell<u32>,
    /// HTTP/2 uploads that we are not reading just now, and that may have their window full.
    pub(in crate::proxy) held_back: Cell<u32>,
    /// The client may still be sending a body that nobody will read.
    pub unread_body: Cell<bool>,
    pub(in crate::proxy) forwarded_for: Option<HeaderValue>,
    /// Why the connection is one too many, if it is.
    pub(in crate::proxy) over_limit: Option<&'static str>,
    peer: RefCell<Peer>,
    peer_generation: Cell<u64>,
}

impl ClientConnection {
    pub(crate) fn new(
        socket: Rc<Socket>,
        address: IpAddr,
        over_limit: Option<&'static str>,
        context: &ProxyContext,
    ) -> Rc<Self> {
        let peer = context.settings().policy.peer(address);
        Rc::new(Self {
            socket,
            speaks_http2: Cell::new(false),
            chunked: Cell::new(false),
            begun: Cell::new(0),
            active: Cell::new(0),
            held_back: Cell::new(0),
            unread_body: Cell::new(false),
            forwarded_for: HeaderValue::try_from(peer.address.to_string()).ok(),
            over_limit,
            peer: RefCell::new(peer),
            peer_generation: Cell::new(context.generation()),
        })
    }

    pub(in crate::proxy) fn address(&self) -> IpAddr {
        self.peer.borrow().address
    }

    pub(in crate::proxy) fn check_admitted(&self) -> Result<(), Refusal> {
        self.over_limit.map_or(Ok(()), |why| Err(Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, why)))
    }

    /// The other end of the socket, as `context`'s configuration sees it. Not to be held over an await.
    pub(in crate::proxy) fn peer(&self, context: &ProxyContext) -> Ref<'_, Peer> {
        if self.peer_generation.replace(context.generation()) != context.generation() {
            self.peer.replace_with(|stale| context.settings().policy.peer(stale.address));
        }
        self.peer.borrow()
    }
}
