//! All charging and refunding of one request, across the buckets of its route. Nothing here has a socket.

mod batcher;
mod frame;
mod ledger_calls;
mod login_attempt;
mod object;
mod refund;
mod refundable;
mod reservation;
#[cfg(test)]
pub(super) mod tests;

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use http::StatusCode;
use hyper::body::Frame;

use super::head::DeclaredSize;
use super::state::Services;
use crate::ledger::TierNote;
use crate::policy::AppliedBucket;
use crate::quota::{Amounts, Kind, Micros};
use crate::reply::{QuotaStatus, Refusal};
use crate::telemetry::Reason;
pub(super) use batcher::Batcher;
pub(super) use frame::FrameCost;
pub(super) use ledger_calls::unavailable;
use ledger_calls::{ChargeKind, PendingCharge, PendingSettlement};
pub(super) use login_attempt::FailedCalls;
use object::ObjectAccount;
pub(super) use refund::Refund;
use reservation::{Due, Outcome, Reservation};

/// The response to a write is not withheld for its size if it is this short: the write has happened.
const SHORT_RESPONSE: u64 = 64 * 1024;

/// Shared by the account of a request under an unverified name and whoever polls that request.
#[derive(Default)]
pub(super) struct Verification {
    /// Storage has all of the request, and has not answered.
    pub answer_due: Cell<bool>,
    /// The client has gone, and the request continues only to get storage's answer.
    pub detached: Cell<bool>,
}

/// One request's dealings with the ledger.
///
/// It is made empty, and `open` names its counters. `admit` charges the request and a declared body;
/// other bodies are charged by a [`Batcher`] as they flow. `refund_upload` follows storage's response,
/// `admit_download` precedes ours, and `poll_close` or `close` gives back whatever did not pass.
///
/// A ledger call in progress is kept here, not in a caller's future, so that it is seen through even if
/// the client goes away. Otherwise a charge could be made and never refunded.
pub(super) struct Account {
    services: Rc<Services>,
    client: CompactString,
    reservations: Vec<Reservation>,
    /// Body bytes that have gone on to storage and to the client.
    passed: Amounts,
    /// The response being metered is storage's answer to a write.
    wrote: bool,
    /// Charges in progress: one for the request and one for each body, because both bodies can flow at once.
    charging: Amounts<Option<Box<PendingCharge>>>,
    settling: Option<Box<PendingSettlement>>,
    /// `Some` if the client's name is an S3 access key, which only storage can verify.
    verification: Option<Rc<Verification>>,
    /// The client's tier, to be sent to Redis with the first charge.
    tier_note: Option<Box<TierNote>>,
    object: Option<Box<ObjectAccount>>,
    /// The charge is a retry of a refused one, so the metrics do not count another refusal.
    refused_before: bool,
    closed: bool,
}

impl Account {
    pub(super) fn new(services: Rc<Services>) -> Self {
        services.open_accounts.update(|open| open + 1);
        Self {
            services,
            client: CompactString::default(),
            reservations: Vec::new(),
            passed: Amounts::default(),
            wrote: false,
            charging: Amounts::default(),
            settling: None,
            verification: None,
            tier_note: None,
            object: None,
            refused_before: false,
            closed: false,
        }
    }

    /// Names the counters to charge. `verification` is given if only storage can verify that the sender is `client`.
    pub(super) fn open(
        &mut self,
        counters: impl Iterator<Item = AppliedBucket>,
        client: &CompactString,
        verification: Option<Rc<Verification>>,
    ) {
        let unverified = verification.is_some();
        self.verification = verification;
        self.client.clone_from(client);
        self.reservations.reserve_exact(counters.size_hint().1.unwrap_or(0));
        self.reservations.extend(counters.map(|applied| Reservation::new(applied, unverified)));
    }

    /// Has the ledger remember the tier of the client, without a call of its own if the client has a counter.
    pub(super) fn note_tier(&mut self, tier: Option<&str>) {
        let Some(note) = self.services.ledger.note_tier(&self.client, tier) else { return };
        if self.reservations.iter().any(|reservation| reservation.counter().key.owner == self.client) {
            self.tier_note = Some(note);
        } else {
            self.services.ledger.send_note(note);
        }
    }

    pub(super) fn client(&self) -> &str {
        &self.client
    }

    pub(super) fn quotas(&self) -> impl Iterator<Item = QuotaStatus<'_>> + Clone {
        self.reservations.iter().filter_map(Reservation::quota_status)
    }

    pub(super) fn passed(&self, kind: Kind) -> u64 {
        self.passed[kind]
    }

    pub(super) fn record_passed(&mut self, kind: Kind, count: usize) {
        self.passed[kind] += count as u64;
    }

    pub(super) fn is_unverified(&self) -> bool {
        self.verification.is_some()
    }

    pub(super) fn awaits_answer(&self) -> bool {
        self.verification.as_ref().is_some_and(|verification| verification.answer_due.get())
    }

    /// Takes note that the last of the request is on its way to storage.
    pub(super) fn record_sent(&self) {
        self.set_answer_due(true);
    }

    pub(super) fn is_detached(&self) -> bool {
        self.verification.as_ref().is_some_and(|verification| verification.detached.get())
    }

    fn set_answer_due(&self, due: bool) {
        self.verification.iter().for_each(|verification| verification.answer_due.set(due));
    }

    pub(super) fn record_answer(&mut self, status: StatusCode) {
        self.set_answer_due(false);
        self.reservations.iter_mut().for_each(|reservation| reservation.record_answer(status));
        self.object.iter_mut().for_each(|object| object.record_answer(status));
    }

    /// Takes note of what a metered body has just yielded.
    pub(super) fn record_frame(&mut self, kind: Kind, polled: &Poll<Option<Result<Frame<Bytes>, Refusal>>>) {
        if let (Some(object), Poll::Ready(frame @ (None | Some(Ok(_))))) = (&mut self.object, polled) {
            object.record_frame(kind, frame.iter().flatten().next());
        }
        match polled {
            Poll::Ready(Some(Ok(frame))) => self.record_passed(kind, frame.data_ref().map_or(0, Bytes::len)),
            Poll::Ready(Some(Err(refusal))) => {
                refusal.bucket().into_iter().for_each(|bucket| self.services.recorder.stream_cut(bucket, kind));
            }
            _ => {}
        }
    }

    /// Whether a body of `kind` has to be charged as it flows.
    pub(super) fn streams(&self, kind: Kind) -> bool {
        self.reservations.iter().any(|reservation| reservation.streams(kind))
    }

    /// Charges the request and, if its length is declared, its bytes: in all buckets or in none.
    /// Then waits for the request's turn, if a bucket delays it.
    pub(super) async fn admit(&mut self, body: DeclaredSize) -> Result<(), Refusal> {
        let size = body.length.or(body.hint).unwrap_or(0);
        if self.seems_too_large(size, body.allowance) {
            self.confirm_size(size, body.allowance).await?;
        }
        if self.object.is_some() {
            Box::pin(self.admit_object()).await?;
        }
        let cost = |length| {
            move |held: &mut Reservation| {
                Some(Amounts { requests: 1, upload: held.plan(Kind::Upload, length), download: 0 })
            }
        };
        if body.hint.is_some() {
            poll_fn(|cx| self.poll_charge(ChargeKind::DryRun, cx, cost(body.hint))).await?;
        }
        let delay = poll_fn(|cx| self.poll_charge(ChargeKind::Admission, cx, cost(body.length))).await?;
        if delay > 0 {
            Box::pin(tokio::time::sleep(Duration::from_micros(delay))).await;
        }
        Ok(())
    }

    /// Whether an upload of `size` can never fit, judged without asking the ledger about grants.
    fn seems_too_large(&self, size: u64, allowance: u64) -> bool {
        self.reservations.iter().any(|held| held.exceeded_size_limit(size, allowance).is_some())
    }

    /// Refuses an upload that seems too large, unless the ledger knows of a grant that makes it fit. The dry run also
    /// provides the quota headers of the 413.
    async fn confirm_size(&mut self, size: u64, allowance: u64) -> Result<(), Refusal> {
        match poll_fn(|cx| self.poll_charge(ChargeKind::DryRun, cx, |_| Some(Amounts::default()))).await {
            Ok(_) => self.check_whole_size(size, allowance),
            Err(unavailable) => self.check_file_size(size, allowance).and(Err(unavailable)),
        }
    }

    /// Refuses an upload that is more than `allowance` above a `max_file_size`.
    pub(super) fn check_file_size(&mut self, size: u64, allowance: u64) -> Result<(), Refusal> {
        self.check_size(|held| held.limits().exceeded_file_size(size, allowance))
    }

    /// Like `check_file_size`, but also refuses an upload that is larger than a whole quota.
    pub(super) fn check_whole_size(&mut self, size: u64, allowance: u64) -> Result<(), Refusal> {
        self.check_size(|held| held.exceeded_size_limit(size, allowance))
    }

    fn check_size(&mut self, exceeded: impl Fn(&Reservation) -> Option<u64>) -> Result<(), Refusal> {
        for reservation in self.reservations.iter_mut().filter(|reservation| !reservation.is_exempt()) {
            let Some(most) = exceeded(reservation) else { continue };
            let outcome = reservation.refuse_size(most);
            self.services.recorder.refused(reservation.bucket(), Reason::TooLarge, reservation.limits());
            if let Outcome::Refused(refusal) = outcome {
                self.services.recorder.client_refused(&self.client);
                return Err(refusal);
            }
        }
        Ok(())
    }

    /// How long until an upload of `size` fits every bucket, or one of any size if that is not known.
    pub(super) fn wait_to_resend(&self, size: Option<u64>) -> Micros {
        self.reservations.iter().filter_map(|reservation| reservation.wait_to_resend(size)).max().unwrap_or(0)
    }

    /// Gives back what `refund` says, now that no more of the upload will be sent.
    pub(super) async fn refund_upload(&mut self, refund: Refund) {
        self.set_answer_due(false);
        // Storage may have answered while a batch was being charged.
        poll_fn(|cx| self.poll_idle(cx)).await;
        for reservation in &mut self.reservations {
            reservation.refund_unverified();
            reservation.refund_upload(refund, self.passed.upload);
        }
        self.start_settlement(Due::Refunds);
        poll_fn(|cx| self.poll_idle(cx)).await;
    }

    /// Charges a response body of known `length` at once, and plans the batches of any other.
    pub(super) async fn admit_download(&mut self, length: Option<u64>, is_read: bool) -> Result<(), Refusal> {
        if self.reservations.iter().all(|reservation| reservation.limits().counted(Kind::Download, 1) == 0) {
            return Ok(());
        }
        self.wrote = !is_read;
        let cost = |held: &mut Reservation| match held.plan(Kind::Download, length) {
            0 => None,
            due => Some(Amounts::only(Kind::Download, due)),
        };
        poll_fn(|cx| self.poll_charge(ChargeKind::Body(Kind::Download), cx, cost)).await.map(drop).or_else(|refusal| {
            // Neither a short response that may exceed the quota nor the refusal is metered.
            self.reservations.iter_mut().for_each(|held| _ = held.plan(Kind::Download, Some(0)));
            if length.is_some_and(|length| self.may_exceed_quota(Kind::Download, length)) {
                Ok(())
            } else {
                Err(refusal)
            }
        })
    }

    /// Gives back the slots and every byte that did not pass. Can be polled again once it is ready.
    pub(super) fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.closed {
            ready!(self.poll_idle(cx));
            if self.object.is_some() {
                ready!(self.poll_close_object(cx));
            }
            // If storage has the whole request and has not answered, it may still accept it, so the charge stays.
            let may_be_accepted = self.awaits_answer();
            for reservation in &mut self.reservations {
                if !may_be_accepted {
                    reservation.refund_unverified();
                }
                reservation.refund_unsent(self.passed);
            }
            self.start_settlement(Due::Everything);
            self.closed = self.settling.is_none();
        }
        Poll::Ready(())
    }

    /// [`Account::poll_close`] for a caller that cannot wait. If the ledger is slow, a task finishes it.
    pub(super) fn close(&mut self) {
        if !self.closed && self.poll_close(&mut Context::from_waker(Waker::noop())).is_pending() {
            let mut account = std::mem::replace(self, Account::new(self.services.clone()));
            tokio::task::spawn_local(poll_fn(move |cx| account.poll_close(cx)));
        }
    }

    pub(super) fn paces(&self, kind: Kind) -> bool {
        self.reservations.iter().any(|reservation| reservation.limits().paces(kind))
    }

    /// The least that is left of any quota on `kind`, as last seen.
    fn min_remaining(&self, kind: Kind) -> u64 {
        let left = self.quotas().filter_map(|quota| quota.remaining(kind));
        left.min().unwrap_or(u64::MAX)
    }

    /// How many bytes of `kind` the slowest paced bucket lets through in `time`.
    fn paced_bytes_in(&self, kind: Kind, time: Duration) -> Option<u64> {
        self.reservations.iter().filter_map(|held| held.paced_bytes_in(kind, time.as_micros() as Micros)).min()
    }

    /// Whether `size` more bytes may pass although they were refused.
    fn may_exceed_quota(&self, kind: Kind, size: u64) -> bool {
        kind == Kind::Download && self.wrote && self.passed.download + size <= SHORT_RESPONSE
    }

    /// Charges one batch of a body, and yields the pause that pacing asks for.
    fn poll_batch(&mut self, kind: Kind, size: u64, cx: &mut Context<'_>) -> Poll<Result<Micros, Refusal>> {
        if kind == Kind::Upload {
            ready!(self.poll_object(cx))?;
        }
        self.poll_charge(ChargeKind::Body(kind), cx, |held| held.streams(kind).then(|| Amounts::only(kind, size)))
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.services.open_accounts.update(|open| open - 1);
    }
}
