//! Everything about the proxy that a configuration file decides.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use crate::login::LoginSettings;
use crate::policy::Policy;
use crate::reply::{Cors, Dialect};
use crate::storage::Target;

pub(crate) struct Settings {
    pub policy: Arc<Policy>,
    pub login: LoginSettings,
    /// Some source of a name looks at cookies, so it matters which page has made a request.
    pub reads_cookies: bool,
    /// A login can bring a tier that the admin API could not derive from its name, so the ledger has to remember it.
    pub remembers_tiers: bool,
    /// One for each route of the policy, in the same order.
    pub routes: Vec<RouteSettings>,
    /// For responses to requests that match no route.
    pub dialect: Dialect,
    pub cors: Option<Cors>,
    pub endpoints: Endpoints,
    pub upload_page: bool,
    pub timeouts: Timeouts,
    pub limits: ResourceLimits,
    pub zero_copy: bool,
}

impl Settings {
    /// The page must hide nothing that a `storage.url` has at `/`, and its form must reach the embedded store.
    pub(crate) fn shows_upload_page(&self, host: Option<&str>) -> bool {
        let is_embedded = |method, path| {
            let route = self.policy.route(method, host, path).ok()?;
            Some(!matches!(self.routes[route.index].storage, Target::Http(_)))
        };
        self.upload_page
            && is_embedded(&Method::GET, "/").unwrap_or(true)
            && is_embedded(&Method::POST, "/attachments").unwrap_or(false)
    }
}

pub(crate) struct RouteSettings {
    pub dialect: Dialect,
    pub storage: Target,
    pub timeouts: RouteTimeouts,
    pub websocket: bool,
}

/// Those of [`Timeouts`] that begin only once a request's route is known, so that a route can have its own.
#[derive(Clone, Copy)]
pub(crate) struct RouteTimeouts {
    pub body_idle: Duration,
    pub response: Duration,
    pub websocket_idle: Duration,
}

/// Paths the proxy answers itself; `None` switches one off.
pub(crate) struct Endpoints {
    pub rate_limits: Option<String>,
    pub me: Option<String>,
}

impl Default for Endpoints {
    fn default() -> Self {
        Self { rate_limits: Some("/rate_limits".into()), me: Some("/rate_limits/me".into()) }
    }
}

/// None of these is a deadline on a whole transfer. Each is at most ten years.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    /// For the TLS handshake and for each request head.
    pub header: Duration,
    /// Between two requests on a connection.
    pub idle: Duration,
    /// For a client to send or take the next bytes of a body.
    pub body_idle: Duration,
    /// For a connection to storage.
    pub connect: Duration,
    /// For storage to answer after it has taken the request body, and between the bytes of its response.
    pub response: Duration,
    /// For either end of a WebSocket to send a frame. Defaults to `body_idle` if that is configured.
    pub websocket_idle: Duration,
    pub linger: Duration,
    /// From the signal to stop until the drain begins.
    pub shutdown_delay: Duration,
    pub drain: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            header: Duration::from_secs(10),
            idle: Duration::from_secs(10),
            body_idle: Duration::from_secs(30),
            connect: Duration::from_secs(5),
            response: Duration::from_secs(60),
            websocket_idle: Duration::from_secs(300),
            linger: Duration::from_secs(30),
            shutdown_delay: Duration::ZERO,
            drain: Duration::from_secs(30),
        }
    }
}

/// The `[limits]` table: what keeps memory and descriptors bounded.
#[derive(Clone, Copy)]
pub(crate) struct ResourceLimits {
    pub head_size: usize,
    pub target_length: usize,
    pub trailer_size: usize,
    pub connections: usize,
    pub connections_per_client: usize,
    pub lingering_connections: usize,
    pub linger_size: u64,
    pub http2_streams: u32,
    /// Bytes per second; 0 is off.
    pub min_upload_rate: u64,
}

impl Default for ResourceLimits {
    fn default() -> Self {
        Self {
            head_size: 64 * 1024,
            target_length: 8192,
            trailer_size: 4096,
            connections: 50_000,
            connections_per_client: 10_000,
            lingering_connections: 1024,
            linger_size: 1_000_000_000,
            http2_streams: 128,
            min_upload_rate: 100,
        }
    }
}
