//! The limits on an address whose requests are not logged in: refused logins, and failed calls to the app.

use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use super::Account;
use super::ledger_calls::ChargeKind;
use super::reservation::Reservation;
use crate::ledger::Charge;
use crate::login::FailureLimit;
use crate::policy::{AppliedBucket, CallCounters};
use crate::proxy::state::Services;
use crate::quota::{Amounts, Kind, Micros};
use crate::reply::{Exceeded, Refusal};

const ONE_REQUEST: Amounts = Amounts { requests: 1, upload: 0, download: 0 };

/// These methods replace `open` and `admit` for a request that will be refused. Its counters stay in the account, so
/// that the response can describe them.
impl Account {
    /// Charges a refused login to `counters` of `address`, and waits if they delay it.
    pub(in crate::proxy) async fn charge_refused_login(
        &mut self,
        counters: Vec<AppliedBucket>,
        address: &str,
    ) -> Result<(), Refusal> {
        let delay = self.ask_for_request(ChargeKind::RefusedLogin, counters, address).await?;
        if delay > 0 {
            tokio::time::sleep(Duration::from_micros(delay)).await;
        }
        Ok(())
    }

    /// Returns the refusal of whichever of `counters` is exhausted, or `Ok` if all have room again. Charges nothing.
    pub(in crate::proxy) async fn refuse_call(&mut self, counters: CallCounters, address: &str) -> Result<(), Refusal> {
        self.ask_for_request(ChargeKind::DryRun, counters.requests, address).await?;
        let mut checked = self.ask_for_request(ChargeKind::DryRun, counters.failures, address).await;
        if let Err(Refusal::RateLimited { exceeded, .. }) = &mut checked {
            *exceeded = Exceeded::FailedLogins;
        }
        checked.map(drop)
    }

    async fn ask_for_request(
        &mut self,
        kind: ChargeKind,
        counters: Vec<AppliedBucket>,
        address: &str,
    ) -> Result<Micros, Refusal> {
        self.client = address.into();
        self.reservations = counters.into_iter().map(|applied| Reservation::new(applied, false)).collect();
        poll_fn(|cx| self.poll_charge(kind, cx, |_| Some(ONE_REQUEST))).await
    }
}

/// The ledger's count of an address's failed calls to the app. It is separate from `Account`, because a call can
/// outlive its request.
pub(in crate::proxy) struct FailedCalls {
    pub services: Rc<Services>,
    pub counters: CallCounters,
    /// False if this call cannot be an attempt to guess credentials. Its failure is then not counted.
    pub counts: bool,
}

impl FailureLimit for FailedCalls {
    async fn allowance(&self) -> u64 {
        let charges = one_request_each(self.counters.requests.iter().chain(&self.counters.failures));
        let Some(decision) = self.services.ledger.dry_run(&charges).await.ok().filter(|it| it.admitted) else {
            return 0;
        };
        let left = std::iter::zip(&charges, &decision.statuses)
            .filter_map(|(charge, status)| status.usage.remaining(&charge.counter.limits, Kind::Requests, status.now));
        // A bucket with `max_delay` admits requests when nothing is left.
        left.min().unwrap_or(u64::MAX).max(1)
    }

    async fn record_failure(&self) {
        if self.counts {
            // A refusal needs no handling here: `allowance` will refuse the next call.
            let _ = self.services.ledger.charge(&one_request_each(&self.counters.failures)).await;
        }
    }
}

fn one_request_each<'a>(counters: impl IntoIterator<Item = &'a AppliedBucket>) -> Vec<Charge<'a>> {
    counters.into_iter().map(|applied| Charge { counter: &applied.counter, cost: ONE_REQUEST, slot: false }).collect()
}
