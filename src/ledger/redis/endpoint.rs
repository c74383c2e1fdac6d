//! Where one Redis server is, and how to open a connection to it.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisResult};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;

use crate::ledger::LedgerError;
use crate::net::tls;

/// Short enough that no NAT or load balancer forgets an idle connection.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// Calls queued for one write.
const PIPELINE_DEPTH: usize = 1024;

/// Checks the form of a Redis URL. The error never repeats the URL, which may hold a password.
pub(crate) fn check_redis_url(url: &str) -> Result<(), LedgerError> {
    parse(url).map(drop)
}

fn parse(url: &str) -> Result<(ConnectionAddr, RedisConnectionInfo), LedgerError> {
    let info = url.into_connection_info().map_err(|_| {
        LedgerError::Settings(
            "not a Redis URL; write redis://[user:password@]host[:port][/database], rediss:// for TLS, or \
             unix:///path, and percent-encode special characters in the password"
                .into(),
        )
    })?;
    if let ConnectionAddr::TcpTls { insecure: true, .. } = info.addr() {
        return Err(LedgerError::Settings("#insecure is not supported; trust the server with ca_file".into()));
    }
    Ok((info.addr().clone(), info.redis_settings().clone()))
}

#[derive(Clone)]
pub(super) struct Endpoint {
    address: ConnectionAddr,
    pub login: RedisConnectionInfo,
    tls: Option<Arc<ClientConfig>>,
}

impl Endpoint {
    pub(super) fn new(url: &str, ca_pem: Option<&[u8]>) -> Result<Self, LedgerError> {
        let (address, login) = parse(url)?;
        let tls = matches!(address, ConnectionAddr::TcpTls { .. }).then(|| tls::client_config(ca_pem)).transpose();
        let mut tls = tls.map_err(|error| LedgerError::Settings(format!("TLS towards Redis: {error}")))?;
        if let Some(config) = &mut tls {
            Arc::make_mut(config).alpn_protocols.clear();
        }
        Ok(Self { address, login, tls })
    }

    /// Another server with the same login and TLS. As in Redis's replies, no host means this one's.
    pub(super) fn sibling(&self, host: &str, port: u16) -> Self {
        let host = match &self.address {
            ConnectionAddr::Tcp(own, _) | ConnectionAddr::TcpTls { host: own, .. } if host.is_empty() => own,
            _ => host,
        };
        Self { address: ConnectionAddr::Tcp(host.to_owned(), port), ..self.clone() }
    }

    pub(super) async fn connect(&self) -> RedisResult<OpenConnection> {
        match &self.address {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                let Some(config) = &self.tls else { return self.log_in(stream).await };
                let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
                let stream = TlsConnector::from(config.clone()).connect(name, stream).await;
                self.log_in(stream.map_err(|error| tls::with_advice(error, "redis.ca_file"))?).await
            }
            #[cfg(unix)]
            ConnectionAddr::Unix(path) => self.log_in(tokio::net::UnixStream::connect(path).await?).await,
            _ => Err(io::Error::from(io::ErrorKind::Unsupported).into()),
        }
    }

    async fn log_in(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> RedisResult<OpenConnection> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(PIPELINE_DEPTH);
        let (connection, driver) = MultiplexedConnection::new_with_config(&self.login, stream, config).await?;
        Ok(OpenConnection { connection, driver: tokio::spawn(driver) })
    }
}

/// The address and database, without the login. Shards are told apart by this text.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => write!(f, "{host}:{port}")?,
            ConnectionAddr::Unix(path) => write!(f, "{}", path.display())?,
            _ => {}
        }
        match self.login.db() {
            0 => Ok(()),
            database => write!(f, "/{database}"),
        }
    }
}

/// An open connection, on which concurrent calls are pipelined.
///
/// Its task is spawned here rather than by the `redis` crate, so that a connection the server has
/// closed is known to be dead before a call is lost on it.
pub(super) struct OpenConnection {
    connection: MultiplexedConnection,
    driver: JoinHandle<()>,
}

impl OpenConnection {
    pub(super) fn connection(&self) -> MultiplexedConnection {
        self.connection.clone()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_checked_without_repeating_them() {
        for url in ["redis://h", "rediss://user:hunter2@[::1]:7000/3", "unix:///run/redis.sock?pass=hunter2"] {
            assert_eq!(check_redis_url(url), Ok(()));
        }
        for url in ["hunter2", "http://:hunter2@h", "redis://:hunter2@h/x", "rediss://:hunter2@h#insecure"] {
            assert!(!check_redis_url(url).unwrap_err().to_string().contains("hunter2"));
        }
        assert_eq!(Endpoint::new("redis://user:hunter2@h/3", None).unwrap().to_string(), "h:6379/3");
    }
}
