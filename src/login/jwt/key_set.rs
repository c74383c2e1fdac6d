//! Checking a token's signature against a set of keys.

use std::sync::atomic::{AtomicU64, Ordering};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, AlgorithmFamily};
use serde_json::Value;

use super::keys::JwtKey;
use crate::login::rejection::Reason;

/// What a token says it is signed with. The URLs and keys that a header can also hold are never used.
pub(super) struct Signer {
    key_id: Option<String>,
    algorithm: Algorithm,
}

impl Signer {
    pub(super) fn of(token: &[u8]) -> Result<Self, Reason> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Reason::Malformed)?;
        Ok(Self { key_id: header.kid, algorithm: header.alg })
    }

    pub(super) fn uses_secret(&self) -> bool {
        self.algorithm.family() == AlgorithmFamily::Hmac
    }
}

pub(super) struct KeySet {
    keys: Vec<JwtKey>,
    /// Unique to this set. A cached token is valid only under the set that verified it.
    pub generation: u64,
}

impl KeySet {
    pub(super) fn new(keys: Vec<JwtKey>) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(0);
        Self { keys, generation: GENERATIONS.fetch_add(1, Ordering::Relaxed) }
    }

    /// Whether the key that `signer` names is here. If so, a newer set would verify nothing more.
    pub(super) fn has(&self, signer: &Signer) -> bool {
        signer.key_id.is_some() && self.keys.iter().any(|key| key.id == signer.key_id)
    }

    /// The token's claims, if one of the keys has signed it.
    pub(super) fn verify(&self, token: &[u8], signer: &Signer) -> Result<Value, Reason> {
        let mut reason = Reason::UnknownKey;
        for key in self.keys.iter().filter(|key| signer.key_id.is_none() || key.id.is_none() || key.id == signer.key_id)
        {
            reason = match jsonwebtoken::decode(token, &key.key, &key.validation).map_err(|error| error.into_kind()) {
                Ok(verified) => return Ok(verified.claims),
                Err(ErrorKind::InvalidAlgorithm) if reason == Reason::BadSignature => reason,
                Err(ErrorKind::InvalidAlgorithm) => Reason::WrongAlgorithm,
                Err(ErrorKind::InvalidToken | ErrorKind::Json(_) | ErrorKind::Utf8(_)) => {
                    return Err(Reason::Malformed);
                }
                Err(_) => Reason::BadSignature,
            };
        }
        Err(reason)
    }
}
