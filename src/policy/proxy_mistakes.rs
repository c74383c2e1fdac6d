//! Notices the two mistakes that give all clients behind a proxy one quota: the proxy is not trusted, or it
//! does not report their addresses.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use foldhash::fast::FixedState;
use http::HeaderName;
use http::request::Parts;
use parking_lot::Mutex;
use smallvec::SmallVec;

/// How many suspicious requests from one peer trigger the warning. Fewer could be accidents.
const ENOUGH: usize = 5;
const MOST_PEERS: usize = 1024;

const ADDRESS_HEADERS: [&str; 8] = [
    "cloudfront-viewer-address",
    "cf-connecting-ip",
    "fastly-client-ip",
    "fly-client-ip",
    "true-client-ip",
    "x-forwarded-for",
    "forwarded",
    "x-real-ip",
];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ProxyMistake {
    #[error(
        "{peer} keeps sending {header}, which is ignored because it is not a trusted proxy; if it is your proxy, \
         all its clients share one quota until you add it to client.trusted_proxies"
    )]
    Untrusted { peer: IpAddr, header: HeaderName },
    #[error(
        "the trusted proxy {peer} keeps sending no address in {expected}, so all its clients share one quota; have it \
         set that header, or set client.ip_header to the one it sets{}, or use client.proxy_protocol \
         if it passes on TCP",
        found.as_ref().map(|name| format!(" (its requests have {name})")).unwrap_or_default()
    )]
    NoAddress { peer: IpAddr, expected: HeaderName, found: Option<HeaderName> },
}

/// Shared by the workers, so each mistake is reported once for a configuration.
#[derive(Default)]
pub(super) struct ProxyMistakes {
    untrusted: Suspects,
    without_address: Suspects,
}

impl ProxyMistakes {
    /// For a request from a `peer` that is not trusted.
    pub(super) fn note_claims(&self, peer: IpAddr, head: &Parts, ip_header: &HeaderName) -> Option<ProxyMistake> {
        if self.untrusted.is_reported() {
            return None;
        }
        let header =
            head.headers.contains_key(ip_header).then(|| ip_header.clone()).or_else(|| address_header(head))?;
        self.untrusted.count(peer, None).then_some(ProxyMistake::Untrusted { peer, header })
    }

    /// For a request in which a trusted `peer` reports no address.
    pub(super) fn note_no_address(&self, peer: IpAddr, head: &Parts, ip_header: &HeaderName) -> Option<ProxyMistake> {
        // A health check has no client to report, and reads the same path again and again.
        let read = head.method.is_safe().then(|| FixedState::default().hash_one(head.uri.path()));
        self.without_address.count(peer, read).then(|| {
            let found = address_header(head).filter(|name| name != ip_header);
            ProxyMistake::NoAddress { peer, expected: ip_header.clone(), found }
        })
    }

    /// A trusted `peer` has reported an address, so its requests without one were its own, such as health checks.
    pub(super) fn note_address(&self, peer: IpAddr) {
        if self.without_address.has_any.load(Ordering::Relaxed) {
            let mut peers = self.without_address.peers.lock();
            peers.remove(&peer);
            self.without_address.has_any.store(!peers.is_empty(), Ordering::Relaxed);
        }
    }

    pub(super) fn watches_trusted_peers(&self) -> bool {
        !self.without_address.is_reported()
    }
}

fn address_header(head: &Parts) -> Option<HeaderName> {
    ADDRESS_HEADERS.into_iter().find(|&name| head.headers.contains_key(name)).map(HeaderName::from_static)
}

/// The peers that have shown signs of one mistake.
#[derive(Default)]
struct Suspects {
    reported: AtomicBool,
    /// Spares the workers the lock while all is well.
    has_any: AtomicBool,
    /// An entry for each request that counted, with the hash of its path if it was a read.
    peers: Mutex<HashMap<IpAddr, SmallVec<[Option<u64>; ENOUGH]>>>,
}

impl Suspects {
    fn is_reported(&self) -> bool {
        self.reported.load(Ordering::Relaxed)
    }

    /// Counts a request, unless it repeats a `read`. True once, for the first peer that has made enough.
    fn count(&self, peer: IpAddr, read: Option<u64>) -> bool {
        let mut peers = self.peers.lock();
        if peers.len() >= MOST_PEERS && !peers.contains_key(&peer) {
            peers.clear();
        }
        self.has_any.store(true, Ordering::Relaxed);
        let requests = peers.entry(peer).or_default();
        if requests.len() < ENOUGH && (read.is_none() || !requests.contains(&read)) {
            requests.push(read);
        }
        requests.len() == ENOUGH && !self.reported.swap(true, Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn only_the_first_peer_to_make_enough_requests_is_reported() {
        let suspects = Suspects::default();
        let reports =
            |host: u8| (1..=3 * ENOUGH).filter(|_| suspects.count([192, 0, 2, host].into(), None)).collect::<Vec<_>>();
        assert_eq!([reports(1), reports(2)], [vec![ENOUGH], vec![]]);
    }

    #[test]
    fn a_repeated_read_counts_once() {
        let (suspects, peer) = (Suspects::default(), IpAddr::from([192, 0, 2, 1]));
        assert!(!(0..100).any(|round| suspects.count(peer, Some(round % 2))));
        assert!((2..ENOUGH as u64).any(|path| suspects.count(peer, Some(path))));
    }

    #[test]
    fn strays_from_many_peers_neither_add_up_nor_fill_memory() {
        let suspects = Suspects::default();
        assert!(!(0..10_000).any(|bits| suspects.count(Ipv4Addr::from_bits(bits).into(), None)));
        assert!(suspects.peers.lock().len() <= MOST_PEERS);
    }
}
