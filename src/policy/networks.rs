//! Longest-prefix look-up among IP networks.

use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use ipnet::IpNet;

/// A map from networks to values. A look-up costs one probe per distinct prefix length, however
/// many networks there are.
#[derive(Default)]
pub(crate) struct Networks<T> {
    values: HashMap<IpNet, T>,
    /// The prefix lengths in use for IPv4 and for IPv6, ascending.
    lengths: [Vec<u8>; 2],
}

impl<T: Copy> Networks<T> {
    /// Adds a network from [`parse_network`] unless it is there already, and returns the value it now has.
    pub(crate) fn add(&mut self, network: IpNet, value: T) -> T {
        let lengths = &mut self.lengths[usize::from(network.addr().is_ipv6())];
        if let Err(at) = lengths.binary_search(&network.prefix_len()) {
            lengths.insert(at, network.prefix_len());
        }
        match self.values.entry(network) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => *entry.insert(value),
        }
    }

    /// The value of the narrowest network that holds a canonical `address`.
    pub(super) fn find(&self, address: IpAddr) -> Option<T> {
        let mut lengths = self.lengths[usize::from(address.is_ipv6())].iter().rev();
        lengths.find_map(|&length| self.values.get(&IpNet::new(address, length).ok()?.trunc()).copied())
    }
}

/// The IPv4 address that a translator has put behind the well-known prefix `64:ff9b::/96` (RFC 6052).
pub(super) fn translated_ipv4(address: IpAddr) -> Option<IpAddr> {
    let IpAddr::V6(v6) = address else { return None };
    let [0, 0x64, 0xff, 0x9b, 0, 0, 0, 0, 0, 0, 0, 0, ipv4 @ ..] = v6.octets() else { return None };
    Some(Ipv4Addr::from(ipv4).into())
}

/// Whether the address stands for an IPv4 host. In `64:ff9b:1::/48` each site chooses where it embeds it (RFC 8215).
pub(super) fn is_translated(address: IpAddr) -> bool {
    let IpAddr::V6(v6) = address else { return false };
    matches!(v6.segments(), [0x64, 0xff9b, 0, 0, 0, 0, ..] | [0x64, 0xff9b, 1, ..])
}

/// Converts a subnet of the well-known prefix to the IPv4 network it stands for. The whole prefix is left as it is,
/// since it would become `0.0.0.0/0`.
pub(super) fn untranslated(network: IpNet) -> IpNet {
    let ipv4 = translated_ipv4(network.addr()).filter(|_| network.prefix_len() > 96);
    ipv4.and_then(|address| IpNet::new(address, network.prefix_len() - 96).ok()).unwrap_or(network)
}

/// An address or a CIDR, without host bits and with IPv4-mapped IPv6 turned into IPv4.
pub(crate) fn parse_network(text: &str) -> Option<IpNet> {
    let network = text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse()).ok()?.trunc();
    match (network, network.addr().to_canonical()) {
        (IpNet::V6(_), mapped @ IpAddr::V4(_)) => IpNet::new(mapped, network.prefix_len().checked_sub(96)?).ok(),
        _ => Some(network),
    }
}
