//! What the included files import from `crate`: the real thing where that brings little along.
#![allow(dead_code, unused_imports, reason = "each target needs only a part")]

#[path = "../../../src/quota/mod.rs"]
pub mod quota;
#[path = "../../../src/storage/target.rs"]
mod target;

pub mod login {
    pub struct AuthSettings {
        pub user_header: http::HeaderName,
        pub tier_header: http::HeaderName,
    }

    pub mod rejection {
        #[derive(Debug, PartialEq)]
        pub enum Reason {
            Malformed,
            WrongIssuer,
            WrongAudience,
            WrongClaim,
            NoUser,
        }

        #[derive(Debug, PartialEq)]
        pub struct Rejection {
            pub reason: Reason,
            pub detail: String,
        }

        impl Reason {
            pub fn because(self, detail: String) -> Rejection {
                Rejection { reason: self, detail }
            }
        }
    }
}

pub mod net {
    pub mod tls {
        #[derive(Debug, thiserror::Error)]
        #[error("no TLS")]
        pub struct TlsError;

        pub fn client_config(_: Option<&[u8]>) -> Result<std::sync::Arc<rustls::ClientConfig>, TlsError> {
            Err(TlsError)
        }
    }
}

pub mod reply {
    pub struct Cors;

    impl Cors {
        pub fn lists(&self, _: &http::HeaderValue) -> bool {
            false
        }
    }

    pub struct Refusal;

    impl Refusal {
        pub fn invalid(_: http::StatusCode, _: impl Into<String>) -> Self {
            Self
        }
    }
}

pub mod storage {
    pub(crate) use super::target::HttpTarget;

    pub mod date {
        pub fn date(headers: &http::HeaderMap, name: http::HeaderName) -> Option<std::time::SystemTime> {
            httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
        }
    }

    pub mod http {
        pub fn logs_connection_in(_: &http::HeaderValue) -> bool {
            false
        }
    }
}

/// The lines of `input` that are headers.
pub fn header_lines(input: &[u8]) -> http::HeaderMap {
    let header = |line: &[u8]| {
        let colon = line.iter().position(|&byte| byte == b':')?;
        let value = http::HeaderValue::from_bytes(line[colon + 1..].trim_ascii()).ok()?;
        Some((http::HeaderName::from_bytes(&line[..colon]).ok()?, value))
    };
    input.split(|&byte| byte == b'\n').filter_map(header).collect()
}
