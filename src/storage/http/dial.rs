//! Opening connections to storage.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::connection::Connection;
use super::error::StorageError;
use crate::net::{Socket, Stream, tls};
use crate::storage::HttpTarget;

/// The system resolver does not tell us a record's lifetime.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(5);
/// Busy connections never idle out, and would keep us on addresses the name no longer has.
const NAMED_CONNECTION_LIFETIME: Duration = Duration::from_secs(30);

pub(super) struct Dialer {
    target: HttpTarget,
    literal: Option<SocketAddr>,
    timeout: Duration,
    /// Locked during a look-up, so that a burst of connections shares one.
    resolved: Mutex<Option<(Vec<SocketAddr>, Instant)>>,
    turn: Cell<usize>,
}

impl Dialer {
    pub(super) fn new(target: HttpTarget, timeout: Duration) -> Self {
        let literal = target.host.parse::<IpAddr>().ok().map(|address| SocketAddr::new(address, target.port));
        Self { target, literal, timeout, resolved: Mutex::new(None), turn: Cell::new(0) }
    }

    pub(super) fn target(&self) -> &HttpTarget {
        &self.target
    }

    pub(super) async fn dial(&self) -> Result<Box<Connection>, StorageError> {
        let deadline = Instant::now() + self.timeout;
        match timeout_at(deadline, self.open(deadline)).await {
            Ok(opened) => opened.map_err(StorageError::Unreachable),
            Err(_) => Err(StorageError::TimedOut),
        }
    }

    async fn open(&self, deadline: Instant) -> io::Result<Box<Connection>> {
        let tcp = match self.literal {
            Some(address) => TcpStream::connect(address).await?,
            None => self.connect_by_name(deadline).await?,
        };
        tcp.set_nodelay(true)?;
        let socket = Socket::new(tcp);
        let stream = match &self.target.tls {
            Some((config, name)) => Stream::connect_tls(socket, config.clone(), name.clone())
                .await
                .map_err(|error| tls::with_advice(error, "ca_file"))?,
            None => Stream::plain(socket),
        };
        let retire_at = self.literal.is_none().then(|| Instant::now() + NAMED_CONNECTION_LIFETIME);
        Ok(Connection::new(stream, retire_at))
    }

    /// Spreads connections over the name's addresses. A dead one gets half the time that is left.
    async fn connect_by_name(&self, deadline: Instant) -> io::Result<TcpStream> {
        let mut addresses = self.addresses().await?;
        let first = self.turn.replace(self.turn.get().wrapping_add(1)) % addresses.len().max(1);
        addresses.rotate_left(first);
        let last = addresses.pop().ok_or_else(|| io::Error::other("the name has no address"))?;
        for address in addresses {
            let share = deadline.saturating_duration_since(Instant::now()) / 2;
            if let Ok(Ok(tcp)) = timeout(share, TcpStream::connect(address)).await {
                return Ok(tcp);
            }
        }
        TcpStream::connect(last).await
    }

    /// When a look-up fails or is slow, the last known addresses serve on.
    async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        let mut resolved = self.resolved.lock().await;
        let look_up = tokio::net::lookup_host((self.target.host.as_str(), self.target.port));
        let addresses: Vec<_> = match &*resolved {
            Some((known, expires)) if Instant::now() < *expires => return Ok(known.clone()),
            Some((known, _)) => match timeout(self.timeout / 2, look_up).await {
                Ok(Ok(found)) => found.collect(),
                _ => known.clone(),
            },
            None => look_up.await?.collect(),
        };
        *resolved = Some((addresses.clone(), Instant::now() + ADDRESS_LIFETIME));
        Ok(addresses)
    }
}
