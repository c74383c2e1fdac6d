//! What a token must say besides being signed, and whom it then names.

use std::ops::Range;

use serde_json::Value;

use crate::login::rejection::{Reason, Rejection};

/// How much of a claim a log line quotes.
const LONGEST_QUOTE: usize = 200;

pub(crate) struct ClaimRules {
    /// One of these must be `iss`; empty accepts any.
    pub issuers: Vec<String>,
    /// One of these must be in one of `audience_claims`; empty accepts any.
    pub audiences: Vec<String>,
    pub audience_claims: Vec<String>,
    /// Claims that must each hold one of their values.
    pub required: Vec<(String, Vec<String>)>,
    /// Together they name the user. Never empty.
    pub user_claims: Vec<String>,
    pub tier_claim: Option<String>,
    /// Seconds by which `exp` and `nbf` may be missed.
    pub leeway: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct User {
    pub name: String,
    /// The values of `tier_claim`, which need not be names of tiers.
    pub tiers: Vec<String>,
    /// The Unix seconds in which the token is valid.
    pub valid: Range<u64>,
}

impl ClaimRules {
    /// The user that `claims` name. The signature must have been verified, since a rejection quotes claims in the log.
    pub(super) fn user(&self, claims: &Value) -> Result<User, Rejection> {
        require(claims, &["iss"], &self.issuers, Reason::WrongIssuer)?;
        require(claims, &self.audience_claims, &self.audiences, Reason::WrongAudience)?;
        for (name, accepted) in &self.required {
            require(claims, &[name], accepted, Reason::WrongClaim)?;
        }
        let from = time(claims, "nbf")?.map_or(0, |time| time.saturating_sub(self.leeway));
        let until = time(claims, "exp")?.map_or(u64::MAX, |time| time.saturating_add(self.leeway));
        let tiers = self.tier_claim.iter().flat_map(|path| items(claims, path)).filter_map(text).collect();
        Ok(User { name: self.name(claims)?, tiers, valid: from..until })
    }

    /// The user claims joined by `#`. A `#` is escaped in all but the last claim, so that no two users get one name.
    fn name(&self, claims: &Value) -> Result<String, Rejection> {
        let mut name = String::new();
        for (position, path) in self.user_claims.iter().enumerate() {
            let part = find(claims, path).and_then(text);
            let part = part.ok_or_else(|| Reason::NoUser.because(format!("no string or integer in {path}")))?;
            if position + 1 == self.user_claims.len() {
                name += &part;
            } else {
                name += &part.replace('%', "%25").replace('#', "%23");
                name.push('#');
            }
        }
        Ok(name)
    }
}

/// One of the claims at `paths` must hold one of the `accepted` values, if there are any.
fn require(claims: &Value, paths: &[impl AsRef<str>], accepted: &[String], or: Reason) -> Result<(), Rejection> {
    let paths = || paths.iter().map(AsRef::as_ref);
    if accepted.is_empty() || paths().any(|path| accepted.iter().any(|wanted| holds(claims, path, wanted))) {
        return Ok(());
    }
    let found =
        paths().map(|path| find(claims, path).map_or_else(|| format!("no {path}"), |it| format!("{path} is {it}")));
    Err(or.because(found.collect::<Vec<_>>().join(", ").chars().take(LONGEST_QUOTE).collect()))
}

fn time(claims: &Value, name: &str) -> Result<Option<u64>, Rejection> {
    let Some(value) = claims.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
    let seconds = value.as_f64().filter(|seconds| *seconds >= 0.0).map(|seconds| seconds.round() as u64);
    seconds.map(Some).ok_or_else(|| Reason::Malformed.because(format!("{name} is not a time")))
}

/// The claim at a dotted path. Names may hold dots themselves, as Auth0's `https://example.com/plan` does.
fn find<'a>(claims: &'a Value, path: &str) -> Option<&'a Value> {
    let inside = |(dot, _)| find(claims.get(&path[..dot])?, &path[dot + 1..]);
    claims.get(path).or_else(|| path.match_indices('.').find_map(inside))
}

/// The value of a claim, or each of them if it is a list.
fn items<'a>(claims: &'a Value, path: &str) -> &'a [Value] {
    match find(claims, path) {
        Some(Value::Array(items)) => items,
        other => other.map_or(&[], std::slice::from_ref),
    }
}

fn holds(claims: &Value, path: &str, wanted: &str) -> bool {
    items(claims, path).iter().any(|item| match item {
        // OAuth writes this list as words (RFC 8693, section 4.2).
        Value::String(words) if matches!(path, "scope" | "scp") => words.split(' ').any(|word| word == wanted),
        Value::Bool(switch) => wanted.parse() == Ok(*switch),
        _ => text(item).is_some_and(|text| text == wanted),
    })
}

/// A non-empty string or an integer. Floats are refused: they may have lost digits, which would merge users.
fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}
