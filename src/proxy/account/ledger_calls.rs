//! An account's calls to the ledger: asking, waiting for the reply, and applying it.

use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use http::StatusCode;
use smallvec::SmallVec;

use super::Account;
use super::reservation::{Due, Outcome, Reservation};
use crate::ledger::{Charge, Decision, LedgerError, MaybeReady, Mode, Settled};
use crate::quota::{Amounts, Kind, Micros};
use crate::reply::{ProxyFault, Refusal};
use crate::telemetry::Reason;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ChargeKind {
    /// The request itself, with its slot.
    Admission,
    /// A WebSocket's message: a request without a slot.
    Message,
    /// Bytes of a request that is already admitted.
    Body(Kind),
    /// A request whose login was refused: it counts as a request, but is not admitted.
    RefusedLogin,
    /// Checks the limits without charging.
    DryRun,
}

/// The position of each reservation that a call concerns, and its cost.
type Costs = SmallVec<[(usize, Amounts); 2]>;

pub(super) struct PendingCharge {
    reply: BoxFuture<'static, Result<Decision, LedgerError>>,
    kind: ChargeKind,
    costs: Costs,
}

pub(super) struct PendingSettlement {
    reply: BoxFuture<'static, Settled>,
    positions: SmallVec<[usize; 2]>,
}

impl Account {
    /// Asks the ledger on the first poll, and waits for its reply on later ones.
    pub(super) fn poll_charge(
        &mut self,
        kind: ChargeKind,
        cx: &mut Context<'_>,
        mut cost: impl FnMut(&mut Reservation) -> Option<Amounts>,
    ) -> Poll<Result<Micros, Refusal>> {
        let subject = if let ChargeKind::Body(body) = kind { body } else { Kind::Requests };
        if self.charging[subject].is_none() {
            let mut costs = Costs::new();
            for (position, reservation) in self.reservations.iter_mut().enumerate() {
                if let Some(cost) = (!reservation.is_exempt()).then(|| cost(reservation)).flatten() {
                    costs.push((position, cost));
                }
            }
            match self.ask_ledger(kind, &costs) {
                MaybeReady::Ready(None) => return Poll::Ready(Ok(0)),
                MaybeReady::Ready(Some(ref decision)) => {
                    return Poll::Ready(self.apply_decision(decision, kind, &costs));
                }
                MaybeReady::Waiting(reply) => {
                    self.charging[subject] = Some(Box::new(PendingCharge { reply, kind, costs }));
                }
            }
        }
        self.poll_pending_charge(subject, cx)
    }

    fn ask_ledger(&mut self, kind: ChargeKind, costs: &Costs) -> MaybeReady<Result<Decision, LedgerError>> {
        let mut charges = SmallVec::<[Charge; 4]>::new();
        for &(position, cost) in costs {
            let counter = self.reservations[position].counter();
            charges.push(Charge { counter, cost, slot: kind == ChargeKind::Admission });
        }
        if charges.is_empty() {
            return MaybeReady::Ready(None);
        }
        let mode = if kind == ChargeKind::DryRun { Mode::DryRun } else { Mode::Spend };
        self.services.ledger.decide(&charges, mode, self.tier_note.take())
    }

    fn poll_pending_charge(&mut self, subject: Kind, cx: &mut Context<'_>) -> Poll<Result<Micros, Refusal>> {
        let Some(mut pending) = self.charging[subject].take() else { return Poll::Ready(Ok(0)) };
        let Poll::Ready(decision) = pending.reply.as_mut().poll(cx) else {
            self.charging[subject] = Some(pending);
            return Poll::Pending;
        };
        Poll::Ready(self.apply_decision(&decision, pending.kind, &pending.costs))
    }

    /// Lets each reservation apply its part, and yields the longest pause or the refusal that lasts longest.
    fn apply_decision(
        &mut self,
        decision: &Result<Decision, LedgerError>,
        kind: ChargeKind,
        costs: &Costs,
    ) -> Result<Micros, Refusal> {
        let decision = match decision {
            Ok(decision) => decision,
            Err(error) => return self.without_ledger(error, costs).map(|()| 0),
        };
        let spent = decision.admitted && kind != ChargeKind::DryRun;
        let mut longest_pause = 0;
        let mut longest_refusal: Option<Refusal> = None;
        for (&(position, cost), status) in costs.iter().zip(&decision.statuses) {
            let outcome = self.reservations[position].apply(cost, status, spent);
            self.record(position, &outcome, kind, cost, status.verdict.into());
            match outcome {
                Outcome::Charged { pause } => longest_pause = longest_pause.max(pause),
                Outcome::Refused(refusal) if Some(wait(&refusal)) > longest_refusal.as_ref().map(wait) => {
                    longest_refusal = Some(refusal);
                }
                _ => {}
            }
        }
        self.rank_client(kind, costs, spent, longest_refusal.is_some());
        match longest_refusal {
            Some(refusal) => Err(refusal),
            None if decision.admitted => Ok(longest_pause),
            None => Err(unavailable(&LedgerError::Unavailable)),
        }
    }

    fn record(&self, position: usize, outcome: &Outcome, kind: ChargeKind, cost: Amounts, reason: Reason) {
        let reservation = &self.reservations[position];
        let recorder = &self.services.recorder;
        match (outcome, kind) {
            (Outcome::Uncharged, _) | (Outcome::Charged { .. }, ChargeKind::RefusedLogin) => {}
            (Outcome::Refused(_) | Outcome::ShadowRefused, _) if self.refused_before => {}
            (Outcome::Charged { .. }, ChargeKind::Body(body)) => {
                recorder.charged(reservation.bucket(), body, cost[body]);
            }
            (Outcome::Charged { .. }, _) => recorder.admitted(reservation.bucket(), cost.upload),
            (Outcome::Refused(_) | Outcome::ShadowRefused, _) => {
                recorder.refused(reservation.bucket(), reason, reservation.limits());
            }
        }
    }

    /// Counts a decision for the client once, however many buckets took part.
    fn rank_client(&self, kind: ChargeKind, costs: &Costs, spent: bool, refused: bool) {
        let recorder = &self.services.recorder;
        if refused && !self.refused_before {
            recorder.client_refused(&self.client);
        } else if spent && kind != ChargeKind::RefusedLogin {
            let most = |kind| costs.iter().map(|(_, cost)| cost[kind]).max().unwrap_or(0);
            recorder.client_charged(&self.client, || Amounts::from_fn(most));
        }
    }

    /// The ledger has failed, which refuses the request unless all its buckets are shadows.
    fn without_ledger(&self, error: &LedgerError, costs: &Costs) -> Result<(), Refusal> {
        let mut asked = costs.iter().map(|&(position, _)| &self.reservations[position]);
        let Some(enforced) = asked.find(|reservation| !reservation.limits().shadow) else { return Ok(()) };
        self.services.recorder.refused(enforced.bucket(), Reason::Unavailable, enforced.limits());
        self.services.recorder.client_refused(&self.client);
        Err(unavailable(error))
    }

    /// Completes every ledger call in progress.
    #[inline]
    pub(super) fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let is_idle = self.settling.is_none() && Kind::ALL.iter().all(|&subject| self.charging[subject].is_none());
        if is_idle { Poll::Ready(()) } else { self.poll_calls(cx) }
    }

    fn poll_calls(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for subject in Kind::ALL {
            if self.charging[subject].is_some() {
                let _ = ready!(self.poll_pending_charge(subject, cx));
            }
        }
        if let Some(pending) = &mut self.settling {
            let settled = ready!(pending.reply.as_mut().poll(cx));
            let positions = std::mem::take(&mut pending.positions);
            self.settling = None;
            self.apply_settlement(&settled, &positions);
        }
        Poll::Ready(())
    }

    #[inline]
    pub(super) fn start_settlement(&mut self, due: Due) {
        if !self.reservations.iter().all(|reservation| reservation.is_settled(due)) {
            self.ask_to_settle(due);
        }
    }

    #[inline(never)]
    fn ask_to_settle(&mut self, due: Due) {
        let numbered = self.reservations.iter().enumerate();
        let (positions, settlements): (SmallVec<[_; 2]>, SmallVec<[_; 2]>) =
            numbered.flat_map(|(position, held)| held.settlements(due).map(move |item| (position, item))).unzip();
        let reply = self.services.ledger.settle(&settlements);
        drop(settlements);
        self.reservations.iter_mut().for_each(|reservation| reservation.mark_settled(due));
        match reply {
            MaybeReady::Ready(settled) => self.apply_settlement(&settled.unwrap_or_default(), &positions),
            MaybeReady::Waiting(reply) => self.settling = Some(Box::new(PendingSettlement { reply, positions })),
        }
    }

    fn apply_settlement(&mut self, settled: &Settled, positions: &[usize]) {
        for (refunded, &position) in settled.iter().zip(positions) {
            let Some(refunded) = refunded else { continue };
            let reservation = &mut self.reservations[position];
            reservation.apply_refund(refunded);
            for kind in [Kind::Upload, Kind::Download].into_iter().filter(|&kind| refunded.returned[kind] > 0) {
                self.services.recorder.refunded(reservation.bucket(), kind, refunded.returned[kind]);
            }
        }
    }
}

pub(in crate::proxy) fn unavailable(error: &LedgerError) -> Refusal {
    let message = match error {
        LedgerError::Full => "The server is tracking as many clients as it can; try again shortly",
        _ => "Quotas cannot be checked right now; try again shortly",
    };
    Refusal::failed(ProxyFault::LedgerUnavailable, StatusCode::SERVICE_UNAVAILABLE, message)
}

fn wait(refusal: &Refusal) -> Micros {
    match refusal {
        Refusal::RateLimited { wait, .. } => *wait,
        _ => Micros::MAX,
    }
}
