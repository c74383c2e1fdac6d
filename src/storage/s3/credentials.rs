//! The keys to sign with: fixed ones, or ones that are renewed before they expire.

use std::sync::Arc;
use std::time::Duration;

use aws_credential_types::Credentials;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::sts::{Lease, StsError, WebIdentity};

const RENEWAL_MARGIN: Duration = Duration::from_secs(300);
/// The pauses after a failed renewal: while the old keys are still valid, and when there are none.
const PAUSE_WITH_KEYS: Duration = Duration::from_secs(10);
const PAUSE_WITHOUT_KEYS: Duration = Duration::from_secs(1);
/// STS gives at most 12 hours and MinIO a year.
const LONGEST_LEASE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, PartialEq)]
pub(crate) enum CredentialSource {
    Fixed(Credentials),
    WebIdentity(Box<WebIdentity>),
}

pub(super) struct Provider {
    source: CredentialSource,
    renewal: Arc<Renewal>,
}

impl Provider {
    pub(super) fn new(source: CredentialSource) -> Self {
        Self { source, renewal: Arc::default() }
    }

    pub(super) async fn keys(&self) -> Result<Credentials, Arc<StsError>> {
        match &self.source {
            CredentialSource::Fixed(keys) => Ok(keys.clone()),
            CredentialSource::WebIdentity(identity) => {
                let fetch = || {
                    let identity = identity.clone();
                    async move { identity.assume_role().await }
                };
                Box::pin(self.renewal.keys(fetch)).await
            }
        }
    }

    /// Storage says that `keys` have expired. Returns whether others can be had.
    pub(super) fn discard(&self, keys: &Credentials) -> bool {
        self.renewal.state.lock().current.take_if(|current| current.keys == *keys);
        matches!(self.source, CredentialSource::WebIdentity(_))
    }
}

#[derive(Default)]
struct Renewal {
    state: Mutex<State>,
    /// Held while keys are fetched, so that all workers share one call.
    turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    current: Option<Current>,
    failure: Option<(Arc<StsError>, Instant)>,
}

struct Current {
    keys: Credentials,
    renew_at: Instant,
    expires_at: Instant,
}

impl Renewal {
    /// A request waits for `fetch` only if there are no keys that still serve.
    async fn keys<F>(self: &Arc<Self>, fetch: impl Fn() -> F) -> Result<Credentials, Arc<StsError>>
    where
        F: Future<Output = Result<Lease, StsError>> + 'static,
    {
        let mut turn = self.turn.clone().try_lock_owned().ok();
        loop {
            let (known, is_due) = self.state.lock().at(Instant::now());
            if let Some(turn) = turn.take().filter(|_| is_due) {
                let (renewal, fetching) = (self.clone(), fetch());
                // A task of its own, so that it is not lost with the request that began it.
                tokio::task::spawn_local(async move {
                    let fetched = fetching.await;
                    renewal.state.lock().record(fetched, Instant::now());
                    drop(turn);
                });
            }
            match known {
                Some(result) => return result,
                None => turn = Some(self.turn.clone().lock_owned().await),
            }
        }
    }
}

impl State {
    /// What a request gets without waiting, and whether new keys are to be fetched.
    fn at(&self, now: Instant) -> (Option<Result<Credentials, Arc<StsError>>>, bool) {
        let failed_within = |pause| self.failure.as_ref().filter(|(_, at)| now < *at + pause);
        match (self.current.as_ref().filter(|current| now < current.expires_at), failed_within(PAUSE_WITHOUT_KEYS)) {
            (Some(current), _) => {
                (Some(Ok(current.keys.clone())), now >= current.renew_at && failed_within(PAUSE_WITH_KEYS).is_none())
            }
            (None, Some((error, _))) => (Some(Err(error.clone())), false),
            (None, None) => (None, true),
        }
    }

    fn record(&mut self, fetched: Result<Lease, StsError>, now: Instant) {
        match fetched {
            Ok(Lease { keys, lifetime }) => {
                // Never so short that keys could expire before those who wait for them have been woken.
                let lifetime = lifetime.clamp(PAUSE_WITHOUT_KEYS, LONGEST_LEASE);
                let renew_at = now + lifetime.saturating_sub(RENEWAL_MARGIN).max(lifetime / 2);
                *self = Self { current: Some(Current { keys, renew_at, expires_at: now + lifetime }), failure: None };
            }
            Err(error) => {
                // Without valid keys the request fails and is logged, so only the other case needs a warning.
                if self.current.as_ref().is_some_and(|current| now < current.expires_at) {
                    tracing::warn!("storage's keys will soon expire, and were not renewed: {error}");
                }
                self.failure = Some((Arc::new(error), now));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use tokio::task::LocalSet;
    use tokio::time::sleep;

    use super::*;
    use crate::storage::s3::fixed_keys;

    /// An STS that takes a second to answer. Its keys last an hour, and are named by the number of the call.
    #[derive(Default)]
    struct Fixture {
        renewal: Arc<Renewal>,
        calls: Rc<Cell<u32>>,
        is_down: Cell<bool>,
    }

    impl Fixture {
        async fn key(&self) -> Option<String> {
            let fetch = || {
                self.calls.update(|calls| calls + 1);
                let (call, is_down) = (self.calls.get(), self.is_down.get());
                async move {
                    sleep(Duration::from_secs(1)).await;
                    let keys = fixed_keys(&call.to_string(), "secret", None);
                    let lease = Lease { keys, lifetime: Duration::from_secs(3600) };
                    if is_down { Err(StsError::NoKeys("sts".into())) } else { Ok(lease) }
                }
            };
            self.renewal.keys(fetch).await.ok().map(|keys| keys.access_key_id().into())
        }

        async fn key_after(&self, seconds: u64) -> Option<String> {
            sleep(Duration::from_secs(seconds)).await;
            self.key().await
        }
    }

    #[tokio::test(start_paused = true)]
    async fn requests_share_one_call_and_do_not_wait_for_a_renewal() {
        let sts = Fixture::default();
        let test = async {
            assert_eq!(tokio::join!(sts.key(), sts.key()), (Some("1".into()), Some("1".into())));
            assert_eq!((sts.key_after(3299).await, sts.calls.get()), (Some("1".into()), 1));
            assert_eq!((sts.key_after(1).await, sts.key().await), (Some("1".into()), Some("1".into())));
            assert_eq!((sts.key_after(2).await, sts.calls.get()), (Some("2".into()), 2));
        };
        LocalSet::new().run_until(test).await;
    }

    #[tokio::test(start_paused = true)]
    async fn old_keys_serve_until_they_expire_while_sts_is_down() {
        let sts = Fixture::default();
        let test = async {
            sts.key().await;
            sts.is_down.set(true);
            assert_eq!(sts.key_after(3400).await.as_deref(), Some("1"));
            assert_eq!((sts.key_after(5).await, sts.calls.get()), (Some("1".into()), 2));
            assert_eq!((sts.key_after(200).await, sts.key().await, sts.calls.get()), (None, None, 3));
            sts.is_down.set(false);
            assert_eq!(sts.key_after(1).await.as_deref(), Some("4"));
        };
        LocalSet::new().run_until(test).await;
    }
}
