//! Asks Linux about the TCP sockets on a port, whichever process has them, with sock_diag(7).
//!
//! Everything here blocks, and fails on other systems and where netlink is forbidden.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Socket, Type};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;
const AF_NETLINK: i32 = 16;
const NETLINK_SOCK_DIAG: i32 = 4;
const IPPROTO_TCP: u8 = 6;
const NLMSG_DONE: u16 = 3;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLM_F_REQUEST_AND_DUMP: u16 = 0x301;
const TCP_SYN_RECV: u8 = 3;
const TCP_LISTEN: u8 = 10;

/// The size of `nlmsghdr`.
const HEADER: usize = 16;
/// The size of a request: `nlmsghdr` and `inet_diag_req_v2`.
const REQUEST: usize = HEADER + 56;
const TIMEOUT: Duration = Duration::from_millis(250);

/// The start of `inet_diag_sockid`: the local and the remote port, then the two addresses in 16 bytes each.
pub(super) type Ends = [u8; 36];

/// The connections to `port` whose handshake has begun and not ended.
pub(super) fn handshakes(port: u16) -> io::Result<Vec<Ends>> {
    // An IPv6 listener also accepts IPv4, so both families are listed.
    Ok([list(AF_INET, TCP_SYN_RECV, port)?, list(AF_INET6, TCP_SYN_RECV, port)?].concat())
}

/// How many sockets listen on exactly `address`.
pub(super) fn listeners(address: SocketAddr) -> io::Result<usize> {
    let (family, octets) = match address.ip() {
        IpAddr::V4(ip) => (AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (AF_INET6, ip.octets().to_vec()),
    };
    Ok(list(family, TCP_LISTEN, address.port())?.iter().filter(|ends| ends[4..].starts_with(&octets)).count())
}

fn list(family: u8, state: u8, port: u16) -> io::Result<Vec<Ends>> {
    if !cfg!(target_os = "linux") {
        return Err(ErrorKind::Unsupported.into());
    }
    let socket = Socket::new(AF_NETLINK.into(), Type::DGRAM, Some(NETLINK_SOCK_DIAG.into()))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.send(&request(family, state, port))?;
    let (mut found, mut buffer) = (Vec::new(), vec![0; 32 << 10]);
    loop {
        let count = (&socket).read(&mut buffer)?;
        let mut rest = &buffer[..count];
        while !rest.is_empty() {
            match next_message(&mut rest) {
                Some((NLMSG_DONE, [0, 0, 0, 0, ..])) => return Ok(found),
                Some((SOCK_DIAG_BY_FAMILY, [_, _, _, _, id @ ..])) => found.extend(id.first_chunk().copied()),
                _ => return Err(ErrorKind::Unsupported.into()),
            }
        }
    }
}

fn request(family: u8, state: u8, port: u16) -> [u8; REQUEST] {
    let mut request = [0; REQUEST];
    request[..4].copy_from_slice(&(REQUEST as u32).to_ne_bytes());
    request[4..6].copy_from_slice(&SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    request[6..8].copy_from_slice(&NLM_F_REQUEST_AND_DUMP.to_ne_bytes());
    let body = &mut request[HEADER..];
    body[..2].copy_from_slice(&[family, IPPROTO_TCP]);
    body[4..8].copy_from_slice(&(1_u32 << state).to_ne_bytes());
    body[8..10].copy_from_slice(&port.to_be_bytes());
    request
}

/// Takes the next netlink message off `rest`, and returns its type and its body.
fn next_message<'a>(rest: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let length = u32::from_ne_bytes(*rest.first_chunk()?) as usize;
    let body = rest.get(HEADER..length)?;
    let kind = u16::from_ne_bytes([rest[4], rest[5]]);
    *rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some((kind, body))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use crate::server::listener::Bound;

    #[tokio::test]
    async fn only_sockets_that_listen_on_the_same_address_count() {
        let bind = |address| Bound::new("listen", address, true).unwrap();
        let first = bind(([127, 0, 0, 1], 0).into());
        let address = first.address;
        let _first = first.listen().unwrap();
        let _elsewhere = bind(([127, 0, 0, 2], address.port()).into()).listen().unwrap();
        let second = bind(address);
        assert_eq!(listeners(address).unwrap(), 1);
        let _second = second.listen().unwrap();
        assert_eq!(listeners(address).unwrap(), 2);
    }
}
