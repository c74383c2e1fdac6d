//! Finds the admin listener and makes calls to its API.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use clap::Args;
use http::header::{CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::net::TcpStream;

use crate::admin::AdminSettings;
use crate::config::{self, Config, ConfigError, Flags};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 64 << 20;

type Cause = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub(in crate::cli) enum CallError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(
        "no admin address: this command asks a running server through its admin API, which is off. \
         Add these lines at the end of {file}:\n\n\
         [admin]\n\
         api_key = \"${{BYTEGATE_API_KEY}}\"\n\n\
         Then set BYTEGATE_API_KEY to one secret of your choice, both here and for the server, and restart the server.\n\
         If the server has an admin API already, pass its --config FILE, or --admin HOST:PORT."
    )]
    NoAddress { file: String },
    #[error("the admin listener's port is chosen at start-up; pass it as --admin HOST:PORT")]
    UnknownPort,
    #[error(
        "no API key: add api_key = \"A SECRET\" under [admin] and reload the server; if it has a key already, \
         set BYTEGATE_API_KEY or pass --api-key KEY"
    )]
    NoKey,
    #[error("the API key has characters that cannot be sent in a header")]
    BadKey,
    #[error("cannot reach the admin listener at {address}: {cause}")]
    Unreachable { address: String, cause: Cause },
    #[error("{address} answered {status}, and not as the admin listener would; is that the address under [admin]?")]
    Stranger { address: String, status: StatusCode },
    #[error("{0} does not accept this API key")]
    WrongKey(String),
    #[error("{0}")]
    Refused(String),
}

#[derive(Args)]
pub(super) struct Server {
    /// Address of the admin listener [default: from the configuration]
    #[arg(long, env = "BYTEGATE_ADMIN", value_name = "HOST:PORT", value_parser = parse_address)]
    admin: Option<String>,
    /// Its API key [default: from the configuration]
    #[arg(long, env = "BYTEGATE_API_KEY", value_name = "KEY", hide_env_values = true)]
    api_key: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Envelope<T> {
    Result(T),
    Error { message: String },
}

pub(super) struct Api {
    address: String,
    key: HeaderValue,
}

impl Api {
    /// Returns the `result` of `/api/{name}`.
    pub(super) fn call(&self, name: &str, body: &Value) -> Result<Value, CallError> {
        self.call_as(name, body)
    }

    pub(super) fn call_as<T: DeserializeOwned>(&self, name: &str, body: &Value) -> Result<T, CallError> {
        let address = self.address.clone();
        let request = Request::post(format!("/api/{name}"))
            .header(HOST, &address)
            .header(CONTENT_TYPE, "application/json")
            .header("x-api-key", &self.key);
        let (status, answer) = match exchange(&address, request, body.to_string()) {
            Ok(answered) => answered,
            Err(cause) => return Err(CallError::Unreachable { address, cause }),
        };
        match serde_json::from_slice(&answer) {
            Ok(Envelope::Result(result)) => Ok(result),
            Ok(Envelope::Error { .. }) if status == StatusCode::UNAUTHORIZED => Err(CallError::WrongKey(address)),
            Ok(Envelope::Error { message }) => Err(CallError::Refused(message)),
            Err(_) => Err(CallError::Stranger { address, status }),
        }
    }
}

impl Server {
    /// The configuration is read only for what the flags leave open.
    pub(super) fn locate(&self, flags: &Flags) -> Result<Api, CallError> {
        let complete = self.admin.is_some() && self.api_key.is_some();
        let config = if complete { None } else { Some(Config::discover(flags)?) };
        let (file, configured) = config.map_or((None, None), |config| (config.source, config.admin));
        let address = match (&self.admin, &configured) {
            (Some(address), _) => address.clone(),
            (None, Some(AdminSettings { listen, .. })) => reachable(*listen)?.to_string(),
            (None, None) => {
                let file =
                    file.map_or("the config.toml that `bytegate init` writes".into(), |it| it.display().to_string());
                return Err(CallError::NoAddress { file });
            }
        };
        let key = self.api_key.clone().or_else(|| configured?.api_key).ok_or(CallError::NoKey)?;
        Ok(Api { address, key: HeaderValue::try_from(key).map_err(|_| CallError::BadKey)? })
    }
}

/// Also takes whatever `admin.listen` does, and the URL that the server prints at start-up.
fn parse_address(text: &str) -> Result<String, &'static str> {
    if let Some(address) = config::parse_address(text).filter(|_| !text.contains("localhost"))
        && let Ok(address) = reachable(address)
    {
        return Ok(address.to_string());
    }
    let address = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    let whole = address.parse::<Authority>().is_ok_and(|parsed| parsed.port().is_some() && !address.contains('@'));
    if whole { Ok(address.into()) } else { Err("write it like 127.0.0.1:8081; the admin listener speaks plain HTTP") }
}

fn reachable(listen: SocketAddr) -> Result<SocketAddr, CallError> {
    match listen {
        _ if listen.port() == 0 => Err(CallError::UnknownPort),
        _ if !listen.ip().is_unspecified() => Ok(listen),
        SocketAddr::V4(_) => Ok((Ipv4Addr::LOCALHOST, listen.port()).into()),
        SocketAddr::V6(_) => Ok((Ipv6Addr::LOCALHOST, listen.port()).into()),
    }
}

fn exchange(address: &str, head: http::request::Builder, body: String) -> Result<(StatusCode, Bytes), Cause> {
    let exchange = async {
        let stream = TokioIo::new(TcpStream::connect(address).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let response = sender.send_request(head.body(Full::<Bytes>::from(body))?).await?;
        Ok((response.status(), Limited::new(response.into_body(), MAX_ANSWER).collect().await?.to_bytes()))
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        tokio::time::timeout(TIMEOUT, exchange).await.map_err(|_| format!("no answer within {TIMEOUT:?}"))?
    })
}
