//! Where one Redis server is, and how to open a connection to it.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult};
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;

use crate::ledger::LedgerError;
use crate::net::tls::{self, Trust};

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
    tls: Option<Trust>,
    /// The hosts of all URLs in the configuration, beginning with the one that led here.
    configured_hosts: Arc<[String]>,
    /// Whether a cluster or Sentinel gave this address, rather than the configuration.
    announced: bool,
}

impl Endpoint {
    /// One for each URL.
    pub(super) fn configured(urls: &[String], ca_pem: Option<&[u8]>) -> Result<Vec<Self>, LedgerError> {
        let parsed = urls.iter().map(|url| parse(url)).collect::<Result<Vec<_>, _>>()?;
        let is_tls = |address: &ConnectionAddr| matches!(address, ConnectionAddr::TcpTls { .. });
        let trust = parsed.iter().any(|(address, _)| is_tls(address)).then(|| Trust::new(ca_pem)).transpose();
        let trust = trust.map_err(|error| LedgerError::Settings(format!("TLS towards Redis: {error}")))?;
        let endpoint = |(address, login): &(ConnectionAddr, RedisConnectionInfo)| {
            let others = parsed.iter().map(|(other, _)| other).filter(|&other| other != address);
            Self {
                address: address.clone(),
                login: login.clone(),
                tls: trust.clone().filter(|_| is_tls(address)),
                configured_hosts: [address].into_iter().chain(others).filter_map(host).map(str::to_owned).collect(),
                announced: false,
            }
        };
        Ok(parsed.iter().map(endpoint).collect())
    }

    /// Another server with the same login and TLS. An empty host means this endpoint's, as in Redis's replies.
    pub(super) fn sibling(&self, announced: &str, port: u16) -> Self {
        let host = host(&self.address).filter(|_| announced.is_empty()).unwrap_or(announced);
        Self { address: ConnectionAddr::Tcp(host.to_owned(), port), announced: true, ..self.clone() }
    }

    /// The names that the server's certificate may have. The first is the one to send in SNI.
    ///
    /// Nodes usually announce addresses while their certificate has the name that the operator was given.
    fn certificate_names(&self) -> Vec<ServerName<'static>> {
        let configured = self.configured_hosts.iter().filter(|_| self.announced).map(String::as_str);
        let hosts = host(&self.address).into_iter().chain(configured);
        let mut names: Vec<_> = hosts.filter_map(|host| ServerName::try_from(host.to_owned()).ok()).collect();
        // Host names go first, because SNI cannot carry an IP address.
        names.sort_by_key(|name| matches!(name, ServerName::IpAddress(_)));
        names
    }

    pub(super) async fn connect(&self) -> RedisResult<OpenConnection> {
        match &self.address {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                let Some(trust) = &self.tls else { return self.log_in(stream).await };
                let mut names = self.certificate_names().into_iter();
                let name = names.next().ok_or_else(|| io::Error::other("no certificate can hold this host name"))?;
                let config = trust.client_config(names.collect()).map_err(io::Error::other)?;
                let stream = TlsConnector::from(Arc::new(config)).connect(name, stream).await;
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
        // twemproxy closes the connection on CLIENT SETINFO, and a narrow ACL logs it as a violation.
        let login = self.login.clone().set_skip_set_lib_name();
        let opened = MultiplexedConnection::new_with_config(&login, stream, config).await;
        let (connection, driver) = opened.map_err(|error| self.explain_hang_up(error))?;
        Ok(OpenConnection { connection, driver: tokio::spawn(driver) })
    }

    fn explain_hang_up(&self, error: RedisError) -> RedisError {
        let login = &self.login;
        let beyond_password = login.username().is_some() || login.db() != 0 || login.protocol().supports_resp3();
        if !(beyond_password && error.is_connection_dropped()) {
            return error;
        }
        let advice = "if this is twemproxy, the URL may hold a password but no user, database or protocol";
        io::Error::other(format!("the connection was closed during the login ({error}); {advice}")).into()
    }
}

fn host(address: &ConnectionAddr) -> Option<&str> {
    match address {
        ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => Some(host),
        _ => None,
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
        let endpoints = Endpoint::configured(&["redis://user:hunter2@h/3".into()], None).unwrap();
        assert_eq!(endpoints[0].to_string(), "h:6379/3");
    }

    #[test]
    fn only_an_announced_node_may_have_a_configured_name_in_place_of_its_own() {
        let seeds = Endpoint::configured(&["redis://a".into(), "redis://b".into()], None).unwrap();
        let names = |endpoint: &Endpoint| {
            endpoint.certificate_names().iter().map(ServerName::to_str).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(names(&seeds[1]), "b");
        let announced = seeds[1].sibling("10.0.0.1", 1);
        assert_eq!(names(&announced), "b a 10.0.0.1");
        assert_eq!(names(&announced.sibling("c", 1)), "c b a");
    }
}
