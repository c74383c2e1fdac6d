//! Who pays for a WebSocket's frames. The client keeps the name from its handshake, but each frame is charged by the
//! current configuration and tier, since both can change while a WebSocket is open.

use std::net::IpAddr;
use std::rc::Rc;

use compact_str::CompactString;
use http::{HeaderMap, Method};

use crate::policy::Client;
use crate::proxy::account::Account;
use crate::proxy::context::ProxyContext;
use crate::proxy::state::{ClientConnection, RouteTimeouts};
use crate::proxy::tiers;
use crate::reply::Closing;

/// What is kept of a handshake.
pub(in crate::proxy) struct Session {
    host: Option<CompactString>,
    path: CompactString,
    address: IpAddr,
    /// `None` if the client is identified by its address.
    name: Option<CompactString>,
    /// The tier that its login has claimed.
    claimed_tier: Option<CompactString>,
    pub(super) timeouts: RouteTimeouts,
}

impl Session {
    pub(in crate::proxy) fn new(
        context: &ProxyContext,
        connection: &ClientConnection,
        (host, path): (Option<&str>, &str),
        client: &Client,
        timeouts: RouteTimeouts,
    ) -> Self {
        let policy = &context.settings().policy;
        let address = client.forwarded.unwrap_or(connection.address());
        let by_address = client_at(context, address);
        let claimed_tier = policy.brought_tier(client).filter(|&tier| policy.brought_tier(&by_address) != Some(tier));
        Self {
            host: host.map(Into::into),
            path: path.into(),
            address,
            name: client.is_named().then(|| client.id.clone()),
            claimed_tier: claimed_tier.map(Into::into),
            timeouts,
        }
    }

    /// An account for one frame.
    pub(super) fn open_account(&self, context: &Rc<ProxyContext>) -> Result<Account, Closing> {
        let settings = context.settings();
        let route = settings.policy.route(&Method::GET, self.host.as_deref(), &self.path).ok();
        let client = self.client(context);
        let (route, client) = route
            .zip(client)
            .filter(|(route, _)| settings.routes[route.index].websocket)
            .filter(|(route, client)| client.is_logged_in() || !route.requires_login())
            .ok_or_else(Closing::route_changed)?;
        let mut account = Account::new(context.services.clone());
        account.open(settings.policy.counters(&route, &client), &client.id, None);
        if settings.policy.is_blocked(&client) {
            tiers::enforce(context, &client, &route, &mut account)?;
        }
        Ok(account)
    }

    fn client(&self, context: &ProxyContext) -> Option<Client> {
        let policy = &context.settings().policy;
        let by_address = client_at(context, self.address);
        let Some(name) = &self.name else { return Some(by_address) };
        let mut client = policy.named_client(name).ok()?;
        self.claimed_tier.iter().for_each(|tier| policy.recall(&mut client, tier));
        client.locate(by_address);
        tiers::apply_assignment(context, &mut client);
        Some(client)
    }
}

fn client_at(context: &ProxyContext, address: IpAddr) -> Client {
    let policy = &context.settings().policy;
    let mut client = policy.client_at(&policy.peer(address), &HeaderMap::new());
    tiers::apply_assignment(context, &mut client);
    client
}
