//! A key never serves another family's algorithm, and a user's name gives back the claims that it was made of.

#[path = "../../../src/login/jwt/claims.rs"]
mod claims;
#[path = "../../../src/login/jwt/keys.rs"]
mod keys;

use claims::ClaimRules;
use keys::JwtKey;
use serde_json::{Value, json};

use crate::login::rejection::Reason;

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    assert!(JwtKey::from_secret(&text).is_err() || JwtKey::from_pem(&text).is_err(), "a public key is a secret");
    for set in [text.to_string(), format!(r#"{{"keys":[{{{text}"":0}}]}}"#)] {
        let Ok(keys) = JwtKey::from_key_set(set.as_bytes()) else { continue };
        assert!(!keys.is_empty());
        for key in keys {
            let algorithms = &key.validation.algorithms;
            assert!(!algorithms.is_empty() && algorithms.iter().all(|it| it.family() == key.key.family()));
            assert!(key.id.as_ref().is_none_or(|id| id.len() < set.len()));
            assert!(!key.is_secret() || set.contains("oct") || set.contains('\\'));
        }
    }
    for claims in [text.to_string(), format!(r#"{{"org":{{"id":1}},{text}"sub":"a"}}"#)] {
        if let Ok(claims) = serde_json::from_str(&claims) {
            check_claims(&claims);
        }
    }

    let (org, sub) = text.split_once(',').unwrap_or((&text, "a"));
    match rules().user(&json!({"org": {"id": org}, "sub": sub})) {
        Ok(user) => {
            let (first, last) = user.name.split_once('#').unwrap();
            assert_eq!((&*percent_encoding::percent_decode_str(first).decode_utf8_lossy(), last), (org, sub));
        }
        Err(rejection) => assert!(rejection.reason == Reason::NoUser && (org.is_empty() || sub.is_empty())),
    }
}

fn rules() -> ClaimRules {
    ClaimRules {
        issuers: Vec::new(),
        audiences: Vec::new(),
        audience_claims: vec!["aud".into(), "azp".into()],
        required: Vec::new(),
        user_claims: vec!["org.id".into(), "sub".into()],
        tier_claim: Some("org.a.plan".into()),
        leeway: 60,
    }
}

/// Further rules only ever refuse, and what they log is short.
fn check_claims(claims: &Value) {
    let lenient = rules().user(claims);
    if let Ok(user) = &lenient {
        assert!(user.tiers.iter().all(|tier| !tier.is_empty()));
        assert!(claims["exp"].is_null() || claims["exp"].is_number());
    }
    for (claim, strict) in [
        ("iss", ClaimRules { issuers: vec!["a".into()], ..rules() }),
        ("aud", ClaimRules { audiences: vec!["a".into()], audience_claims: vec!["aud".into()], ..rules() }),
        ("scope", ClaimRules { required: vec![("scope".into(), vec!["a".into(), "true".into()])], ..rules() }),
    ] {
        match strict.user(claims) {
            Err(rejection) => assert!(rejection.detail.chars().count() <= 200),
            user => assert!(user == lenient && !claims[claim].is_null()),
        }
    }
}
