//! PEM text into rustls configurations, and handshake failures into advice.

mod aliases;
mod expiry;
mod verifier;

use std::io;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};

use aliases::WithAliases;
use verifier::Verifier;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("the certificate file is not valid PEM: {0}")]
    Certificate(pem::Error),
    #[error("the certificate file is cut short: its last block has no -----END line")]
    CutShort,
    #[error("the file holds no certificate; it needs a block starting with -----BEGIN CERTIFICATE-----")]
    NoCertificate,
    #[error("the key file holds no unencrypted private key in PEM form")]
    Key,
    #[error("this system has no root certificates; install them or set ca_file")]
    NoSystemRoots,
    #[error("the key does not belong to the certificate")]
    KeyMismatch,
    #[error("the certificate or key cannot be used: {0}")]
    Unusable(#[from] rustls::Error),
}

pub(crate) struct ServerTls {
    pub config: Arc<ServerConfig>,
    /// When the certificate expires, in seconds since 1970. `None` if its dates make no sense.
    pub expiry: Option<u64>,
}

/// For the public listener. Offers HTTP/2 and HTTP/1.1.
pub(crate) fn server_config(cert_pem: &[u8], key_pem: &[u8]) -> Result<ServerTls, TlsError> {
    let chain = certificates(cert_pem)?;
    let expiry = chain.first().and_then(expiry::not_after);
    // The parser's own message may quote the key.
    let key = PrivateKeyDer::from_pem_slice(key_pem).map_err(|_| TlsError::Key)?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => TlsError::KeyMismatch,
            other => other.into(),
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(ServerTls { config: Arc::new(config), expiry })
}

/// For HTTP/1.1 connections we open. Trusts `ca_pem`, or else the system's roots.
pub(crate) fn client_config(ca_pem: Option<&[u8]>) -> Result<Arc<ClientConfig>, TlsError> {
    let mut config = Trust::new(ca_pem)?.client_config(Vec::new())?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

/// The certificates that servers are checked against.
#[derive(Clone)]
pub(crate) struct Trust(Arc<Verifier>);

impl Trust {
    /// Trusts `ca_pem`, or else the system's roots.
    pub(crate) fn new(ca_pem: Option<&[u8]>) -> Result<Self, TlsError> {
        let listed = ca_pem.map(certificates).transpose()?.unwrap_or_default();
        let mut roots = RootCertStore::empty();
        listed.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
        if ca_pem.is_none() && roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0 {
            return Err(TlsError::NoSystemRoots);
        }
        Ok(Self(Arc::new(Verifier::new(roots, listed, provider())?)))
    }

    /// The server's certificate must hold the name that is asked for, or one of `aliases`.
    pub(crate) fn client_config(&self, aliases: Vec<ServerName<'static>>) -> Result<ClientConfig, TlsError> {
        Ok(ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(WithAliases { verifier: self.0.clone(), aliases }))
            .with_no_client_auth())
    }
}

/// Adds advice to the error of a handshake that we began. `ca_setting` is the setting that names trusted roots.
pub(crate) fn with_advice(error: io::Error, ca_setting: &str) -> io::Error {
    use CertificateError::{Expired, ExpiredContext, NotValidForNameContext, NotValidYetContext, Other};
    let advice = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(cause)) => match cause {
            Expired | ExpiredContext { .. } | NotValidYetContext { .. } => {
                "renew it, or correct this machine's clock".into()
            }
            NotValidForNameContext { .. } => "use a name that it has, or add this one to its subjectAltName".into(),
            Other(other) if other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion) => {
                "issue it again as X.509 version 3, for instance with a subjectAltName".into()
            }
            _ => format!("set {ca_setting} to the certificate of its issuer, or to the server's own"),
        },
        Some(rustls::Error::InvalidMessage(_)) => "the server may not speak TLS on this port; check the URL".into(),
        Some(_) => "the server must offer TLS 1.2 or 1.3 and must not require a client certificate".into(),
        None => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {advice}"))
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(|error| match error {
        pem::Error::MissingSectionEnd { .. } => TlsError::CutShort,
        other => TlsError::Certificate(other),
    })?;
    if found.is_empty() { Err(TlsError::NoCertificate) } else { Ok(found) }
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}
