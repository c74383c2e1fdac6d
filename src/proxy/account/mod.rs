//! One request's dealings with the ledger, across all the buckets of its route.

pub(super) mod batcher;
mod refundable;
pub(super) mod reservation;

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use futures_util::future::BoxFuture;
use hyper::body::Frame;
use smallvec::SmallVec;

use crate::ledger::{Backend, Charge, Decision, LedgerError, MaybeReady, Settled};
use crate::policy::{AppliedBucket, Client};
use crate::proxy::Services;
use crate::proxy::account::reservation::{Refund, Reservation, unavailable};
use crate::proxy::request_body::client::DeclaredSize;
use crate::quota::{Amounts, Kind, Micros, Verdict};
use crate::reply::{QuotaStatus, Refusal};
use crate::telemetry::Reason;

/// The answer to a write is not withheld for its size if it is this short: the write has happened.
const SHORT_ANSWER: u64 = 64 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ChargeKind {
    /// The request itself, with its slot.
    Admission,
    /// Bytes of a request that is already admitted.
    Body,
    /// Only asks.
    DryRun,
}

/// A ledger call in progress. It is kept here, not in a connection's future, so that it is seen
/// through even if the client goes away: otherwise a charge could be made and never refunded.
enum Call {
    Charge(BoxFuture<'static, Result<Decision, LedgerError>>, ChargeKind),
    /// With the position of the reservation behind each settlement.
    Settle(BoxFuture<'static, Settled>, SmallVec<[usize; 2]>),
    /// The pause that pacing asks for, or the refusal.
    Done(Result<Micros, Refusal>),
}

pub(in crate::proxy) struct Account {
    services: Rc<Services>,
    client: CompactString,
    reservations: SmallVec<[Reservation; 1]>,
    /// Body bytes that have gone on to storage and to the client.
    passed: Amounts,
    /// The reply being metered is storage's answer to a write.
    wrote: bool,
    call: Option<Call>,
}

impl Account {
    pub(in crate::proxy) fn new(services: Rc<Services>) -> Self {
        let client = CompactString::default();
        Self { services, client, reservations: SmallVec::new(), passed: Amounts::default(), wrote: false, call: None }
    }

    pub(in crate::proxy) fn open(&mut self, counters: impl Iterator<Item = AppliedBucket>, client: &Client) {
        self.client.clone_from(&client.id);
        for applied in counters {
            self.reservations.push(Reservation::new(applied, client.unverified));
        }
    }

    pub(in crate::proxy) fn client(&self) -> &str {
        &self.client
    }

    pub(in crate::proxy) fn quotas(&self) -> impl Iterator<Item = QuotaStatus<'_>> + Clone {
        self.reservations.iter().filter_map(Reservation::quota)
    }

    pub(in crate::proxy) fn passed(&self, kind: Kind) -> u64 {
        self.passed[kind]
    }

    /// Whether a body of `kind` has to be charged as it flows.
    pub(in crate::proxy) fn streams(&self, kind: Kind) -> bool {
        self.reservations.iter().any(|reservation| reservation.streams[kind])
    }

    /// The least that is left of any quota on `kind`, as last seen.
    pub(in crate::proxy) fn min_remaining(&self, kind: Kind) -> u64 {
        let left = self.quotas().filter_map(|quota| quota.usage.remaining(quota.limits, kind, quota.now));
        left.min().unwrap_or(u64::MAX)
    }

    /// What the slowest pace on `kind` lets through in `time`.
    pub(in crate::proxy) fn paced_bytes_in(&self, kind: Kind, time: Duration) -> Option<u64> {
        let paced = self.reservations.iter().map(Reservation::limits).filter(|limits| limits.paces(kind));
        paced.filter_map(|limits| limits.refill_in(kind, time.as_micros() as Micros)).min()
    }

    /// Charges the request and, if its length is declared, its bytes: in all buckets or in none.
    pub(in crate::proxy) async fn admit(&mut self, body: DeclaredSize) -> Result<(), Refusal> {
        let size = body.length.or(body.hint).unwrap_or(0);
        if let Err(refusal) = self.check_size(size, body.allowance, true) {
            // Only for the headers of the reply, which is a 413 whatever the ledger says.
            self.start_charge(ChargeKind::DryRun, |_| Some(Amounts::default()));
            let _ = self.finish_call().await;
            return Err(refusal);
        }
        let cost = |reservation: &mut Reservation, length| Amounts {
            requests: 1,
            upload: reservation.plan(Kind::Upload, length),
            download: 0,
        };
        if body.hint.is_some() {
            self.start_charge(ChargeKind::DryRun, |reservation| Some(cost(reservation, body.hint)));
            self.finish_call().await?;
        }
        self.start_charge(ChargeKind::Admission, |reservation| Some(cost(reservation, body.length)));
        self.finish_call().await
    }

    /// Refuses an upload that no waiting would help. See [`Reservation::exceeded_size_limit`].
    pub(in crate::proxy) fn check_size(&mut self, size: u64, allowance: u64, quota_too: bool) -> Result<(), Refusal> {
        for reservation in self.reservations.iter_mut().filter(|reservation| !reservation.muted) {
            let Some(most) = reservation.exceeded_size_limit(size, allowance, quota_too) else { continue };
            let shadow = reservation.limits().shadow;
            self.services.recorder.decision(reservation.bucket(), &self.client, Reason::TooLarge, shadow, 0);
            if !shadow {
                return Err(reservation.too_large(Kind::Upload, most));
            }
            reservation.muted = true;
        }
        Ok(())
    }

    /// See [`Reservation::wait_to_resend`].
    pub(in crate::proxy) fn wait_to_resend(&self, size: Option<u64>) -> Micros {
        self.reservations.iter().filter_map(|reservation| reservation.wait_to_resend(size)).max().unwrap_or(0)
    }

    /// Charges a response body of known `length` at once, and plans the batches of any other.
    pub(in crate::proxy) async fn admit_download(&mut self, length: Option<u64>, is_read: bool) -> Result<(), Refusal> {
        if self.reservations.iter().all(|reservation| reservation.limits().quota.download.is_none()) {
            return Ok(());
        }
        self.start_charge(ChargeKind::Body, |reservation| match reservation.plan(Kind::Download, length) {
            0 => None,
            due => Some(Amounts::only(Kind::Download, due)),
        });
        self.wrote = !is_read;
        self.finish_call().await.or_else(|refusal| {
            self.reservations.iter_mut().for_each(|reservation| reservation.streams.download = false);
            if length.is_some_and(|length| self.may_exceed_quota(Kind::Download, length)) {
                Ok(())
            } else {
                Err(refusal)
            }
        })
    }

    /// Whether `size` more bytes may pass although they were refused.
    pub(in crate::proxy) fn may_exceed_quota(&self, kind: Kind, size: u64) -> bool {
        kind == Kind::Download && self.wrote && self.passed.download + size <= SHORT_ANSWER
    }

    /// To be followed by [`Account::poll_ledger`].
    pub(in crate::proxy) fn start_batch(&mut self, kind: Kind, size: u64) {
        self.start_charge(ChargeKind::Body, |reservation| reservation.streams[kind].then(|| Amounts::only(kind, size)));
    }

    /// Takes note of what a metered body has just yielded.
    pub(in crate::proxy) fn record_frame(&mut self, kind: Kind, polled: &Poll<Option<Result<Frame<Bytes>, Refusal>>>) {
        match polled {
            Poll::Ready(Some(Ok(frame))) => self.passed[kind] += frame.data_ref().map_or(0, |data| data.len() as u64),
            Poll::Ready(Some(Err(refusal))) => {
                if let Some(bucket) = refusal.bucket() {
                    self.services.recorder.stream_cut(bucket, kind);
                }
            }
            _ => {}
        }
    }

    pub(in crate::proxy) async fn refund_upload(&mut self, refund: Refund) {
        // Storage may have answered while a batch was being charged.
        let _ = self.finish_call().await;
        for reservation in &mut self.reservations {
            let disowned = refund == Refund::CredentialsRejected && reservation.unverified;
            if disowned {
                reservation.charges.mark_for_refund(Kind::Requests, 0);
                reservation.muted = true;
            }
            reservation.charges.mark_for_refund(
                Kind::Upload,
                if disowned || refund == Refund::AllBytes { 0 } else { self.passed.upload },
            );
        }
        self.start_settlement(false);
        let _ = self.finish_call().await;
    }

    /// Gives back the slots and every byte that did not pass. Can be polled again once it is ready.
    pub(in crate::proxy) fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let _ = ready!(self.poll_ledger(cx));
            for reservation in &mut self.reservations {
                reservation.charges.mark_for_refund(Kind::Upload, self.passed.upload);
                reservation.charges.mark_for_refund(Kind::Download, self.passed.download);
            }
            self.start_settlement(true);
            if self.call.is_none() {
                return Poll::Ready(());
            }
        }
    }

    /// Completes the call in progress, if any. For a charge, yields the pause that pacing asks for.
    pub(in crate::proxy) fn poll_ledger(&mut self, cx: &mut Context<'_>) -> Poll<Result<Micros, Refusal>> {
        let outcome = match &mut self.call {
            None => return Poll::Ready(Ok(0)),
            Some(Call::Done(outcome)) => std::mem::replace(outcome, Ok(0)),
            Some(Call::Charge(answer, purpose)) => {
                let (purpose, decision) = (*purpose, ready!(answer.as_mut().poll(cx)));
                self.take_decision(&decision, purpose)
            }
            Some(Call::Settle(answer, positions)) => {
                let settled = ready!(answer.as_mut().poll(cx));
                let positions = std::mem::take(positions);
                self.take_settlement(&settled, &positions);
                Ok(0)
            }
        };
        self.call = None;
        Poll::Ready(outcome)
    }

    fn finish_call(&mut self) -> impl Future<Output = Result<(), Refusal>> {
        poll_fn(|cx| self.poll_ledger(cx).map_ok(drop))
    }

    fn start_charge(&mut self, purpose: ChargeKind, mut cost: impl FnMut(&mut Reservation) -> Option<Amounts>) {
        for reservation in &mut self.reservations {
            reservation.asked = if reservation.muted { None } else { cost(reservation) };
        }
        let mut charges = SmallVec::<[Charge; 4]>::new();
        for Reservation { counter, asked, .. } in &self.reservations {
            if let Some(cost) = *asked {
                charges.push(Charge { counter, cost, slot: purpose == ChargeKind::Admission });
            }
        }
        if charges.is_empty() {
            return;
        }
        let ledger = &self.services.ledger;
        let answer = if purpose == ChargeKind::DryRun { ledger.dry_run(&charges) } else { ledger.charge(&charges) };
        drop(charges);
        self.call = match answer {
            MaybeReady::Ready(ref decision) => {
                decision.as_ref().map(|made| Call::Done(self.take_decision(made, purpose)))
            }
            MaybeReady::Waiting(answer) => Some(Call::Charge(answer, purpose)),
        };
    }

    fn take_decision(
        &mut self,
        decision: &Result<Decision, LedgerError>,
        purpose: ChargeKind,
    ) -> Result<Micros, Refusal> {
        let (recorder, client) = (&self.services.recorder, self.client.as_str());
        let mut asked = self.reservations.iter_mut().filter(|reservation| reservation.asked.is_some());
        let decision = match decision {
            Ok(decision) => decision,
            Err(error) => {
                let Some(enforced) = asked.find(|reservation| !reservation.limits().shadow) else { return Ok(0) };
                recorder.decision(enforced.bucket(), client, Reason::Unavailable, false, 0);
                return Err(unavailable(error));
            }
        };
        let (mut longest_pause, mut gravest) = (0, None);
        for (reservation, status) in asked.zip(&decision.statuses) {
            let cost = reservation.asked.unwrap_or_default();
            reservation.observe(status.usage, status.now);
            if let Some(refusal) = reservation.refusal(status.verdict) {
                let shadow = reservation.limits().shadow;
                recorder.decision(reservation.bucket(), client, status.verdict.into(), shadow, 0);
                reservation.muted |= shadow;
                if !shadow && gravest.as_ref().is_none_or(|known| wait(&refusal) > wait(known)) {
                    gravest = Some(refusal);
                }
            } else if let (Verdict::Admit { pause }, true) = (status.verdict, decision.admitted) {
                match purpose {
                    ChargeKind::DryRun => continue,
                    ChargeKind::Admission => {
                        recorder.decision(reservation.bucket(), client, Reason::Admitted, false, cost.upload)
                    }
                    ChargeKind::Body => {
                        let kind = if cost.upload > 0 { Kind::Upload } else { Kind::Download };
                        recorder.charged(reservation.bucket(), client, kind, cost[kind]);
                    }
                }
                reservation.backend(cost, status);
                longest_pause = longest_pause.max(pause);
            }
        }
        match gravest {
            Some(refusal) => Err(refusal),
            None if decision.admitted => Ok(longest_pause),
            None => Err(unavailable(&LedgerError::Unavailable)),
        }
    }

    fn start_settlement(&mut self, with_slots: bool) {
        if self.reservations.iter().all(|reservation| reservation.is_settled(with_slots)) {
            return;
        }
        let (mut settlements, mut positions) = (SmallVec::<[_; 2]>::new(), SmallVec::new());
        for (position, reservation) in self.reservations.iter().enumerate() {
            for settlement in [Backend::Memory, Backend::Redis]
                .map(|backend| reservation.settlement(backend, with_slots))
                .into_iter()
                .flatten()
            {
                settlements.push(settlement);
                positions.push(position);
            }
        }
        let answer = self.services.ledger.settle(&settlements);
        drop(settlements);
        self.reservations.iter_mut().for_each(|reservation| reservation.mark_settled(with_slots));
        match answer {
            MaybeReady::Ready(settled) => self.take_settlement(&settled.unwrap_or_default(), &positions),
            MaybeReady::Waiting(answer) => self.call = Some(Call::Settle(answer, positions)),
        }
    }

    fn take_settlement(&mut self, settled: &Settled, positions: &[usize]) {
        for (refunded, &position) in settled.iter().zip(positions) {
            let (Some(refunded), reservation) = (refunded, &mut self.reservations[position]) else { continue };
            reservation.observe(refunded.usage, refunded.now);
            for kind in [Kind::Upload, Kind::Download].into_iter().filter(|&kind| refunded.returned[kind] > 0) {
                self.services.recorder.refunded(reservation.bucket(), kind, refunded.returned[kind]);
            }
        }
    }
}

/// Of several refusals, the client is told the one that lasts longest.
fn wait(refusal: &Refusal) -> Micros {
    match refusal {
        Refusal::RateLimited { wait, .. } => *wait,
        _ => Micros::MAX,
    }
}
