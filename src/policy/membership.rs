//! A client's tier, where the ledger knows more than the file and the request do.

use super::{Client, Policy, Tier};

impl Policy {
    pub(crate) fn tier_of(&self, client: &Client) -> Option<&Tier> {
        client.tier.map(|index| &self.tiers.all()[index])
    }

    pub(crate) fn tier_called(&self, name: &str) -> Option<&Tier> {
        self.tiers.called(name).map(|index| &self.tiers.all()[index])
    }

    /// Whether `client` is blocked. Anyone can claim an access key, so a key's tier does not lift a block on the
    /// address.
    pub(crate) fn is_blocked(&self, client: &Client) -> bool {
        let blocks = |tier: Option<usize>| tier.is_some_and(|index| self.tiers.all()[index].blocked);
        blocks(client.tier) || (client.has_access_key() && blocks(client.address_tier))
    }

    /// Puts `client` in the tier that the API has set for its id. Returns false if there is no such tier any more.
    pub(crate) fn assign(&self, client: &mut Client, tier: &str) -> bool {
        let Some(index) = self.tiers.called(tier) else { return false };
        client.tier = Some(index);
        if !client.is_named() {
            client.address_tier = Some(index);
        }
        true
    }

    /// Whether a login's tier can depend on more than its name. `claim` is true if logins can claim a tier.
    pub(crate) fn has_tiers_to_remember(&self, claim: bool) -> bool {
        self.identity.has_login() && !self.tiers.all().is_empty() && (claim || self.tiers.lists_networks())
    }

    /// The tier that a logged-in `client` would be in if neither the file nor the API named it.
    pub(crate) fn brought_tier(&self, client: &Client) -> Option<&str> {
        client.brought_tier.map(|index| self.tiers.all()[index].name.as_str())
    }

    /// Gives a client that an operator has named the tier it was last seen in, unless it has one.
    pub(crate) fn recall(&self, client: &mut Client, tier: &str) {
        client.tier = client.tier.or(self.tiers.called(tier));
    }
}
