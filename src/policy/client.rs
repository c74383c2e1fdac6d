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
    /// `None` if the id is an address.
    pub(super) kind: Option<NameKind>,
    /// Its address as a trusted proxy reported it; `None` if it is the peer itself.
    pub forwarded: Option<IpAddr>,
    pub(super) origin: Origin,
    pub(super) tier: Option<usize>,
    /// The tier it would be in without its name.
    pub(super) address_tier: Option<usize>,
    /// The tier that its login or else a listed network gives it, which cannot be told from its name.
    pub(super) brought_tier: Option<usize>,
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
    pub(super) fn at_address(id: CompactString, forwarded: Option<IpAddr>, tier: Option<usize>) -> Self {
        Self { id, kind: None, forwarded, origin: Origin::Address, tier, address_tier: tier, brought_tier: tier }
    }

    /// Gives a client that an operator has named the address of the client `address`, and its tier if it has none.
    pub(crate) fn locate(&mut self, address: Client) {
        (self.tier, self.address_tier) = (self.tier.or(address.tier), address.tier);
        self.origin = Origin::NamedAt(address.id);
    }

    pub(crate) fn is_named(&self) -> bool {
        self.kind.is_some()
    }

    pub(crate) fn is_logged_in(&self) -> bool {
        self.kind.is_some_and(NameKind::is_login)
    }

    /// Whether the name is an S3 access key, which anyone could have written and only storage can verify.
    pub(crate) fn has_access_key(&self) -> bool {
        self.kind == Some(NameKind::S3)
    }

    /// The owner of its `per = ["ip"]` counters.
    pub(crate) fn address_id(&self) -> &str {
        match &self.origin {
            Origin::NamedAt(address) => address,
            Origin::Address | Origin::Named => &self.id,
        }
    }
}

/// What one source calls a client.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub id: CompactString,
    pub(super) kind: NameKind,
    /// The tier that its token or the app puts it in.
    pub(super) claimed_tier: Option<usize>,
}

impl Name {
    pub(super) fn new(kind: NameKind, name: &[u8], claimed_tier: Option<usize>) -> Self {
        Self { id: kind.id(name), kind, claimed_tier }
    }
}

/// Where a name comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NameKind {
    Jwt,
    Auth,
    S3,
    Header,
    Cookie,
    Query,
}

impl NameKind {
    pub(super) const ALL: [NameKind; 6] =
        [NameKind::Jwt, NameKind::Auth, NameKind::S3, NameKind::Header, NameKind::Cookie, NameKind::Query];

    pub(super) fn is_login(self) -> bool {
        matches!(self, NameKind::Jwt | NameKind::Auth)
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            NameKind::Jwt => "jwt",
            NameKind::Auth => "auth",
            NameKind::S3 => "s3",
            NameKind::Header => "header",
            NameKind::Cookie => "cookie",
            NameKind::Query => "query",
        }
    }

    /// Names that may be secrets are always hashed; others only if they are unfit for a log line.
    pub(super) fn id(self, name: &[u8]) -> CompactString {
        let readable = |text: &&str| text.chars().all(|c| c.is_ascii_graphic() || c.is_alphanumeric());
        let is_secret = matches!(self, NameKind::Header | NameKind::Cookie | NameKind::Query);
        let shown = (!is_secret && name.len() <= LONGEST_NAME).then(|| str::from_utf8(name).ok());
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
