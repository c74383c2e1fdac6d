//! The app's answers by credentials, including those that are still awaited.

use std::convert::Infallible;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use http::HeaderMap;
use quick_cache::sync::Cache;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::login::Login;
use crate::login::rejection::Reason;

const MOST_ENTRIES: usize = 32_768;
/// The longest that a refusal is cached. Many apps keep the same cookie when a visitor logs in, so a refusal can go out
/// of date at any moment.
const LONGEST_REFUSAL: Duration = Duration::from_secs(5);

/// A digest of the credentials, which are themselves long and secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key([u8; 32]);

impl Key {
    pub(super) fn of(credentials: &HeaderMap) -> Self {
        let mut digest = Context::new(&SHA256);
        for (name, value) in credentials {
            // No value can hold a line feed, so different credentials never run together into the same text.
            [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"].into_iter().for_each(|part| digest.update(part));
        }
        let mut key = [0; 32];
        key.copy_from_slice(digest.finish().as_ref());
        Self(key)
    }
}

/// `None` while the app is being asked; then its answer, and until when that holds.
type Answer = Option<(Login, Instant)>;

/// When it is full, entries that were used once go first, so made-up cookies do not displace real sessions.
pub(super) struct AnswerCache {
    entries: Cache<Key, watch::Receiver<Answer>>,
    lifetime: Duration,
}

impl AnswerCache {
    pub(super) fn new(lifetime: Duration) -> Self {
        Self { entries: Cache::new(MOST_ENTRIES), lifetime }
    }

    /// An answer that is remembered, or that another request is getting. `None` if the app has to be asked.
    pub(super) async fn get(&self, key: Key) -> Option<Login> {
        let mut entry = self.entries.get(&key).filter(is_current)?;
        entry.wait_for(Option::is_some).await.ok()?.as_ref().map(|(login, _)| login.clone())
    }

    /// Claims the call for `key`, so that all workers wait for the caller's answer. `None` if `get` would now find one.
    pub(super) fn claim(&self, key: Key) -> Option<Claim> {
        let (publisher, own) = watch::channel(None);
        self.entries.remove_if(&key, |entry| !is_current(entry));
        let Ok(entry) = self.entries.get_or_insert_with(&key, || Ok::<_, Infallible>(own.clone()));
        entry.same_channel(&own).then(|| Claim { publisher, asked_at: Instant::now(), lifetime: self.lifetime })
    }
}

pub(super) struct Claim {
    publisher: watch::Sender<Answer>,
    /// An answer's age counts from here, so that a logout never takes longer than `lifetime` to show.
    asked_at: Instant,
    lifetime: Duration,
}

impl Claim {
    pub(super) fn publish(self, login: Login) {
        let lifetime = match &login {
            Ok(_) => self.lifetime,
            Err(rejection) if rejection.reason == Reason::AuthUnavailable => Duration::ZERO,
            Err(_) => self.lifetime.min(LONGEST_REFUSAL),
        };
        self.publisher.send_replace(Some((login, self.asked_at + lifetime)));
    }
}

fn is_current(entry: &watch::Receiver<Answer>) -> bool {
    // Checked before the answer is read, or an answer published in between would look abandoned.
    let awaited = entry.has_changed().is_ok();
    entry.borrow().as_ref().map_or(awaited, |(_, until)| Instant::now() < *until)
}

#[cfg(test)]
mod tests {
    use futures_util::future::{join, join_all};
    use tokio::time::sleep;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn key(fields: &[(&'static str, &str)]) -> Key {
        Key::of(&fields.iter().map(|&(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect())
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_shared_and_then_kept_for_as_long_as_its_kind_allows() {
        let toml = "routes = [{ path = '/*', buckets = [] }]";
        let policy = crate::Config::parse(toml, "".as_ref()).unwrap().proxy.policy;
        let user = policy.login_name(crate::policy::NameKind::Auth, b"ann", std::iter::empty());
        let refusal = |reason: Reason| Err(reason.into());
        for (answer, seconds) in
            [(Ok(user.into()), 60), (refusal(Reason::AuthRefused), 5), (refusal(Reason::AuthUnavailable), 0)]
        {
            let cache = AnswerCache::new(60 * SECOND);
            let asked_at = Instant::now();
            let claim = cache.claim(key(&[])).unwrap();
            assert!(cache.claim(key(&[])).is_none());
            let call = async {
                sleep(SECOND).await;
                claim.publish(answer.clone());
            };
            let (answers, ()) = join(join_all((0..5).map(|_| cache.get(key(&[])))), call).await;
            assert_eq!(answers, vec![Some(answer); 5]);
            while cache.get(key(&[])).await.is_some() {
                sleep(SECOND).await;
            }
            assert_eq!(asked_at.elapsed().as_secs(), seconds.max(1));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_claim_that_is_dropped_frees_those_who_wait() {
        let cache = AnswerCache::new(SECOND);
        let claim = cache.claim(key(&[]));
        assert_eq!(join(cache.get(key(&[])), async { drop(claim) }).await.0, None);
        assert!(cache.claim(key(&[])).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn made_up_credentials_neither_grow_the_cache_nor_displace_those_in_use() {
        let cache = AnswerCache::new(SECOND);
        let refuse = |key| cache.claim(key).unwrap().publish(Err(Reason::AuthRefused.into()));
        refuse(key(&[]));
        assert!(cache.get(key(&[])).await.is_some());
        (0..2 * MOST_ENTRIES).for_each(|number| refuse(key(&[("cookie", &number.to_string())])));
        assert!(cache.entries.len() <= MOST_ENTRIES && cache.get(key(&[])).await.is_some());
    }

    #[test]
    fn credentials_that_only_read_alike_have_other_keys() {
        let keys = [
            key(&[("authorization", "a"), ("cookie", "b")]),
            key(&[("authorization", "acookie:b")]),
            key(&[("authorization", "a"), ("authorization", "b")]),
            key(&[("cookie", "a"), ("cookie", "b")]),
        ];
        assert_eq!(std::collections::HashSet::from(keys).len(), 4);
    }
}
