//! Makes a listener ignore new connections, while those that have begun go on. Clients send their SYN again.

use std::io;

use socket2::SockRef;

/// Uses a packet filter, or else a minimum TTL, because newer kernels allow filters only with `CAP_NET_ADMIN`.
#[cfg(target_os = "linux")]
pub(super) fn impose(listener: &SockRef<'_>) -> io::Result<()> {
    use socket2::SockFilter;
    // Classic BPF, which is shown the TCP header.
    const LOAD_BYTE: u16 = 0x30;
    const JUMP_IF_SET: u16 = 0x45;
    const RETURN: u16 = 0x06;
    const FLAGS_OFFSET: u32 = 13;
    const SYN: u32 = 0x02;
    let filter = [
        SockFilter::new(LOAD_BYTE, 0, 0, FLAGS_OFFSET),
        SockFilter::new(JUMP_IF_SET, 0, 1, SYN),
        SockFilter::new(RETURN, 0, 0, 0),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
    ];
    // The minimum TTL does not apply to a handshake's last packet. A SYN sent with 255 on the same link still gets in.
    listener.attach_filter(&filter).or_else(|_| set_least_ttl(listener, 255))
}

/// Clears the minimum TTL that a connection inherits from its listener, which would drop the peer's packets. An
/// inherited filter is harmless.
#[cfg(target_os = "linux")]
pub(super) fn lift(connection: &SockRef<'_>) -> io::Result<()> {
    set_least_ttl(connection, 0)
}

#[cfg(target_os = "linux")]
fn set_least_ttl(socket: &SockRef<'_>, ttl: u8) -> io::Result<()> {
    // An IPv6 socket serves IPv4 too.
    socket.set_min_ttl_v4(ttl.into())?;
    if socket.local_addr()?.is_ipv6() { socket.set_min_hopcount_v6(ttl.into()) } else { Ok(()) }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn impose(_: &SockRef<'_>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn lift(_: &SockRef<'_>) -> io::Result<()> {
    Ok(())
}
