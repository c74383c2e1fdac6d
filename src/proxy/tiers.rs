//! Applies the tiers that the admin API has set, refuses blocked clients, and has the ledger remember logins' tiers.

use http::{HeaderMap, StatusCode};

use super::account::Account;
use super::context::ProxyContext;
use super::state::ClientConnection;
use crate::policy::{Client, Matched};
use crate::reply::{ClientFault, Refusal};

/// Who sent a request, by its address alone.
pub(super) fn client_at(context: &ProxyContext, connection: &ClientConnection, headers: &HeaderMap) -> Client {
    let mut client = context.settings().policy.client_at(&connection.peer(&context.snapshot), headers);
    apply_assignment(context, &mut client);
    client
}

/// Puts `client` in the tier that the API has set for its id, if it has.
pub(super) fn apply_assignment(context: &ProxyContext, client: &mut Client) {
    if let Some(assignment) = context.services.ledger.assignment(&client.id) {
        context.settings().policy.assign(client, &assignment.tier);
    }
}

/// Refuses a blocked client, and has the ledger remember a login's tier. `account` must be open.
pub(super) fn enforce(
    context: &ProxyContext,
    client: &Client,
    route: &Matched<'_>,
    account: &mut Account,
) -> Result<(), Refusal> {
    let settings = context.settings();
    if settings.policy.is_blocked(client) {
        remember(context, client);
        context.services.recorder.blocked(&client.id);
        return Err(Refusal::failed(ClientFault::Blocked, StatusCode::FORBIDDEN, "This client is blocked"));
    }
    if settings.remembers_tiers && client.is_logged_in() && !route.is_free() {
        account.note_tier(settings.policy.brought_tier(client));
    }
    Ok(())
}

/// Sends a login's tier to the ledger in a call of its own, for a request that makes no charge to carry it.
pub(super) fn remember(context: &ProxyContext, client: &Client) {
    let (settings, ledger) = (context.settings(), &context.services.ledger);
    if settings.remembers_tiers
        && client.is_logged_in()
        && let Some(note) = ledger.note_tier(&client.id, settings.policy.brought_tier(client))
    {
        ledger.send_note(note);
    }
}
