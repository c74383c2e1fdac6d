//! The counters that limit how many logins an address can try.
//!
//! Failed calls to the app have counters of their own, with the same limits as requests. A call comes before the user's
//! tier is known, and a counter that all tiers share must not be written under the wrong tier's limits.

use super::{AppliedBucket, Client, KeySource, Matched, Per, Policy};
use crate::quota::Counter;

/// Added to a counter's scope, in which `@` is otherwise followed by an address.
const CALLS_FOR_ROUTES: &str = "@auth";
const FREE_CALLS: &str = "@auth-free";

/// The counters that must have room before the app is called for an address.
#[derive(Default)]
pub(crate) struct CallCounters {
    /// Request quotas that would refuse the request whoever it is from.
    pub requests: Vec<AppliedBucket>,
    /// The counters of failed calls: those in which the app has named no user.
    pub failures: Vec<AppliedBucket>,
}

impl Policy {
    /// The route's request quotas by address, which pay for a refused login.
    pub(crate) fn refusal_counters(&self, route: &Matched<'_>, client: &Client) -> Vec<AppliedBucket> {
        route.buckets().filter_map(|(index, values)| self.request_quota(index, client, values)).collect()
    }

    pub(crate) fn call_counters(&self, route: &Matched<'_>, client: &Client) -> CallCounters {
        let mut counters = CallCounters::default();
        for (index, values) in route.buckets() {
            let Some(applied) = self.request_quota(index, client, values).filter(is_enforced) else { continue };
            if !self.tiers.all().iter().any(|tier| tier.overrides.contains_key(&index)) {
                counters.requests.push(applied.clone());
            }
            counters.failures.push(apart(applied, CALLS_FOR_ROUTES));
        }
        counters
    }

    /// For a request that has no buckets. Uses the buckets of the routes that require a login, or all if no route does.
    pub(crate) fn free_call_counters(&self, client: &Client) -> CallCounters {
        let login_routes = || self.routes().filter(|route| route.require_login);
        let guards_login = |index: &usize| login_routes().any(|route| route.buckets.contains(index));
        let any_bucket = login_routes().next().is_none();
        let quotas =
            (0..self.buckets.len()).filter(|&index| self.buckets[index].per.params.is_empty()).filter_map(|index| {
                self.request_quota(index, client, std::iter::empty()).filter(|_| any_bucket || guards_login(&index))
            });
        let failures = quotas.filter(is_enforced).map(|applied| apart(applied, FREE_CALLS)).collect();
        CallCounters { requests: Vec::new(), failures }
    }

    /// The counters of failed calls that are to be cleared along with `counters`.
    pub(crate) fn call_counters_beside(&self, counters: &[Counter]) -> Vec<Counter> {
        let asks_app = self.key_sources().contains(&KeySource::Auth);
        let of_addresses = counters.iter().filter(|counter| asks_app && counter.key.owner.starts_with("ip:"));
        let beside = |mut counter: Counter, suffix| {
            counter.key.scope.push_str(suffix);
            counter
        };
        of_addresses.flat_map(|it| [CALLS_FOR_ROUTES, FREE_CALLS].map(|suffix| beside(it.clone(), suffix))).collect()
    }

    fn request_quota<'v>(
        &self,
        index: usize,
        client: &Client,
        values: impl Iterator<Item = &'v str>,
    ) -> Option<AppliedBucket> {
        let by_address = matches!(self.buckets[index].per, Per { ip: true, client: false, .. });
        self.apply(index, client, values)
            .filter(|applied| by_address && applied.counter.limits.quota.requests.is_some())
    }
}

/// Whether the counter with this `scope` is one of failed calls.
pub(crate) fn counts_calls(scope: &str) -> bool {
    scope.ends_with(CALLS_FOR_ROUTES) || scope.ends_with(FREE_CALLS)
}

fn is_enforced(applied: &AppliedBucket) -> bool {
    !applied.counter.limits.shadow
}

fn apart(mut applied: AppliedBucket, suffix: &str) -> AppliedBucket {
    applied.counter.key.scope.push_str(suffix);
    applied
}
