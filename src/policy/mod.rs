//! Which counters a request touches: routes, client identity and tiers.

mod bucket;
mod client;
mod credentials;
mod forwarded;
mod identity;
mod login_attempts;
mod lookup;
mod membership;
mod networks;
mod path;
mod pattern;
mod proxy_mistakes;
mod router;
mod s3;
#[cfg(test)]
mod tests;
mod tiers;
mod trie;

use std::net::IpAddr;

use foldhash::HashMap;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method};

use crate::quota::Micros;
pub(crate) use bucket::{AppliedBucket, Bucket, Per};
use client::Origin;
pub(crate) use client::{Client, Name, NameKind};
pub(crate) use credentials::{Absent, Credentials, Location, LocationError, header_value};
pub(crate) use identity::{Identity, KeySource, Peer};
pub(crate) use login_attempts::{CallCounters, counts_calls};
pub(crate) use lookup::LookupError;
pub(crate) use networks::{Networks, parse_network};
pub(crate) use pattern::PathPattern;
use proxy_mistakes::ProxyMistake;
use router::Router;
pub(crate) use router::{Matched, Route, RouteError};
pub(crate) use tiers::{Member, Tier, Tiers};

/// The routes, buckets and tiers of one configuration.
pub(crate) struct Policy {
    buckets: Vec<Bucket>,
    router: Router,
    identity: Identity,
    tiers: Tiers,
    caps_objects: bool,
}

impl Policy {
    /// Routes and tiers name buckets by their position in `buckets`.
    pub(crate) fn new(mut buckets: Vec<Bucket>, routes: Vec<Route>, identity: Identity, mut tiers: Tiers) -> Self {
        for (index, bucket) in buckets.iter_mut().enumerate() {
            tiers.share_ceiling(index, &mut bucket.limits);
        }
        let in_tiers = tiers.all().iter().flat_map(|tier| tier.overrides.values().flatten());
        let caps_objects = buckets.iter().map(|it| &it.limits).chain(in_tiers).any(|it| it.max_object_size.is_some());
        Self { router: Router::new(routes, &buckets), buckets, identity, tiers, caps_objects }
    }

    /// Whether any bucket has a `max_object_size`, for any tier.
    pub(crate) fn caps_objects(&self) -> bool {
        self.caps_objects
    }

    /// Records when each rate took effect: `now`, or the earlier time if the `running` policy had the same rate.
    pub(crate) fn date_rates(&mut self, running: &Policy, now: Micros) {
        let positions: HashMap<_, _> = running.bucket_names().zip(0..).collect();
        for (index, Bucket { name, limits: usual, .. }) in self.buckets.iter_mut().enumerate() {
            let in_tiers = self.tiers.overrides_mut(index).map(|(tier, limits)| (running.tiers.called(tier), limits));
            for (tier, limits) in in_tiers.chain([(None, usual)]) {
                let old = positions.get(name.as_str());
                let old = old.and_then(|&old| running.tiers.limits(tier, old, &running.buckets[old].limits));
                let unchanged = old.filter(|old| old.rates() == limits.rates());
                limits.in_force_since = unchanged.map_or(now, |old| old.in_force_since);
            }
        }
    }

    /// Whether any bucket has a calendar that it did not have in the `running` policy.
    pub(crate) fn changes_calendars_of(&self, running: &Policy) -> bool {
        let mut with_calendar = self.buckets.iter().filter(|bucket| bucket.limits.calendar.is_some());
        with_calendar
            .any(|new| !running.bucket_called(&new.name).is_ok_and(|old| old.limits.calendar == new.limits.calendar))
    }

    /// The first route that matches. `host` may carry a port; `raw_path` is as it was sent.
    pub(crate) fn route<'a>(
        &'a self,
        method: &Method,
        host: Option<&str>,
        raw_path: &str,
    ) -> Result<Matched<'a>, RouteError> {
        self.router.route(method, host, raw_path)
    }

    /// The methods that routes for this host and path name, in alphabetical order.
    pub(crate) fn methods_at(&self, host: Option<&str>, raw_path: &str) -> impl Iterator<Item = &Method> {
        self.router.methods_at(host, raw_path)
    }

    /// What can be known from the socket alone. Meant to be called once per connection.
    pub(crate) fn peer(&self, address: IpAddr) -> Peer {
        self.identity.peer(address)
    }

    /// Whether a connection from `address` must begin with a PROXY header.
    pub(crate) fn expects_proxy_header(&self, address: IpAddr) -> bool {
        self.identity.expects_proxy_header(address)
    }

    /// The header in which trusted proxies report a client's address.
    pub(crate) fn ip_header(&self) -> &HeaderName {
        &self.identity.ip_header
    }

    /// Whether clients are named by something that only S3 storage can verify.
    pub(crate) fn reads_access_keys(&self) -> bool {
        self.identity.reads_access_keys()
    }

    /// Who sent a request, by its address alone. `peer` may date from before a reload.
    pub(crate) fn client_at(&self, peer: &Peer, headers: &HeaderMap) -> Client {
        self.identity.client_at(peer, headers, &self.tiers)
    }

    /// Takes note of how `peer` reports addresses, and returns each kind of mistake once. `is_first` says that
    /// `head` is the first of its connection.
    pub(crate) fn find_proxy_mistake(&self, peer: &Peer, head: &Parts, is_first: bool) -> Option<ProxyMistake> {
        self.identity.find_mistake(peer, head, is_first)
    }

    /// Where to look for a better name than the address, in order.
    pub(crate) fn key_sources(&self) -> &[KeySource] {
        &self.identity.sources
    }

    /// A verified `user`, in the first of `tiers` that is the name of one.
    pub(crate) fn login_name<'t>(&self, kind: NameKind, user: &[u8], mut tiers: impl Iterator<Item = &'t str>) -> Name {
        Name::new(kind, user, tiers.find_map(|name| self.tiers.called(name)))
    }

    /// Gives its `name` to a client from [`Policy::client_at`].
    pub(crate) fn rename(&self, client: &mut Client, name: &Name) {
        client.origin = Origin::NamedAt(std::mem::replace(&mut client.id, name.id.clone()));
        client.kind = Some(name.kind);
        client.tier = self.tiers.of_name(&name.id).or(name.claimed_tier).or(client.address_tier);
        // The block on an address must not follow a user elsewhere.
        client.brought_tier = name.claimed_tier.or(client.brought_tier.filter(|&tier| !self.tiers.all()[tier].blocked));
    }

    /// The route's buckets in order, then the global ones, less those the client is exempt from.
    pub(crate) fn counters(&self, route: &Matched<'_>, client: &Client) -> impl Iterator<Item = AppliedBucket> {
        route.buckets().filter_map(move |(bucket, values)| self.apply(bucket, client, values))
    }

    /// The body of `GET /rate_limits`.
    pub(crate) fn published(&self, now: Micros) -> serde_json::Value {
        let mut root = serde_json::json!({});
        for bucket in &self.buckets {
            if let Some(place) = bucket.visible_at() {
                *place.iter().fold(&mut root, |node, name| &mut node[name]) =
                    serde_json::json!(bucket.limits.published(now));
            }
        }
        root
    }

    pub(crate) fn bucket_names(&self) -> impl Iterator<Item = &str> {
        self.buckets.iter().map(|bucket| bucket.name.as_str())
    }

    pub(crate) fn bucket_called(&self, name: &str) -> Result<&Bucket, LookupError> {
        self.buckets.iter().find(|bucket| bucket.name == name).ok_or(LookupError::UnknownBucket)
    }

    pub(crate) fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    pub(crate) fn routes(&self) -> impl Iterator<Item = &Route> {
        self.router.routes()
    }

    /// What names a client, in the order it is tried.
    pub(crate) fn client_keys(&self) -> Vec<String> {
        self.identity.keys()
    }

    pub(crate) fn tiers(&self) -> &[Tier] {
        self.tiers.all()
    }

    /// The earlier route that keeps every request from the route at `index`, if there is one.
    pub(crate) fn shadowed_by(&self, index: usize) -> Option<usize> {
        self.router.shadowed_by(index)
    }

    /// The counter of a bucket for `client`; `None` if its tier is exempt.
    fn apply<'v>(&self, index: usize, client: &Client, values: impl Iterator<Item = &'v str>) -> Option<AppliedBucket> {
        let bucket = &self.buckets[index];
        // Anyone can write a listed access key, so it must not lift the limits that stand behind it.
        let tier = if client.has_access_key() && !bucket.per.client { client.address_tier } else { client.tier };
        let limits = self.tiers.limits(tier, index, &bucket.limits)?;
        Some(bucket.counter(*limits, client, values))
    }
}
