//! What the app's response means.

use std::sync::Arc;

use http::HeaderValue;
use http::header::WWW_AUTHENTICATE;
use http::response::Parts;

use super::AuthSettings;
use crate::login::Login;
use crate::login::rejection::{Reason, Rejection};
use crate::policy::{NameKind, Policy, header_value};

/// Bounds on what the cache keeps of a refusal.
const LONGEST_CHALLENGE: usize = 512;
const MOST_CHALLENGES: usize = 4;

/// The answer's name in the metrics, and what it means.
pub(super) fn interpret(
    Parts { status, headers, .. }: &Parts,
    settings: &AuthSettings,
    policy: &Policy,
) -> (&'static str, Login) {
    let AuthSettings { user_header, tier_header, .. } = settings;
    match (status.as_u16(), header_value(headers, user_header).ok()) {
        (200..300, Some(user)) => {
            let lines = headers.get_all(tier_header).iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
            let tiers = lines.flat_map(|line| line.split(',')).map(str::trim);
            ("ok", Ok(Arc::new(policy.login_name(NameKind::Auth, user, tiers))))
        }
        (200..300, None) => {
            let detail = format!("it answered {status} without one {user_header} header, which names nobody");
            ("no_user", Err(Reason::AuthRefused.because(detail)))
        }
        (401, _) => {
            let lines = headers.get_all(WWW_AUTHENTICATE).iter().filter(|line| line.len() <= LONGEST_CHALLENGE);
            // Copies, since an original keeps all of the response's head alive.
            let copies = lines.take(MOST_CHALLENGES).filter_map(|it| HeaderValue::from_bytes(it.as_bytes()).ok());
            ("refused", Err(Rejection { challenges: copies.collect(), ..Reason::AuthRefused.into() }))
        }
        (403, _) => ("forbidden", Err(Reason::Forbidden.into())),
        // Many apps redirect to their login page when nobody is logged in.
        (302 | 303 | 307, _) => {
            let detail = format!("it answered {status}, which is taken for a redirect to its login page");
            ("redirect", Err(Reason::AuthRefused.because(detail)))
        }
        _ => {
            let detail = format!("it answered {status}; expected 2xx, 401 or 403");
            ("status", Err(Reason::AuthUnavailable.because(detail)))
        }
    }
}
