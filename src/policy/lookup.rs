//! Counters found by name rather than by route, for the APIs.

use std::collections::BTreeMap;

use compact_str::CompactString;

use super::bucket::scope_value;
use super::client::{NameKind, Origin};
use super::tiers::MemberError;
use super::{AppliedBucket, Client, Member, Policy};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LookupError {
    #[error(transparent)]
    Client(#[from] MemberError),
    #[error("that network holds many clients; name one address")]
    ManyClients,
    #[error("no bucket has that name")]
    UnknownBucket,
    #[error("bucket {bucket} is counted per {{{param}}}; give {param} in params")]
    MissingParam { bucket: CompactString, param: String },
    #[error(r#"bucket {bucket} is counted per address; name the client "ip:ADDRESS" or give ip in params"#)]
    MissingAddress { bucket: CompactString },
    #[error("ip in params is not an IP address")]
    BadAddress,
}

impl Policy {
    /// The counters `GET /rate_limits/me` shows: those of visible buckets that need no route parameter.
    pub(crate) fn own_counters(&self, client: &Client) -> Vec<AppliedBucket> {
        let buckets = self.buckets.iter().enumerate();
        buckets
            .filter(|(_, bucket)| bucket.visible_at().is_some() && bucket.per.params.is_empty())
            .filter_map(|(index, _)| self.apply(index, client, std::iter::empty()))
            .collect()
    }

    /// The client written as in a tier, or as the access log shows it.
    pub(crate) fn named_client(&self, text: &str) -> Result<Client, LookupError> {
        match text.parse()? {
            Member::Name(id) => {
                let kind = NameKind::ALL.into_iter().find(|kind| id.starts_with(kind.label()));
                let tier = self.tiers.of_name(&id);
                Ok(Client {
                    id,
                    kind,
                    forwarded: None,
                    origin: Origin::Named,
                    tier,
                    address_tier: None,
                    brought_tier: None,
                })
            }
            Member::Network(network) => {
                let address = network.addr();
                if network.prefix_len() < self.identity.client_prefix(address) {
                    return Err(LookupError::ManyClients);
                }
                Ok(Client::at_address(self.identity.address_id(address), None, self.tiers.of_address(address)))
            }
        }
    }

    /// The address that `params` say a named `client` is at, under `ip`, as a client of its own.
    pub(crate) fn address_in(
        &self,
        client: &Client,
        params: &BTreeMap<String, String>,
    ) -> Result<Option<Client>, LookupError> {
        let Some(address) = params.get("ip").filter(|_| client.origin == Origin::Named) else { return Ok(None) };
        // A network is accepted too, since that is how a report names the clients of an IPv6 prefix.
        let address = address.parse().map_or_else(|_| address.clone(), |plain| self.peer(plain).address.to_string());
        self.named_client(&format!("ip:{address}")).map(Some).map_err(|_| LookupError::BadAddress)
    }

    /// A client's counter in one bucket, or in every bucket that the decoded route parameters in `params` are enough
    /// for, shared ones included.
    pub(crate) fn lookup(
        &self,
        client: &Client,
        bucket: Option<&str>,
        params: &BTreeMap<String, String>,
    ) -> Result<Vec<AppliedBucket>, LookupError> {
        let Some(name) = bucket else {
            let resolved = (0..self.buckets.len()).filter_map(|index| self.resolve(index, client, params).ok());
            return Ok(resolved.flatten().collect());
        };
        let index = self.bucket_names().position(|known| known == name).ok_or(LookupError::UnknownBucket)?;
        Ok(self.resolve(index, client, params)?.into_iter().collect())
    }

    fn resolve(
        &self,
        index: usize,
        client: &Client,
        params: &BTreeMap<String, String>,
    ) -> Result<Option<AppliedBucket>, LookupError> {
        let bucket = &self.buckets[index];
        if bucket.per.ip && client.origin == Origin::Named {
            return Err(LookupError::MissingAddress { bucket: bucket.name.clone() });
        }
        let value = |param: &String| match params.get(param).filter(|value| !value.is_empty()) {
            Some(value) => Ok(scope_value(value.as_bytes())),
            None => Err(LookupError::MissingParam { bucket: bucket.name.clone(), param: param.clone() }),
        };
        let values = bucket.per.params.iter().map(value).collect::<Result<Vec<_>, _>>()?;
        Ok(self.apply(index, client, values.iter().map(CompactString::as_str)))
    }
}
