//! From a connection and a request head to a [`Client`].

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering};

use compact_str::CompactString;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method};

use super::client::{Client, Name, NameKind, network_id};
use super::credentials::{Credentials, Location, lines};
use super::forwarded::{Syntax, client_address};
use super::networks::{is_translated, translated_ipv4};
use super::proxy_mistakes::{ProxyMistake, ProxyMistakes};
use super::{Member, Networks, Tiers, s3};

/// Somewhere to look for a client's name. The address serves when none yields one.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum KeySource {
    Jwt,
    Auth,
    S3,
    Value(Location),
}

/// The other end of a connection.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    /// Never an IPv4-mapped IPv6 address.
    pub address: IpAddr,
    /// It is one of `trusted_proxies`.
    pub trusted: bool,
    /// What is counted: the address cut to `ipv6_prefix`, or the IPv4 address that it is a translation of.
    pub network: IpAddr,
    id: CompactString,
    generation: u64,
}

/// The `[client]` section.
pub(crate) struct Identity {
    pub(super) sources: Vec<KeySource>,
    trusted_proxies: Networks<()>,
    /// Connections from trusted proxies begin with a PROXY header.
    proxy_protocol: bool,
    pub(super) ip_header: HeaderName,
    syntax: Syntax,
    ipv6_prefix: u8,
    mistakes: ProxyMistakes,
    /// Tells this configuration's peers from those of connections that outlived a reload.
    generation: u64,
}

impl Identity {
    /// `ipv6_prefix` is from 1 to 128.
    pub(crate) fn new(
        sources: Vec<KeySource>,
        trusted_proxies: Networks<()>,
        proxy_protocol: bool,
        ip_header: HeaderName,
        ipv6_prefix: u8,
    ) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(0);
        let generation = GENERATIONS.fetch_add(1, Ordering::Relaxed);
        let syntax = Syntax::of(ip_header.as_str());
        Self {
            sources,
            trusted_proxies,
            proxy_protocol,
            ip_header,
            syntax,
            ipv6_prefix,
            mistakes: ProxyMistakes::default(),
            generation,
        }
    }

    /// Whether a client can get a fresh counter by making up a name.
    pub(crate) fn names_can_be_invented(&self) -> bool {
        self.sources.iter().any(|source| !source.kind().is_login())
    }

    pub(crate) fn has_login(&self) -> bool {
        self.sources.iter().any(|source| source.kind().is_login())
    }

    /// Whether clients are named by something that only S3 storage can verify.
    pub(crate) fn reads_access_keys(&self) -> bool {
        self.sources.iter().any(|source| matches!(source, KeySource::S3))
    }

    /// Whether any request could be that member of a tier.
    pub(crate) fn can_name(&self, member: &Member) -> bool {
        match member {
            Member::Network(_) => true,
            Member::Name(id) => self.sources.iter().any(|source| id.starts_with(source.kind().label())),
        }
    }

    /// The sources in the order they are tried, as the configuration spells them.
    pub(super) fn keys(&self) -> Vec<String> {
        let key = |source: &KeySource| match source {
            KeySource::Value(location) => location.to_string(),
            _ => source.kind().label().into(),
        };
        self.sources.iter().map(key).chain(["ip".into()]).collect()
    }

    pub(super) fn peer(&self, address: IpAddr) -> Peer {
        let address = address.to_canonical();
        let network = self.network(address);
        let id = network_id(network, self.client_prefix(address));
        Peer { address, trusted: self.trusts(address), network, id, generation: self.generation }
    }

    pub(super) fn expects_proxy_header(&self, address: IpAddr) -> bool {
        self.proxy_protocol && self.trusts(address.to_canonical())
    }

    pub(super) fn client_at(&self, peer: &Peer, headers: &HeaderMap, tiers: &Tiers) -> Client {
        if peer.generation != self.generation {
            return self.client_at(&self.peer(peer.address), headers, tiers);
        }
        let forwarded = peer.trusted.then(|| self.forwarded_address(headers)).flatten();
        let (address, id) = match forwarded {
            Some(address) => (address, self.address_id(address)),
            None => (peer.address, peer.id.clone()),
        };
        Client::at_address(id, forwarded, tiers.of_address(address))
    }

    pub(super) fn find_mistake(&self, peer: &Peer, head: &Parts, is_first: bool) -> Option<ProxyMistake> {
        if !peer.trusted {
            return self.mistakes.note_claims(peer.address, head, &self.ip_header);
        }
        if !self.mistakes.watches_trusted_peers() {
            return None;
        }
        if self.forwarded_address(&head.headers).is_none() {
            return self.mistakes.note_no_address(peer.address, head, &self.ip_header);
        }
        // Only for a connection's first request, because this can take a lock that the workers share.
        if is_first {
            self.mistakes.note_address(peer.address);
        }
        None
    }

    pub(super) fn address_id(&self, address: IpAddr) -> CompactString {
        network_id(self.network(address), self.client_prefix(address))
    }

    /// The length of the prefix that is one client.
    pub(super) fn client_prefix(&self, address: IpAddr) -> u8 {
        match address {
            IpAddr::V4(_) => 32,
            IpAddr::V6(_) if is_translated(address) => 128,
            IpAddr::V6(_) => self.ipv6_prefix,
        }
    }

    fn network(&self, address: IpAddr) -> IpAddr {
        match translated_ipv4(address).unwrap_or(address) {
            IpAddr::V6(v6) => {
                Ipv6Addr::from_bits(v6.to_bits() & u128::MAX << (128 - self.client_prefix(address))).into()
            }
            ipv4 => ipv4,
        }
    }

    /// A NAT64 address is trusted only if it is listed in that form, because a translator may accept any IPv4 source.
    fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.find(address).is_some()
    }

    fn forwarded_address(&self, headers: &HeaderMap) -> Option<IpAddr> {
        client_address(lines(headers, &self.ip_header), self.syntax, |address| self.trusts(address))
    }
}

impl KeySource {
    fn kind(&self) -> NameKind {
        match self {
            KeySource::Jwt => NameKind::Jwt,
            KeySource::Auth => NameKind::Auth,
            KeySource::S3 => NameKind::S3,
            KeySource::Value(Location::Header(_)) => NameKind::Header,
            KeySource::Value(Location::Cookie(_)) => NameKind::Cookie,
            KeySource::Value(Location::Query(_)) => NameKind::Query,
        }
    }

    /// The name that a request merely states. Always `None` for a login, which has to be verified.
    pub(crate) fn unverified_name(&self, request: Credentials<'_>) -> Option<Name> {
        let head = request.head;
        let name = match self {
            KeySource::Jwt | KeySource::Auth => return None,
            // Storage answers a preflight without checking its signature.
            KeySource::S3 if head.method == Method::OPTIONS => return None,
            KeySource::S3 => {
                s3::access_key(lines(&head.headers, &AUTHORIZATION), head.uri.query().unwrap_or("").as_bytes())?
            }
            KeySource::Value(location) => request.value(location).ok()?,
        };
        Some(Name::new(self.kind(), &name, None))
    }
}
