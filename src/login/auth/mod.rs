//! Users named by the app, which is asked as nginx's `auth_request` asks it.

mod answer;
mod cache;
mod question;
mod turns;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout, timeout_at};

use super::Login;
use super::rejection::{Reason, Rejection};
use crate::net::ThrottleByKey;
use crate::policy::{Credentials, Policy};
use crate::storage::http::{HttpUrl, UrlClient};
use crate::telemetry::{LoginEvent, Telemetry};
use cache::{AnswerCache, Key};
pub(crate) use question::Requested;
use turns::{Turn, Turns};

/// The most concurrent calls per worker. Each takes a connection; further calls wait.
const MOST_CALLS: usize = 256;
/// A response's body is read only so that its connection can be reused. For a longer one it is closed instead.
const LARGEST_BODY: usize = 64 * 1024;

pub(crate) struct AuthSettings {
    pub url: HttpUrl,
    pub user_header: HeaderName,
    pub tier_header: HeaderName,
    /// How long an answer is remembered. `None` asks for every request.
    pub cache: Option<Duration>,
    pub timeout: Duration,
}

/// Counts an address's failed calls: those in which the app has named no user.
pub(crate) trait FailureLimit: 'static {
    /// How many more calls may fail.
    async fn allowance(&self) -> u64;

    async fn record_failure(&self);
}

pub(super) struct Shared {
    settings: Arc<AuthSettings>,
    policy: Arc<Policy>,
    telemetry: Arc<Telemetry>,
    cache: Option<AnswerCache>,
    turns: Turns,
    warnings: ThrottleByKey,
}

impl Shared {
    pub(super) fn new(settings: Arc<AuthSettings>, policy: Arc<Policy>, telemetry: Arc<Telemetry>) -> Arc<Self> {
        let cache = settings.cache.map(AnswerCache::new);
        Arc::new(Self {
            settings,
            policy,
            telemetry,
            cache,
            turns: Turns::default(),
            warnings: ThrottleByKey::default(),
        })
    }
}

/// One worker's connections to the app.
pub(crate) struct AuthClient {
    shared: Arc<Shared>,
    client: UrlClient,
    permits: Arc<Semaphore>,
}

/// The question about one request.
pub(crate) struct AuthCall<'a> {
    client: &'a Rc<AuthClient>,
    headers: HeaderMap,
    cache: Option<(&'a AnswerCache, Key)>,
    /// What to tell the client if the app does not know it.
    if_refused: Reason,
}

impl AuthClient {
    pub(super) fn new(shared: Arc<Shared>) -> Rc<Self> {
        let client = UrlClient::new(&shared.settings.url, shared.settings.timeout);
        Rc::new(Self { shared, client, permits: Arc::new(Semaphore::new(MOST_CALLS)) })
    }

    /// `None` if the request is itself one of our calls, since asking about that would never end.
    pub(crate) fn call(self: &Rc<Self>, request: Credentials<'_>, requested: &Requested<'_>) -> Option<AuthCall<'_>> {
        if UrlClient::has_sent(&request.head.headers) {
            if self.shared.warnings.allows("loop") {
                tracing::warn!("a request has the User-Agent of our own calls; does auth.url lead back to bytegate?");
            }
            return None;
        }
        let (mut headers, withheld) = question::credentials(request);
        let if_refused = match (withheld, headers.is_empty()) {
            (true, _) => Reason::CrossOrigin,
            (false, true) => Reason::Missing,
            (false, false) => Reason::AuthRefused,
        };
        let cache = self.shared.cache.as_ref().map(|cache| (cache, Key::of(&headers)));
        // A cached answer serves other requests too, so the app is told of this request only without a cache.
        if cache.is_none() {
            question::describe(request, requested, &mut headers);
        }
        Some(AuthCall { client: self, headers, cache, if_refused })
    }

    /// Waits until both the address and this worker have room for another call.
    async fn wait_for_room(
        &self,
        address: &str,
        limit: Option<&impl FailureLimit>,
    ) -> Result<(Option<Turn>, OwnedSemaphorePermit), Reason> {
        let turn = match limit {
            Some(limit) => Some(
                self.shared
                    .turns
                    .take(address, async || limit.allowance().await)
                    .await
                    .ok_or(Reason::TooManyFailures)?,
            ),
            None => None,
        };
        Ok((turn, self.permits.clone().acquire_owned().await.map_err(|_| Reason::AuthUnavailable)?))
    }

    async fn send(&self, headers: HeaderMap, permit: OwnedSemaphorePermit) -> Login {
        let Shared { settings, policy, telemetry, warnings, .. } = &*self.shared;
        let (result, login) = match self.client.get(headers).await.map(http::Response::into_parts) {
            Ok((head, body)) => {
                if body.remaining() != Some(0) {
                    let discard = timeout(settings.timeout, body.read_to_end(LARGEST_BODY));
                    spawn_local(async move { drop((discard.await, permit)) });
                }
                answer::interpret(&head, settings, policy)
            }
            Err(error) => (error.label(), Err(Reason::AuthUnavailable.because(error.to_string()))),
        };
        telemetry.count_call(LoginEvent::AuthCall, result);
        if let Err(Rejection { detail: Some(detail), .. }) = &login
            && warnings.allows(result)
        {
            tracing::warn!("auth {}: {detail}", settings.url);
        }
        login
    }
}

impl AuthCall<'_> {
    pub(crate) fn has_credentials(&self) -> bool {
        self.if_refused != Reason::Missing
    }

    /// `limit` is asked for only if the answer is not in the cache.
    pub(crate) async fn ask<L: FailureLimit>(self, address: &str, limit: impl Fn() -> Option<L>) -> Login {
        let if_refused = self.if_refused;
        self.share_or_send(address, limit).await.map_err(|rejection| match rejection.reason {
            // We have withheld the credentials, so the app's own status and challenge would mislead.
            Reason::AuthRefused | Reason::Forbidden if if_refused == Reason::CrossOrigin => if_refused.into(),
            Reason::AuthRefused => Rejection { reason: if_refused, ..rejection },
            _ => rejection,
        })
    }

    async fn share_or_send<L: FailureLimit>(self, address: &str, limit: impl Fn() -> Option<L>) -> Login {
        let deadline = Instant::now() + self.client.shared.settings.timeout;
        let (limit, (turn, permit), claim) = loop {
            if let Some((cache, key)) = self.cache
                && let Some(login) = cache.get(key).await
            {
                return login;
            }
            let limit = limit();
            let room = timeout_at(deadline, self.client.wait_for_room(address, limit.as_ref())).await;
            let room = room.map_err(|_| Reason::AuthUnavailable)??;
            match self.cache.map(|(cache, key)| cache.claim(key)) {
                // Another request has asked meanwhile.
                Some(None) => {}
                claim => break (limit, room, claim.flatten()),
            }
        };
        // A task of its own, so that a client that leaves neither fails those who share its call nor
        // escapes the count.
        let (client, headers) = (self.client.clone(), self.headers);
        let call = spawn_local(async move {
            let login = client.send(headers, permit).await;
            let was_refused = login.as_ref().is_err_and(|rejection| rejection.reason != Reason::AuthUnavailable);
            if let Some(limit) = limit.filter(|_| was_refused) {
                limit.record_failure().await;
            }
            claim.into_iter().for_each(|claim| claim.publish(login.clone()));
            drop(turn);
            login
        });
        call.await.unwrap_or_else(|_| Err(Reason::AuthUnavailable.into()))
    }
}
