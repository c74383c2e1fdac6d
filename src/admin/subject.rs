//! Whom a call is about: the client that it names, in its tier, and that client's counters.

use compact_str::CompactString;
use serde::Serialize;

use super::Admin;
use super::answer::ApiError;
use super::fields::Fields;
use crate::policy::{Client, Policy};
use crate::quota::Counter;

pub(super) struct Subject<'a> {
    pub client: Client,
    pub tier: TierStatus<'a>,
    /// Those that `bucket` and `params` name.
    pub counters: Vec<Counter>,
}

#[derive(Serialize)]
pub(super) struct TierStatus<'a> {
    tier: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tier_from: Option<TierSource>,
    /// Milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    tier_expires_in: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub blocked: bool,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum TierSource {
    Api,
    File,
    LastSeen,
}

impl Admin {
    pub(super) async fn subject<'a>(&self, policy: &'a Policy, fields: &Fields) -> Result<Subject<'a>, ApiError> {
        let (mut client, params) = (policy.named_client(fields.text("client")?)?, fields.params()?);
        let address = policy.address_in(&client, &params)?;
        let last_seen = self.last_seen(policy, &client).await;
        let tier = self.place_in_tier(policy, &mut client, last_seen, address);
        let applied = policy.lookup(&client, fields.optional_text("bucket")?, &params)?;
        Ok(Subject { client, tier, counters: applied.into_iter().map(|applied| applied.counter).collect() })
    }

    /// Asks Redis only where the answer can matter.
    pub(super) async fn last_seen(&self, policy: &Policy, client: &Client) -> Option<CompactString> {
        let matters = client.is_logged_in() && !policy.tiers().is_empty() && policy.tier_of(client).is_none();
        if matters { self.ledger.last_seen(&client.id).await } else { None }
    }

    /// Without asking Redis. `None` for an id that the present configuration cannot have.
    pub(super) fn tier_as_known_here<'a>(&self, policy: &'a Policy, id: &str) -> Option<TierStatus<'a>> {
        let mut client = policy.named_client(id).ok()?;
        Some(self.place_in_tier(policy, &mut client, self.ledger.last_seen_here(id), None))
    }

    /// Finds the client's tier in the same order as for a request: the API, the file, the login, the address.
    pub(super) fn place_in_tier<'a>(
        &self,
        policy: &'a Policy,
        client: &mut Client,
        last_seen: Option<CompactString>,
        address: Option<Client>,
    ) -> TierStatus<'a> {
        let mut source = policy.tier_of(client).map(|_| TierSource::File);
        last_seen.iter().for_each(|tier| policy.recall(client, tier));
        source = source.or(policy.tier_of(client).map(|_| TierSource::LastSeen));
        if let Some(mut address) = address {
            source = source.or(self.place_in_tier(policy, &mut address, None, None).tier_from);
            client.locate(address);
        }
        let assignment = self.ledger.assignment(&client.id).filter(|it| policy.assign(client, &it.tier));
        TierStatus {
            tier: policy.tier_of(client).map(|tier| tier.name.as_str()),
            tier_from: assignment.as_ref().map(|_| TierSource::Api).or(source),
            tier_expires_in: assignment.and_then(|it| self.ledger.time_left(&it)).map(|time| time.div_ceil(1000)),
            blocked: policy.is_blocked(client),
        }
    }
}
