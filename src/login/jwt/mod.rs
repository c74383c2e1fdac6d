//! Users named by a verified JSON Web Token.

mod cache;
mod claims;
mod fetch;
mod key_set;
mod keys;
mod provider;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use cache::{TokenCache, Verified};
pub(crate) use claims::ClaimRules;
use key_set::{KeySet, Signer};
pub(crate) use keys::JwtKey;
use provider::Provider;

use super::Login;
use super::rejection::{Reason, Rejection};
use crate::net::ThrottleByKey;
use crate::policy::{Credentials, Location, NameKind, Policy};
use crate::storage::http::HttpUrl;
use crate::telemetry::{LoginEvent, Recorder, Telemetry};

/// Room for some 30,000 tokens of the usual size.
const CACHE_BYTES: u64 = 32 << 20;

pub(crate) struct JwtSettings {
    /// Where tokens are looked for, in order.
    pub from: Vec<Location>,
    pub keys: KeyOrigin,
    pub rules: ClaimRules,
}

pub(crate) enum KeyOrigin {
    Fixed(Vec<JwtKey>),
    Url(HttpUrl),
}

enum Keys {
    Fixed(KeySet),
    Fetched(Arc<Provider>),
}

/// Shared by all workers.
pub(crate) struct TokenVerifier {
    settings: Arc<JwtSettings>,
    policy: Arc<Policy>,
    keys: Keys,
    cache: TokenCache,
    warnings: ThrottleByKey,
    /// In Unix seconds.
    clock: fn() -> u64,
}

impl TokenVerifier {
    /// Keys that `previous` has from the same URL stay in use while they are fetched again.
    pub(super) fn new(
        settings: Arc<JwtSettings>,
        policy: Arc<Policy>,
        telemetry: &Arc<Telemetry>,
        previous: Option<&Self>,
    ) -> io::Result<Self> {
        let keys = match (&settings.keys, previous.map(|previous| &previous.keys)) {
            (KeyOrigin::Fixed(keys), _) => Keys::Fixed(KeySet::new(keys.clone())),
            (KeyOrigin::Url(url), Some(Keys::Fetched(provider))) if provider.url == *url => {
                provider.refresh();
                Keys::Fetched(provider.clone())
            }
            (KeyOrigin::Url(url), _) => Keys::Fetched(Arc::new(Provider::start(url.clone(), telemetry)?)),
        };
        let cache = TokenCache::new(CACHE_BYTES);
        let clock = || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        Ok(Self { settings, policy, keys, cache, warnings: ThrottleByKey::default(), clock })
    }

    /// The user of the request's first valid token. Waits only if a key has to be fetched.
    pub(crate) async fn login(&self, request: Credentials<'_>, recorder: &Recorder) -> Login {
        let mut rejection = Rejection::from(Reason::Missing);
        for location in &self.settings.from {
            let verified = match request.token(location) {
                Ok(token) => match self.cached(&token) {
                    Some(verified) => Ok(verified),
                    None => Box::pin(self.verify(&token, recorder)).await,
                },
                Err(absent) => Err(Reason::from(absent).into()),
            };
            match verified.and_then(|verified| verified.at((self.clock)())) {
                Ok(name) => return Ok(name),
                Err(other) => rejection = rejection.or(other),
            }
        }
        Err(rejection)
    }

    /// Counts a rejected token from the client at `address`, and now and then logs one.
    pub(crate) fn report(&self, rejection: &Rejection, address: &str, recorder: &Recorder) {
        let reason = rejection.reason.label();
        recorder.login(LoginEvent::RejectedToken, reason);
        if self.warnings.allows(reason) {
            let detail = rejection.detail.as_ref().map(|detail| format!(" ({detail})")).unwrap_or_default();
            tracing::warn!("rejected a token from {address} as {reason}: {}{detail}", rejection.reason);
        }
    }

    fn cached(&self, token: &[u8]) -> Option<Arc<Verified>> {
        let generation = match &self.keys {
            Keys::Fixed(keys) => keys.generation,
            Keys::Fetched(provider) => provider.keys().generation,
        };
        self.cache.get(token, generation)
    }

    async fn verify(&self, token: &[u8], recorder: &Recorder) -> Result<Arc<Verified>, Rejection> {
        let signer = Signer::of(token)?;
        let (claims, generation) = match &self.keys {
            Keys::Fixed(keys) => (keys.verify(token, &signer)?, keys.generation),
            Keys::Fetched(_) if signer.uses_secret() => return Err(Reason::WrongAlgorithm.into()),
            Keys::Fetched(provider) => verify_with_latest(provider, token, &signer).await?,
        };
        recorder.token_verified();
        let user = self.settings.rules.user(&claims)?;
        let name = self.policy.login_name(NameKind::Jwt, user.name.as_bytes(), user.tiers.iter().map(String::as_str));
        let verified = Arc::new(Verified { token: token.into(), name: Arc::new(name), valid: user.valid, generation });
        if (self.clock)() < verified.valid.end {
            self.cache.insert(verified.clone());
        }
        Ok(verified)
    }
}

/// The claims, and the generation of the keys that verified them. An unknown key may be new, so it triggers a fetch.
async fn verify_with_latest(
    provider: &Provider,
    token: &[u8],
    signer: &Signer,
) -> Result<(serde_json::Value, u64), Reason> {
    let known = Arc::clone(&provider.keys());
    let reason = match known.verify(token, signer) {
        Ok(claims) => return Ok((claims, known.generation)),
        Err(reason) if reason == Reason::Malformed || known.has(signer) => return Err(reason),
        Err(reason) => reason,
    };
    provider.look_for(|keys| keys.has(signer) || keys.verify(token, signer).is_ok()).await;
    let latest = provider.keys();
    if latest.generation != known.generation {
        Ok((latest.verify(token, signer)?, latest.generation))
    } else {
        Err(if provider.has_failed() { Reason::KeysUnavailable } else { reason })
    }
}
