//! Listening sockets.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::time::{Instant, sleep_until};

use super::Cause;

const BACKLOG: i32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// The usual soft limit of 1,024 would be used up by 500 uploads.
pub(super) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where the system refuses, running out is reported when it happens.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// An address that is ours, on which nothing is accepted yet.
pub(super) struct Bound {
    socket: Socket,
    key: &'static str,
    pub address: SocketAddr,
}

impl Bound {
    /// `key` names the setting that `address` came from.
    pub(super) fn new(key: &'static str, address: SocketAddr, reuse_port: bool) -> Result<Self, Cause> {
        let open = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_nonblocking(true)?;
            // Connections inherit it.
            socket.set_tcp_nodelay(true)?;
            if reuse_port {
                #[cfg(any(target_os = "illumos", target_os = "solaris"))]
                return Err(io::Error::other("this system has no reuse_port"));
                #[cfg(not(any(target_os = "illumos", target_os = "solaris")))]
                socket.set_reuse_port(true)?;
            }
            socket.bind(&address.into())?;
            // Clients had better wait for the start-up than be refused, unless another process could serve them.
            if !reuse_port {
                socket.listen(BACKLOG)?;
            }
            Ok(Self { address: socket.local_addr()?.as_socket().unwrap_or(address), socket, key })
        };
        open().map_err(|source| Cause::Listen { key, address, source })
    }

    pub(super) fn listen(self) -> Result<TcpListener, Cause> {
        let Self { socket, key, address } = self;
        socket.listen(BACKLOG).map(|()| socket.into()).map_err(|source| Cause::Listen { key, address, source })
    }
}

/// Closes the listener, and returns the connections in its queue, which would otherwise be reset.
pub(super) fn close(acceptor: Acceptor) -> Vec<(TcpStream, IpAddr)> {
    let mut queued = Vec::new();
    for _ in 0..=BACKLOG {
        match accept(&acceptor.listener()) {
            Ok(accepted) => queued.push(accepted),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => break,
        }
    }
    queued
}

fn accept(listener: &Socket) -> io::Result<(TcpStream, IpAddr)> {
    let (socket, peer) = cfg_select! {
        target_os = "linux" => listener.accept4((rustix::net::SocketFlags::NONBLOCK | rustix::net::SocketFlags::CLOEXEC).bits() as i32)?,
        _ => listener.accept().and_then(|accepted| accepted.0.set_nonblocking(true).map(|()| accepted))?,
    };
    Ok((socket.into(), peer.as_socket().ok_or(io::ErrorKind::ConnectionAborted)?.ip()))
}

pub(super) struct Acceptor {
    /// Held as a stream, which can say that it is readable. tokio's listener would register each connection with
    /// this runtime, only for its worker to do so again.
    listener: tokio::net::TcpStream,
    paused_until: Option<Instant>,
    complained_at: Option<Instant>,
}

impl Acceptor {
    pub(super) fn new(listener: TcpListener) -> io::Result<Self> {
        let listener = tokio::net::TcpStream::from_std(OwnedFd::from(listener).into())?;
        Ok(Self { listener, paused_until: None, complained_at: None })
    }

    pub(super) fn listener(&self) -> SockRef<'_> {
        SockRef::from(&self.listener)
    }

    /// Waits out a shortage of descriptors instead of spinning on it. Safe to cancel.
    pub(super) async fn accept(&mut self) -> (TcpStream, IpAddr) {
        loop {
            if let Some(until) = self.paused_until {
                sleep_until(until).await;
                self.paused_until = None;
            }
            match self.listener.async_io(Interest::READABLE, || accept(&self.listener())).await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => self.pause(&error),
            }
        }
    }

    fn pause(&mut self, error: &io::Error) {
        let now = Instant::now();
        self.paused_until = Some(now + ACCEPT_PAUSE);
        if self.complained_at.is_none_or(|at| now >= at + COMPLAINT_INTERVAL) {
            self.complained_at = Some(now);
            let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
            tracing::error!(
                "cannot accept connections: {error}; each upload needs two file descriptors and the limit is \
                 {limit} (ulimit -n, or LimitNOFILE in systemd)"
            );
        }
    }
}
