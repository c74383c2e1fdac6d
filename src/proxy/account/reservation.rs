//! What one request has on one counter.

use http::{Response, StatusCode};

use crate::ledger::{Backend, CounterStatus, LedgerError, Settlement, Slot};
use crate::policy::AppliedBucket;
use crate::proxy::account::refundable::RefundableCharges;
use crate::quota::{Amounts, Counter, Kind, Limits, Micros, SECOND, Usage, Verdict};
use crate::reply::{Exceeded, QuotaStatus, Refusal};

/// How much of an upload is given back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::proxy) enum Refund {
    /// What was charged and never forwarded.
    Unsent,
    /// Storage failed, so no byte counts.
    AllBytes,
    /// Storage refused the credentials, so the name they claim may be someone else's.
    CredentialsRejected,
}

impl Refund {
    pub(in crate::proxy) fn after<B>(answer: &Result<Response<B>, Refusal>) -> Self {
        match answer.as_ref().map(Response::status) {
            Ok(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => Refund::CredentialsRejected,
            Ok(status) if status.is_server_error() => Refund::AllBytes,
            // A 503 of our own is the ledger's failure; what went through before it did reach storage.
            Err(Refusal::Failed { status: StatusCode::SERVICE_UNAVAILABLE, .. }) => Refund::Unsent,
            Err(refusal) if refusal.is_server_error() => Refund::AllBytes,
            _ => Refund::Unsent,
        }
    }
}

pub(in crate::proxy) struct Reservation {
    pub counter: Counter,
    global: bool,
    /// The counter belongs to a name that only storage can verify.
    pub unverified: bool,
    /// Takes no further charges: a shadow bucket that would have refused, or a disowned name.
    pub muted: bool,
    /// Which bodies are charged batch by batch.
    pub streams: Amounts<bool>,
    /// The charge the ledger is being asked for.
    pub asked: Option<Amounts>,
    pub charges: RefundableCharges,
    slot: Option<(Slot, Backend)>,
    seen: Option<(Usage, Micros)>,
}

impl Reservation {
    pub(in crate::proxy) fn new(applied: AppliedBucket, unverified_client: bool) -> Self {
        let mut counter = applied.counter;
        // A shadow bucket slows nothing, so its debt would grow without end. It reports instead.
        counter.limits.paced &= !counter.limits.shadow;
        Self {
            counter,
            global: applied.global,
            unverified: unverified_client && applied.by_name,
            muted: false,
            streams: Amounts::default(),
            asked: None,
            charges: RefundableCharges::default(),
            slot: None,
            seen: None,
        }
    }

    pub(in crate::proxy) fn bucket(&self) -> &str {
        &self.counter.key.bucket
    }

    pub(in crate::proxy) fn limits(&self) -> &Limits {
        &self.counter.limits
    }

    pub(in crate::proxy) fn quota(&self) -> Option<QuotaStatus<'_>> {
        let (usage, now) = self.seen.as_ref().filter(|_| !self.limits().shadow)?;
        Some(QuotaStatus { bucket: self.bucket(), limits: self.limits(), usage, now: *now })
    }

    /// Decides how a body of `length` is charged, and returns the part that is due at once.
    pub(in crate::proxy) fn plan(&mut self, kind: Kind, length: Option<u64>) -> u64 {
        let limited = self.limits().quota[kind].is_some() && length != Some(0);
        self.streams[kind] = limited && (length.is_none() || self.limits().paces(kind));
        length.filter(|_| limited && !self.streams[kind]).unwrap_or(0)
    }

    /// The limit a body of `size` bytes is above: `max_file_size`, or with `quota_too` the whole quota.
    pub(in crate::proxy) fn exceeded_size_limit(&self, size: u64, allowance: u64, quota_too: bool) -> Option<u64> {
        let limits = self.limits();
        let quota = limits.quota.upload.filter(|_| quota_too && !limits.paced);
        limits.max_file_size.filter(|&most| size > most + allowance).or(quota.filter(|&most| size > most))
    }

    pub(in crate::proxy) fn too_large(&self, kind: Kind, most: u64) -> Refusal {
        Refusal::TooLarge { bucket: self.counter.key.bucket.clone(), kind, most }
    }

    pub(in crate::proxy) fn refusal(&self, verdict: Verdict) -> Option<Refusal> {
        let (exceeded, wait) = match verdict {
            Verdict::Admit { .. } => return None,
            Verdict::Never { kind } => return Some(self.too_large(kind, self.limits().quota[kind].unwrap_or(0))),
            Verdict::NotYet { kind, wait } => (Exceeded::Quota(kind), wait),
            // Nobody knows when a slot comes free.
            Verdict::Busy => (Exceeded::Concurrency, SECOND),
        };
        Some(Refusal::RateLimited { bucket: self.counter.key.bucket.clone(), global: self.global, exceeded, wait })
    }

    /// How long until a body of `size` fits, or one of any size if that is not known.
    pub(in crate::proxy) fn wait_to_resend(&self, size: Option<u64>) -> Option<Micros> {
        let QuotaStatus { limits, usage, now, .. } = self.quota().filter(|quota| !quota.limits.paced)?;
        let quota = limits.quota.upload?;
        Some(usage.wait_for_level(limits, Kind::Upload, quota.saturating_sub(size.unwrap_or(quota)), now))
    }

    pub(in crate::proxy) fn observe(&mut self, usage: Usage, now: Micros) {
        self.seen = Some((usage, now));
    }

    /// Books a charge the ledger has made.
    pub(in crate::proxy) fn backend(&mut self, cost: Amounts, status: &CounterStatus) {
        self.slot = self.slot.or(status.slot.map(|slot| (slot, status.backend)));
        for kind in Kind::ALL.into_iter().filter(|&kind| cost[kind] > 0) {
            self.charges.charge(kind, cost[kind], &self.counter.limits, status);
        }
    }

    pub(in crate::proxy) fn is_settled(&self, with_slot: bool) -> bool {
        self.charges.owes_nothing() && !(with_slot && self.slot.is_some())
    }

    pub(in crate::proxy) fn settlement(&self, backend: Backend, with_slot: bool) -> Option<Settlement<'_>> {
        let slot = self.slot.filter(|&(_, holder)| with_slot && holder == backend).map(|(slot, _)| slot);
        let (refund, receipts) = self.charges.owed_by(backend);
        let due = slot.is_some() || refund != Amounts::default();
        due.then_some(Settlement { counter: &self.counter, backend, refund, receipts, slot })
    }

    pub(in crate::proxy) fn mark_settled(&mut self, with_slot: bool) {
        self.charges.mark_settled();
        self.slot.take_if(|_| with_slot);
    }
}

pub(in crate::proxy) fn unavailable(error: &LedgerError) -> Refusal {
    let message = match error {
        LedgerError::Full => "The server is tracking as many clients as it can; try again shortly",
        _ => "Quotas cannot be checked right now; try again shortly",
    };
    Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, message)
}
