//! Cuts a proxy loop, as when the URL of storage leads back here.
//!
//! Requests get a mark in `CDN-Loop` (RFC 8586), but only if they came with forwarding headers. A loop adds those
//! on its first round, so it is still caught, and a request straight from a client costs nothing.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use memchr::memmem;

use crate::net::ThrottleByKey;
use crate::reply::{Refusal, StorageFault};
use crate::storage::http::RequestHead;

static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
/// Storage may call back for something else, with the headers that it got. More often than this, it is a loop that
/// changes the target on each round.
const MOST_PASSES: usize = 3;

static PROCESS: LazyLock<String> = LazyLock::new(|| format!("bytegate-{:012x}-", fastrand::u64(..1 << 48)));

/// Names one request in `CDN-Loop`, where it follows the name of this process.
pub(in crate::proxy) struct LoopMark([u8; 8]);

impl LoopMark {
    /// Refuses a request that has been here before.
    pub(in crate::proxy) fn new(head: &Parts, route: usize) -> Result<Self, Refusal> {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        let target = head.uri.path_and_query().map(|target| target.as_str());
        let hash = KEY.hash_one((route, head.method.as_str(), target));
        let mark = std::array::from_fn(|digit| b"0123456789abcdef"[(hash >> (4 * digit)) as usize & 0xf]);

        let lines = head.headers.get_all(&CDN_LOOP).into_iter().map(HeaderValue::as_bytes);
        let earlier = lines.flat_map(|line| memmem::find_iter(line, &*PROCESS).map(|at| &line[at + PROCESS.len()..]));
        let is_loop = earlier.zip(1..).any(|(other, passes)| other.starts_with(&mark) || passes >= MOST_PASSES);
        if is_loop { Err(refuse_loop(route)) } else { Ok(Self(mark)) }
    }

    /// Written in pieces, since building a `HeaderValue` would cost every request behind a balancer an allocation.
    pub(super) fn add_to(&self, head: &mut RequestHead) {
        for piece in [CDN_LOOP.as_ref(), b": ".as_slice(), PROCESS.as_bytes(), &self.0, b"\r\n"] {
            head.add_lines(piece);
        }
    }
}

pub(in crate::proxy) fn refuse_loop(route: usize) -> Refusal {
    static WARNINGS: LazyLock<ThrottleByKey> = LazyLock::new(ThrottleByKey::default);
    if WARNINGS.allows("loop") {
        tracing::warn!(
            "proxy loop: a request of routes[{route}] came back here; the `url` of its storage leads to bytegate"
        );
    }
    let message = "Storage sent the request back to this proxy, in a loop";
    Refusal::failed(StorageFault::Broken, StatusCode::LOOP_DETECTED, message)
}
