//! Verified names: from a token that an identity provider has signed, or from asking the app.

mod auth;
mod jwt;
mod rejection;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use auth::{AuthClient, AuthSettings, FailureLimit, Requested};
pub(crate) use jwt::{ClaimRules, JwtKey, JwtSettings, KeyOrigin, TokenVerifier};
pub(crate) use rejection::{Reason, Rejection};

use crate::net::ThrottleByKey;
use crate::policy::{Name, Policy};
use crate::telemetry::Telemetry;

/// The user that a token or the app names, or the reason why there is none.
pub(crate) type Login = Result<Arc<Name>, Rejection>;

/// Each is `Some` if it is among the sources of a client's name.
pub(crate) struct LoginSettings {
    pub jwt: Option<Arc<JwtSettings>>,
    pub auth: Option<Arc<AuthSettings>>,
}

/// What all workers share under one configuration. A reload starts with empty caches, since names and
/// tiers may be read differently from then on, and keeps only the keys that were fetched.
pub(crate) struct Logins {
    pub tokens: Option<TokenVerifier>,
    auth: Option<Arc<auth::Shared>>,
    pub warnings: ThrottleByKey,
}

impl Logins {
    /// Fails only if the system refuses a thread. Waits for no provider.
    pub(crate) fn start(
        settings: &LoginSettings,
        policy: &Arc<Policy>,
        telemetry: &Arc<Telemetry>,
        previous: Option<&Logins>,
    ) -> io::Result<Self> {
        let previous = previous.and_then(|logins| logins.tokens.as_ref());
        let tokens = settings.jwt.clone().map(|jwt| TokenVerifier::new(jwt, policy.clone(), telemetry, previous));
        let auth = settings.auth.clone().map(|auth| auth::Shared::new(auth, policy.clone(), telemetry.clone()));
        Ok(Self { tokens: tokens.transpose()?, auth, warnings: ThrottleByKey::default() })
    }

    /// For one worker, since it has connections of its own.
    pub(crate) fn auth_client(&self) -> Option<Rc<AuthClient>> {
        self.auth.clone().map(AuthClient::new)
    }
}
