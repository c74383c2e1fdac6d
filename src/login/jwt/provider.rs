//! An identity provider's keys, and when they are fetched again.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use tokio::runtime::Builder;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};

use super::fetch::{FETCH_TIMEOUT, FetchError, Fetched, fetch};
use super::key_set::KeySet;
use crate::net::spawn_runtime;
use crate::storage::http::{HttpUrl, UrlClient};
use crate::telemetry::{LoginEvent, Telemetry};

/// Anyone can make up a `kid`, so tokens cause at most one fetch in this time.
const DEMAND_INTERVAL: Duration = Duration::from_secs(10);
/// How often keys are fetched, and so how long a withdrawn key can stay trusted. A shorter `max-age` shortens it.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
/// The waits after a failure. Without any keys, they double from the first up to `DEMAND_INTERVAL`.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(30);

/// The workers' handle to the keys. Fetching goes on until this is dropped.
pub(super) struct Provider {
    pub url: HttpUrl,
    shared: Arc<Shared>,
    demands: mpsc::Sender<()>,
}

struct Shared {
    /// The last good set; empty until there is one.
    keys: ArcSwap<KeySet>,
    state: watch::Sender<State>,
}

#[derive(Clone, Copy)]
struct State {
    /// A fetch is in progress, or has been asked for.
    fetching: bool,
    /// The last completed fetch failed.
    failed: bool,
    /// When a token last caused a fetch.
    demanded_at: Option<Instant>,
}

impl Provider {
    /// Fetches on a thread of its own, so that neither a name look-up nor a large answer holds up a connection.
    pub(super) fn start(url: HttpUrl, telemetry: &Arc<Telemetry>) -> io::Result<Self> {
        let (provider, fetcher) = Self::new(url.clone(), telemetry.clone());
        let mut builder = Builder::new_current_thread();
        builder.max_blocking_threads(2);
        spawn_runtime("jwks".into(), builder, move |runtime| {
            let client = UrlClient::new(&url, FETCH_TIMEOUT);
            runtime.block_on(fetcher.run(async || fetch(&client).await));
            runtime.shutdown_background();
        })?;
        Ok(provider)
    }

    pub(super) fn new(url: HttpUrl, telemetry: Arc<Telemetry>) -> (Self, Fetcher) {
        let state = watch::Sender::new(State { fetching: true, failed: false, demanded_at: None });
        let shared = Arc::new(Shared { keys: ArcSwap::from_pointee(KeySet::new(Vec::new())), state });
        let (demands, inbox) = mpsc::channel(1);
        let fetcher = Fetcher { url: url.to_string(), shared: shared.clone(), inbox, telemetry, document: None };
        (Self { url, shared, demands }, fetcher)
    }

    pub(super) fn keys(&self) -> Guard<Arc<KeySet>> {
        self.shared.keys.load()
    }

    /// Whether the keys may be out of date because the provider cannot be reached.
    pub(super) fn has_failed(&self) -> bool {
        self.shared.state.borrow().failed
    }

    pub(super) fn refresh(&self) {
        // If the channel is full, a fetch is about to begin.
        let _ = self.demands.try_send(());
    }

    /// Waits for a set that might be `sufficient`, if a fetch is in progress or allowed.
    pub(super) async fn look_for(&self, sufficient: impl Fn(&KeySet) -> bool) {
        let mut state = self.shared.state.subscribe();
        if state.borrow().fetching {
            // That fetch may have begun before the key was published, so another can follow.
            let failed = state.wait_for(|state| !state.fetching).await.map_or(true, |state| state.failed);
            if failed || sufficient(&self.keys()) {
                return;
            }
        }
        self.shared.state.send_if_modified(|state| {
            let allowed = !state.fetching && state.demanded_at.is_none_or(|at| at.elapsed() >= DEMAND_INTERVAL);
            if allowed {
                *state = State { fetching: true, demanded_at: Some(Instant::now()), ..*state };
                self.refresh();
            }
            allowed
        });
        let _ = state.wait_for(|state| !state.fetching).await;
    }
}

/// The task that fetches the keys for a `Provider`.
pub(super) struct Fetcher {
    url: String,
    shared: Arc<Shared>,
    inbox: mpsc::Receiver<()>,
    telemetry: Arc<Telemetry>,
    /// What the present keys were read from.
    document: Option<Vec<u8>>,
}

impl Fetcher {
    pub(super) async fn run(mut self, fetch: impl AsyncFn() -> Result<Fetched, FetchError>) {
        let mut backoff = FIRST_RETRY;
        loop {
            let outcome = fetch().await;
            self.telemetry
                .count_call(LoginEvent::KeyFetch, outcome.as_ref().map_or_else(FetchError::label, Fetched::label));
            let failed = outcome.is_err();
            let wait = match outcome {
                Ok(fetched) => self.accept(fetched),
                Err(error) if self.document.is_some() => {
                    tracing::warn!("cannot fetch keys from {}: {error}; the last good ones stay", self.url);
                    RETRY
                }
                Err(error) => {
                    tracing::warn!("cannot fetch keys from {}: {error}; no token can be verified yet", self.url);
                    let next = (2 * backoff).min(DEMAND_INTERVAL);
                    std::mem::replace(&mut backoff, next)
                }
            };
            self.shared.state.send_modify(|state| *state = State { fetching: false, failed, ..*state });
            if timeout(wait, self.inbox.recv()).await == Ok(None) {
                return;
            }
            self.shared.state.send_modify(|state| state.fetching = true);
        }
    }

    /// Returns how long the keys are good for.
    fn accept(&mut self, Fetched { keys, document, max_age }: Fetched) -> Duration {
        let changed = self.document.as_ref() != Some(&document);
        if keys.is_empty() {
            tracing::warn!("the key set at {} is empty, so no token is valid", self.url);
        } else if self.document.is_none() || self.shared.state.borrow().failed {
            tracing::info!("fetched keys from {}: {} usable", self.url, keys.len());
        }
        if changed {
            self.shared.keys.store(Arc::new(KeySet::new(keys)));
            self.document = Some(document);
        }
        max_age.unwrap_or(REFRESH_INTERVAL).clamp(DEMAND_INTERVAL, REFRESH_INTERVAL)
    }
}
