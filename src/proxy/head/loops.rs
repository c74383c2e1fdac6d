//! Cuts a proxy loop, as when the URL of storage leads back here.
//!
//! Requests get a mark in `CDN-Loop` (RFC 8586), but only if they came with forwarding headers. A loop adds those
//! on its first round, so it is still caught, and a request straight from a client costs nothing.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use http::request::Parts;
use http::{HeaderValue, StatusCode};
use memchr::memmem;

use crate::net::ThrottleByKey;
use crate::reply::{Refusal, StorageFault};

pub(super) const CDN_LOOP: &str = "cdn-loop";
/// Storage may call back for something else, with the headers that it got. More often than this, it is a loop that
/// changes the target on each round.
const MOST_PASSES: usize = 3;

/// The value to add to the request's `CDN-Loop`, which names this process and the request, or a refusal.
pub(in crate::proxy) fn loop_mark(head: &Parts, route: usize) -> Result<Option<HeaderValue>, Refusal> {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    static PROCESS: LazyLock<String> = LazyLock::new(|| format!("bytegate-{:012x}", fastrand::u64(..1 << 48)));

    let target = head.uri.path_and_query().map(|target| target.as_str());
    let mark = format!("{}-{:08x}", *PROCESS, KEY.hash_one((route, head.method.as_str(), target)) as u32);
    let count = |text: &str| -> usize {
        head.headers.get_all(CDN_LOOP).iter().map(|line| memmem::find_iter(line.as_bytes(), text).count()).sum()
    };
    if count(&mark) > 0 || count(&PROCESS) >= MOST_PASSES { Err(refuse_loop(route)) } else { Ok(mark.try_into().ok()) }
}

pub(in crate::proxy) fn refuse_loop(route: usize) -> Refusal {
    static WARNINGS: LazyLock<ThrottleByKey> = LazyLock::new(ThrottleByKey::default);
    if WARNINGS.allows(CDN_LOOP) {
        tracing::warn!(
            "proxy loop: a request of routes[{route}] came back here; the `url` of its storage leads to bytegate"
        );
    }
    let message = "Storage sent the request back to this proxy, in a loop";
    Refusal::failed(StorageFault::Broken, StatusCode::LOOP_DETECTED, message)
}
