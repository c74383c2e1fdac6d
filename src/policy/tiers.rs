//! Groups of clients with limits of their own.

use std::net::IpAddr;
use std::str::FromStr;

use compact_str::CompactString;
use foldhash::HashMap;
use ipnet::IpNet;

use super::client::NameKind;
use super::networks::{translated_ipv4, untranslated};
use super::{Networks, parse_network};
use crate::quota::{Kind, Limits};

/// Never quotes the text, which may be a header's secret value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum MemberError {
    #[error(r#"a client is written "ip:ADDRESS", "jwt:USER", "auth:USER", "s3:ACCESS_KEY", "header:VALUE", "cookie:VALUE" or "query:VALUE""#)]
    Form,
    #[error(r#"expected an address after "ip:", such as "ip:192.0.2.1" or "ip:2001:db8::/64""#)]
    Address,
    #[error("a hashed client has 32 hexadecimal digits, as the access log shows it")]
    Digest,
}

/// A client or a range of clients, as an operator writes it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Member {
    Network(IpNet),
    /// A client's id.
    Name(CompactString),
}

impl FromStr for Member {
    type Err = MemberError;

    fn from_str(text: &str) -> Result<Self, MemberError> {
        let (label, name) = text.split_once(':').filter(|(_, name)| !name.is_empty()).ok_or(MemberError::Form)?;
        if label == "ip" {
            return parse_network(name).map(untranslated).map(Member::Network).ok_or(MemberError::Address);
        }
        let plain = label.strip_suffix("-hash").unwrap_or(label);
        let kind = NameKind::ALL.into_iter().find(|kind| kind.label() == plain).ok_or(MemberError::Form)?;
        if plain == label {
            return Ok(Member::Name(kind.id(name.as_bytes())));
        }
        let digest = u128::from_str_radix(name, 16).ok().filter(|_| name.len() == 32).ok_or(MemberError::Digest)?;
        Ok(Member::Name(kind.hashed_id(digest)))
    }
}

pub(crate) struct Tier {
    pub name: String,
    /// By bucket position: the limits that replace the bucket's own, or `None` for an exemption.
    pub overrides: HashMap<usize, Option<Limits>>,
    /// How many clients and networks it lists.
    pub members: usize,
    pub blocked: bool,
}

#[derive(Default)]
pub(crate) struct Tiers {
    tiers: Vec<Tier>,
    by_own_name: HashMap<String, usize>,
    by_client: HashMap<CompactString, usize>,
    by_network: Networks<usize>,
    lists_networks: bool,
}

impl Tiers {
    /// Returns the tier's position.
    pub(crate) fn add(&mut self, name: &str, overrides: HashMap<usize, Option<Limits>>, blocked: bool) -> usize {
        let index = self.tiers.len();
        self.by_own_name.insert(name.into(), index);
        self.tiers.push(Tier { name: name.into(), overrides, members: 0, blocked });
        index
    }

    /// Fails with the name of the other tier that already lists `member`.
    pub(crate) fn enrol(&mut self, tier: usize, member: Member) -> Result<(), &str> {
        self.lists_networks |= matches!(member, Member::Network(_));
        let holder = match member {
            Member::Network(network) => self.by_network.add(network, tier),
            Member::Name(id) => *self.by_client.entry(id).or_insert(tier),
        };
        if holder != tier {
            return Err(&self.tiers[holder].name);
        }
        self.tiers[tier].members += 1;
        Ok(())
    }

    /// Sets `ceiling` in a bucket's `usual` limits and in each tier's override, to the largest quota among them.
    pub(super) fn share_ceiling(&mut self, bucket: usize, usual: &mut Limits) {
        let mut all: Vec<_> = self.overrides_mut(bucket).map(|(_, limits)| limits).chain([usual]).collect();
        for kind in Kind::ALL {
            let largest = all.iter().filter_map(|limits| limits.quota[kind]).max().unwrap_or(0);
            for limits in all.iter_mut().filter(|limits| limits.quota[kind].unwrap_or(0) < largest) {
                limits.ceiling[kind] = largest;
            }
        }
    }

    /// The limits that tiers set on a bucket, with each tier's name.
    pub(super) fn overrides_mut(&mut self, bucket: usize) -> impl Iterator<Item = (&str, &mut Limits)> {
        self.tiers.iter_mut().filter_map(move |tier| Some((&*tier.name, tier.overrides.get_mut(&bucket)?.as_mut()?)))
    }

    pub(crate) fn all(&self) -> &[Tier] {
        &self.tiers
    }

    pub(super) fn lists_networks(&self) -> bool {
        self.lists_networks
    }

    pub(super) fn called(&self, name: &str) -> Option<usize> {
        self.by_own_name.get(name).copied()
    }

    pub(super) fn of_name(&self, id: &str) -> Option<usize> {
        self.by_client.get(id).copied()
    }

    pub(super) fn of_address(&self, address: IpAddr) -> Option<usize> {
        translated_ipv4(address).and_then(|ipv4| self.by_network.find(ipv4)).or_else(|| self.by_network.find(address))
    }

    /// The limits of a bucket for a client in `tier`; `None` if it is exempt.
    pub(super) fn limits<'a>(&'a self, tier: Option<usize>, bucket: usize, usual: &'a Limits) -> Option<&'a Limits> {
        tier.and_then(|tier| self.tiers.get(tier)?.overrides.get(&bucket)).map_or(Some(usual), Option::as_ref)
    }
}
