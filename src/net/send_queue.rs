//! How much of what was written to a socket has not reached its peer yet.
//!
//! The `SIOCOUTQ` ioctl would say, but only through `unsafe`. sock_diag(7) gives the same number.

use std::cell::OnceCell;
use std::io;

use tokio::net::TcpStream;

/// Of one socket. Keeps the question to the kernel, which takes two more system calls to put together.
#[derive(Default)]
pub(super) struct SendQueue(OnceCell<Box<[u8]>>);

impl SendQueue {
    pub(super) fn unacknowledged(&self, tcp: &TcpStream) -> io::Result<u64> {
        sock_diag::ask(or_try_init(&self.0, || sock_diag::question(tcp))?)
    }
}

fn or_try_init<T>(cell: &OnceCell<T>, make: impl FnOnce() -> io::Result<T>) -> io::Result<&T> {
    cell.get().map_or_else(|| make().map(|made| cell.get_or_init(|| made)), Ok)
}

#[cfg(target_os = "linux")]
mod sock_diag {
    use std::net::IpAddr;
    use std::os::fd::OwnedFd;

    use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

    use super::*;

    const BY_FAMILY: [u8; 2] = 20_u16.to_ne_bytes();
    const IS_REQUEST: [u8; 2] = 1_u16.to_ne_bytes();
    const TCP: u8 = 6;

    thread_local! {
        static KERNEL: OnceCell<OwnedFd> = const { OnceCell::new() };
    }

    pub(super) fn question(tcp: &TcpStream) -> io::Result<Box<[u8]>> {
        let (local, peer) = (tcp.local_addr()?, tcp.peer_addr()?);
        let family = if local.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        let octets = |address| match address {
            IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
            IpAddr::V6(address) => address.octets(),
        };
        #[rustfmt::skip]
        let parts = [
            // nlmsghdr: length, type, flags, sequence number and sender
            &72_u32.to_ne_bytes()[..], &BY_FAMILY, &IS_REQUEST, &[0; 8],
            // inet_diag_req_v2: family, protocol, no extensions, any state
            &[family.as_raw() as u8, TCP, 0, 0], &[0xff; 4],
            // inet_diag_sockid: ports, addresses, any interface, no cookie
            &local.port().to_be_bytes(), &peer.port().to_be_bytes(), &octets(local.ip()), &octets(peer.ip()), &[0; 4], &[0xff; 8],
        ];
        Ok(parts.concat().into())
    }

    pub(super) fn ask(question: &[u8]) -> io::Result<u64> {
        let open = || {
            net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, SocketFlags::CLOEXEC, Some(netlink::SOCK_DIAG))
        };
        KERNEL.with(|kernel| {
            let kernel = or_try_init(kernel, || Ok(open()?))?;
            net::send(kernel, question, SendFlags::empty())?;
            // The kernel has answered by the time `send` returns. `idiag_wqueue` ends at byte 80.
            let mut reply = [0; 80];
            match (net::recv(kernel, &mut reply, RecvFlags::DONTWAIT)?.0, reply) {
                (80, [.., a, b, c, d]) if reply[4..6] == BY_FAMILY => Ok(u32::from_ne_bytes([a, b, c, d]).into()),
                _ => Err(io::ErrorKind::NotFound.into()),
            }
        })
    }
}

#[cfg(not(target_os = "linux"))]
mod sock_diag {
    use super::*;

    pub(super) fn question(_: &TcpStream) -> io::Result<Box<[u8]>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) fn ask(_: &[u8]) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
