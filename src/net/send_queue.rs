//! How much of what was written to a socket has not reached its peer yet.
//!
//! The `SIOCOUTQ` ioctl would say, but only through `unsafe`. sock_diag(7) gives the same number.

use std::io;

use tokio::net::TcpStream;

#[cfg(target_os = "linux")]
pub(super) fn unacknowledged(tcp: &TcpStream) -> io::Result<u64> {
    use std::net::IpAddr;

    use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

    const BY_FAMILY: [u8; 2] = 20_u16.to_ne_bytes();
    const IS_REQUEST: [u8; 2] = 1_u16.to_ne_bytes();
    const TCP: u8 = 6;

    let (local, peer) = (tcp.local_addr()?, tcp.peer_addr()?);
    let family = if local.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let octets = |address| match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    };
    #[rustfmt::skip]
    let request = [
        // nlmsghdr: length, type, flags, sequence number and sender
        &72_u32.to_ne_bytes()[..], &BY_FAMILY, &IS_REQUEST, &[0; 8],
        // inet_diag_req_v2: family, protocol, no extensions, any state
        &[family.as_raw() as u8, TCP, 0, 0], &[0xff; 4],
        // inet_diag_sockid: ports, addresses, any interface, no cookie
        &local.port().to_be_bytes(), &peer.port().to_be_bytes(), &octets(local.ip()), &octets(peer.ip()), &[0; 4], &[0xff; 8],
    ];
    let kernel =
        net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, SocketFlags::CLOEXEC, Some(netlink::SOCK_DIAG))?;
    net::send(&kernel, &request.concat(), SendFlags::empty())?;
    // The kernel has answered by the time `send` returns. `idiag_wqueue` ends at byte 80.
    let mut reply = [0; 80];
    match (net::recv(&kernel, &mut reply, RecvFlags::DONTWAIT)?.0, reply) {
        (80, [.., a, b, c, d]) if reply[4..6] == BY_FAMILY => Ok(u32::from_ne_bytes([a, b, c, d]).into()),
        _ => Err(io::ErrorKind::NotFound.into()),
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn unacknowledged(_: &TcpStream) -> io::Result<u64> {
    Err(io::ErrorKind::Unsupported.into())
}
