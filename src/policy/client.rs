//! Clients, and the ids that name them in counters and logs.

use std::net::IpAddr;

use aws_lc_rs::digest::SHA256;
use compact_str::{CompactString, format_compact};

/// A longer name is replaced by its digest.
const LONGEST_NAME: usize = 128;

/// Who a request is counted against.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Client {
    /// Such as `ip:192.0.2.1`, `jwt:42` or `header-hash:<hex>`. Bounded in length and safe to log.
    pub id: CompactString,
    /// Anyone could have written this name; only storage can tell whether it was theirs.
    pub unverified: bool,
    /// Its address as a trusted proxy reported it; `None` if it is the peer itself.
    pub forwarded: Option<IpAddr>,
    pub(super) origin: Origin,
    pub(super) tier: Option<usize>,
    /// The tier it would be in without its name.
    pub(super) address_tier: Option<usize>,
}

/// How a client's id relates to its address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// The id is the address.
    Address,
    /// The id is a name, used from the address with this id.
    NamedAt(CompactString),
    /// The id is a name an operator typed; there is no address.
    Named,
}

impl Client {
    pub(super) fn is_named(&self) -> bool {
        self.origin != Origin::Address
    }

    /// The owner of its `per = ["ip"]` counters.
    pub(super) fn address_id(&self) -> &str {
        match &self.origin {
            Origin::NamedAt(address) => address,
            Origin::Address | Origin::Named => &self.id,
        }
    }
}

/// Where a name comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NameKind {
    Jwt,
    S3,
    Header,
}

impl NameKind {
    pub(super) const ALL: [NameKind; 3] = [NameKind::Jwt, NameKind::S3, NameKind::Header];

    pub(super) fn label(self) -> &'static str {
        match self {
            NameKind::Jwt => "jwt",
            NameKind::S3 => "s3",
            NameKind::Header => "header",
        }
    }

    /// Header values may be secrets and are always hashed; other names only if they are unfit for a log line.
    pub(super) fn id(self, name: &[u8]) -> CompactString {
        let readable = |text: &&str| text.chars().all(|c| c.is_ascii_graphic() || c.is_alphanumeric());
        let shown = (self != NameKind::Header && name.len() <= LONGEST_NAME).then(|| str::from_utf8(name).ok());
        match shown.flatten().filter(readable) {
            Some(text) => [self.label(), ":", text].into_iter().collect(),
            None => self.hashed_id(digest(name)),
        }
    }

    pub(super) fn hashed_id(self, digest: u128) -> CompactString {
        format_compact!("{}-hash:{digest:032x}", self.label())
    }
}

/// The id of everyone in `network`, an address already cut to `ipv6_prefix`.
pub(super) fn network_id(network: IpAddr, ipv6_prefix: u8) -> CompactString {
    match network {
        IpAddr::V6(_) if ipv6_prefix < 128 => format_compact!("ip:{network}/{ipv6_prefix}"),
        _ => format_compact!("ip:{network}"),
    }
}

/// The first 128 bits of SHA-256.
pub(super) fn digest(bytes: &[u8]) -> u128 {
    let hash = aws_lc_rs::digest::digest(&SHA256, bytes);
    hash.as_ref().iter().take(16).fold(0, |sum, &byte| sum << 8 | u128::from(byte))
}
