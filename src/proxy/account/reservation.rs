//! The charges and the concurrency slot that one request holds on one counter, until it is settled.

use std::sync::Arc;

use http::StatusCode;

use super::refund::{Refund, accepts_access_key};
use super::refundable::RefundableCharges;
use crate::ledger::{Backend, CounterStatus, Refunded, Settlement, Slot};
use crate::policy::AppliedBucket;
use crate::quota::{Amounts, Counter, Kind, Limits, Micros, SECOND, Usage, Verdict};
use crate::reply::{Exceeded, QuotaStatus, Refusal};

/// On a counter without a quota, a longer body is charged as it flows. Otherwise a client could declare a length that
/// saturates the counter, and the refund would then erase its earlier usage too.
const LARGEST_UNLIMITED: u64 = 1 << 35;

/// What a ledger's decision means for one counter.
pub(super) enum Outcome {
    /// The cost was spent. Paced bytes and delayed requests must wait for `pause`.
    Charged {
        pause: Micros,
    },
    /// It would have fitted, but this was a dry run or another counter refused.
    Uncharged,
    Refused(Refusal),
    /// A shadow bucket would have refused.
    ShadowRefused,
}

pub(super) struct Reservation {
    counter: Counter,
    global: bool,
    refund_statuses: Option<Arc<[u16]>>,
    /// Storage has answered with one of `refund_statuses`.
    refunds_all_bytes: bool,
    /// The counter belongs to an S3 access key that storage has not accepted yet.
    unverified: bool,
    /// Takes no further charges: a shadow bucket that would have refused, or a name that storage did not accept.
    exempt: bool,
    /// Which bodies are charged batch by batch.
    streams: Amounts<bool>,
    charges: RefundableCharges,
    /// `Some` from admission until the last settlement, if the bucket has `max_concurrent`.
    slot: Option<(Slot, Backend)>,
    /// The counter as the ledger last showed it, and when. `None` until it has.
    seen: Option<(Usage, Micros)>,
}

impl Reservation {
    pub(super) fn new(applied: AppliedBucket, unverified_client: bool) -> Self {
        Self {
            counter: applied.counter,
            global: applied.global,
            refund_statuses: applied.refund_statuses,
            refunds_all_bytes: false,
            unverified: unverified_client && applied.by_name,
            exempt: false,
            streams: Amounts::default(),
            charges: RefundableCharges::default(),
            slot: None,
            seen: None,
        }
    }

    pub(super) fn counter(&self) -> &Counter {
        &self.counter
    }

    pub(super) fn bucket(&self) -> &str {
        &self.counter.key.bucket
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.counter.limits
    }

    pub(super) fn is_exempt(&self) -> bool {
        self.exempt
    }

    pub(super) fn streams(&self, kind: Kind) -> bool {
        self.streams[kind]
    }

    /// `None` for a shadow bucket, which clients are not to know of.
    pub(super) fn quota_status(&self) -> Option<QuotaStatus<'_>> {
        let (usage, now) = self.seen.as_ref().filter(|_| !self.limits().shadow)?;
        Some(QuotaStatus { bucket: self.bucket(), limits: self.limits(), usage, now: *now })
    }

    /// Decides how a body of `length` is charged, and returns the part that is due at once.
    pub(super) fn plan(&mut self, kind: Kind, length: Option<u64>) -> u64 {
        let counted = self.limits().counted(kind, length.unwrap_or(u64::MAX));
        let is_unbounded = counted > LARGEST_UNLIMITED && self.limits().quota[kind].is_none();
        self.streams[kind] = counted > 0 && (length.is_none() || self.limits().paces(kind) || is_unbounded);
        if self.streams[kind] { 0 } else { counted }
    }

    /// The limit that an upload of `size` can never meet, allowing for the grant that the ledger last reported.
    pub(super) fn exceeded_size_limit(&self, size: u64, allowance: u64) -> Option<u64> {
        self.limits().exceeded_size_limit(
            size,
            allowance,
            self.seen.as_ref().map_or(0, |(usage, _)| usage.grant.upload),
        )
    }

    /// How many bytes of `kind` pacing lets through in `time`. `None` if `kind` is not paced.
    pub(super) fn paced_bytes_in(&self, kind: Kind, time: Micros) -> Option<u64> {
        let usage = self.seen.map(|(usage, _)| usage).unwrap_or_default();
        usage.refill_in(self.limits(), kind, time).filter(|_| self.limits().paces(kind))
    }

    /// Refuses an upload that is larger than `most`, a limit of this bucket that no waiting would lift.
    pub(super) fn refuse_size(&mut self, most: u64) -> Outcome {
        self.refuse(Refusal::TooLarge { bucket: self.counter.key.bucket.clone(), kind: Kind::Upload, most })
    }

    /// Applies the ledger's verdict on `cost`. `spent` is true if the ledger charged the counters that had room.
    pub(super) fn apply(&mut self, cost: Amounts, status: &CounterStatus, spent: bool) -> Outcome {
        self.seen = Some((status.usage, status.now));
        if spent {
            // The rest of the request is charged and refunded in the period that admitted it.
            self.counter.key.period = status.usage.period;
        }
        let bucket = || self.counter.key.bucket.clone();
        let not_yet = |exceeded, wait| Refusal::RateLimited { bucket: bucket(), global: self.global, exceeded, wait };
        let refusal = match status.verdict {
            Verdict::Admit { .. } if !spent => return Outcome::Uncharged,
            Verdict::Admit { pause } => {
                self.hold(cost, status);
                return Outcome::Charged { pause };
            }
            Verdict::Never { kind } => {
                Refusal::TooLarge { bucket: bucket(), kind, most: status.usage.quota(self.limits(), kind).unwrap_or(0) }
            }
            Verdict::NotYet { kind, wait } => not_yet(Exceeded::Quota(kind), wait),
            // Nobody knows when a slot comes free.
            Verdict::Busy => not_yet(Exceeded::Concurrency, SECOND),
        };
        self.refuse(refusal)
    }

    fn refuse(&mut self, refusal: Refusal) -> Outcome {
        self.exempt |= self.limits().shadow;
        if self.limits().shadow { Outcome::ShadowRefused } else { Outcome::Refused(refusal) }
    }

    fn hold(&mut self, cost: Amounts, status: &CounterStatus) {
        self.slot = self.slot.or(status.slot.map(|slot| (slot, status.backend)));
        // The request count is refundable only for an unverified name, which storage may yet reject.
        let refundable = |&kind: &Kind| cost[kind] > 0 && (kind != Kind::Requests || self.unverified);
        for kind in Kind::ALL.into_iter().filter(refundable) {
            self.charges.charge(kind, cost[kind], &self.counter.limits, status);
        }
    }

    /// How long until a body of `size` fits, or one of any size if that is not known.
    pub(super) fn wait_to_resend(&self, size: Option<u64>) -> Option<Micros> {
        let QuotaStatus { limits, usage, now, .. } = self.quota_status().filter(|status| !status.limits.paced)?;
        let quota = usage.quota(limits, Kind::Upload)?;
        Some(usage.wait_for_level(limits, Kind::Upload, quota.saturating_sub(size.unwrap_or(quota)), now))
    }

    pub(super) fn record_answer(&mut self, status: StatusCode) {
        self.unverified = self.unverified && !accepts_access_key(status);
        self.refunds_all_bytes = self.refund_statuses.as_ref().is_some_and(|listed| listed.contains(&status.as_u16()));
    }

    /// Marks an upload's bytes for a refund: all of them, or those beyond the `forwarded` ones.
    pub(super) fn refund_upload(&mut self, refund: Refund, forwarded: u64) {
        let kept = if refund == Refund::AllBytes || self.refunds_all_bytes { 0 } else { forwarded };
        self.charges.mark_for_refund(Kind::Upload, kept);
    }

    /// Marks the request and its upload for a refund if storage never accepted the name, which may be forged.
    pub(super) fn refund_unverified(&mut self) {
        if self.unverified {
            self.charges.mark_for_refund(Kind::Requests, 0);
            self.charges.mark_for_refund(Kind::Upload, 0);
            self.exempt = true;
        }
    }

    /// Marks every byte beyond those that have `passed` for a refund.
    pub(super) fn refund_unsent(&mut self, passed: Amounts) {
        self.charges.mark_for_refund(Kind::Upload, passed.upload);
        self.charges.mark_for_refund(Kind::Download, passed.download);
    }

    /// One settlement for each backend that owes a refund or, if `due` covers it, holds the slot.
    pub(super) fn settlements(&self, due: Due) -> impl Iterator<Item = Settlement<'_>> {
        let slot = self.slot.filter(|_| due == Due::Everything);
        let holder = slot.map(|(_, holder)| holder);
        let others = self.charges.debtors().filter(move |&backend| Some(backend) != holder);
        others.chain(holder).map(move |backend| {
            let (refund, receipts) = self.charges.owed_by(backend);
            let slot = slot.filter(|_| Some(backend) == holder).map(|(slot, _)| slot);
            Settlement { counter: &self.counter, backend, refund, receipts, slot }
        })
    }

    pub(super) fn is_settled(&self, due: Due) -> bool {
        self.charges.owes_nothing() && (due == Due::Refunds || self.slot.is_none())
    }

    pub(super) fn mark_settled(&mut self, due: Due) {
        self.charges.mark_settled();
        self.slot.take_if(|_| due == Due::Everything);
    }

    pub(super) fn apply_refund(&mut self, refunded: &Refunded) {
        self.seen = Some((refunded.usage, refunded.now));
    }
}

/// What a settlement covers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Due {
    Refunds,
    /// The refunds and the concurrency slot.
    Everything,
}
