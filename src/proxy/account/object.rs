//! Enforces `max_object_size`: checks the size that a request implies for its file, and reserves room in the ledger for
//! each part of a multipart upload.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use hyper::body::Frame;

use super::Account;
use super::ledger_calls::{ChargeKind, unavailable};
use super::reservation::Reservation;
use crate::ledger::{LedgerError, MaybeReady, PartOutcome};
use crate::proxy::head::DeclaredSize;
use crate::proxy::object::{Ending, Piece};
use crate::quota::{Amounts, Kind};
use crate::reply::Refusal;
use crate::telemetry::Reason;

/// Made by `open_object` for a request that has a cap or may end an upload, and gone once the account is closed.
///
/// A part holds its room before any quota is charged, and asks for more before each batch that goes beyond it.
#[derive(Default)]
pub(super) struct ObjectAccount {
    /// `None` if no bucket of the request has `max_object_size`.
    piece: Option<Piece>,
    ending: Option<Ending>,
    /// The bytes that the ledger has reserved for this part.
    held: u64,
    /// The ledger may have reserved room, even if its call failed.
    needs_settling: bool,
    /// A `hold_part` call in progress, and the size that it asks for.
    holding: Option<(MaybeReady<Result<u64, LedgerError>>, u64)>,
    closing: Option<MaybeReady<()>>,
    /// The end of the body is on its way to storage.
    sent: bool,
    answer: Option<StatusCode>,
}

impl ObjectAccount {
    pub(super) fn record_answer(&mut self, status: StatusCode) {
        self.answer = Some(status);
        self.ending.iter_mut().for_each(|ending| ending.record_answer(status));
    }

    /// `frame` is `None` at the end of the body.
    pub(super) fn record_frame(&mut self, kind: Kind, frame: Option<&Frame<Bytes>>) {
        match (kind, frame.and_then(Frame::data_ref), &mut self.ending) {
            (Kind::Upload, None, _) => self.sent = true,
            (Kind::Download, Some(data), Some(ending)) => ending.record_response(data),
            _ => {}
        }
    }

    /// Only a refusal, or a body that was cut, shows that storage does not have the part.
    fn outcome(&self, piece: &Piece, forwarded: u64) -> PartOutcome {
        let size = piece.real_size().min(self.held).min(forwarded);
        match self.answer {
            Some(status) if status.is_success() => PartOutcome::Stored(size),
            Some(status) if status.is_redirection() || status.is_client_error() => PartOutcome::NotStored,
            _ if self.sent || piece.looks_whole(forwarded) => PartOutcome::Unknown(size),
            _ => PartOutcome::NotStored,
        }
    }
}

impl Account {
    /// To be called between `open` and `admit`. Only `proxied` storage assembles files from several requests.
    pub(in crate::proxy) fn open_object(
        &mut self,
        head: &Parts,
        body: DeclaredSize,
        proxied: bool,
    ) -> Result<(), Refusal> {
        let piece = match self.capping().next() {
            None => None,
            Some(_) if !proxied => Some(Piece::whole(head, body)),
            Some(_) => match Piece::of(head, body) {
                Ok(piece) => Some(piece),
                Err(_) if self.enforced_cap().is_none() => Some(Piece::whole(head, body)),
                Err(error) => return Err(Refusal::invalid(StatusCode::BAD_REQUEST, error.to_string())),
            },
        };
        // The end of an upload is tracked even without a cap, because an abort often takes another route than the
        // parts.
        let ending = proxied.then(|| Ending::of(head)).flatten();
        if piece.is_some() || ending.is_some() {
            self.object = Some(Box::new(ObjectAccount { piece, ending, ..ObjectAccount::default() }));
        }
        Ok(())
    }

    /// Whether the upload has to go through a [`Batcher`](super::Batcher) for its size to be known.
    pub(in crate::proxy) fn reads_upload(&self) -> bool {
        self.object.as_ref().and_then(|object| object.piece.as_ref()).is_some_and(Piece::must_be_read)
    }

    /// Takes note of bytes that have come from the client, before they are charged.
    pub(super) fn record_received(&mut self, data: &[u8]) {
        if let Some(piece) = self.object.as_mut().and_then(|object| object.piece.as_mut()) {
            piece.receive(data);
        }
    }

    pub(super) async fn admit_object(&mut self) -> Result<(), Refusal> {
        let checked = poll_fn(|cx| self.poll_object(cx)).await;
        if matches!(checked, Err(Refusal::TooLarge { .. })) {
            // The dry run provides the quota headers of the 413.
            _ = poll_fn(|cx| self.poll_charge(ChargeKind::DryRun, cx, |_| Some(Amounts::default()))).await;
        }
        checked
    }

    /// Ready once the file has room for all that is known of the body. Can be polled again after that.
    pub(super) fn poll_object(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let Some(piece) = self.object.as_ref().and_then(|object| object.piece.as_ref()) else {
            return Poll::Ready(Ok(()));
        };
        let (attempt, size) = (piece.attempt, piece.size());
        self.check_object_size(piece.file_size())?;
        let cap = self.enforced_cap().map(|(cap, _)| cap);
        if let Some((attempt, object)) = attempt.zip(self.object.as_mut())
            && object.holding.is_none()
            && size > object.held
        {
            object.holding = Some((self.services.ledger.hold_part(attempt, size, cap), size));
        }
        Poll::Ready(match ready!(self.poll_hold(cx)) {
            None => Ok(()),
            Some(Ok(sum)) => self.check_object_size(sum),
            Some(Err(error)) => self.without_sum(&error),
        })
    }

    /// Completes the `hold_part` call in progress, if any, and yields the total size of the upload's parts.
    fn poll_hold(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<u64, LedgerError>>> {
        let cap = self.enforced_cap().map(|(cap, _)| cap);
        let Some(object) = &mut self.object else { return Poll::Ready(None) };
        let Some((reply, size)) = &mut object.holding else { return Poll::Ready(None) };
        let sum = ready!(Pin::new(reply).poll(cx));
        if cap.is_none_or(|cap| sum.as_ref().is_ok_and(|&sum| sum <= cap)) {
            object.held = *size;
        }
        object.needs_settling |= object.held > 0 || sum.is_err();
        object.holding = None;
        Poll::Ready(Some(sum))
    }

    /// Settles the part, or removes the multipart upload from the ledger if this request ended it.
    pub(super) fn poll_close_object(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_hold(cx));
        let Some(object) = &mut self.object else { return Poll::Ready(()) };
        if object.closing.is_none() {
            let (ledger, piece) = (&self.services.ledger, object.piece.as_ref().filter(|_| object.needs_settling));
            object.closing = match piece.and_then(|piece| Some((piece, piece.attempt?))) {
                Some((piece, attempt)) => Some(ledger.settle_part(attempt, object.outcome(piece, self.passed.upload))),
                None => object.ending.as_ref().and_then(Ending::ended).map(|upload| ledger.end_upload(upload)),
            };
        }
        if let Some(closing) = &mut object.closing {
            ready!(Pin::new(closing).poll(cx));
        }
        self.object = None;
        Poll::Ready(())
    }

    fn capping(&self) -> impl Iterator<Item = (u64, &Reservation)> {
        self.reservations.iter().filter_map(|held| Some((held.limits().max_object_size?.get(), held)))
    }

    /// The lowest `max_object_size` of any bucket that is not a shadow.
    fn enforced_cap(&self) -> Option<(u64, &Reservation)> {
        self.capping().filter(|(_, held)| !held.limits().shadow).min_by_key(|&(cap, _)| cap)
    }

    fn check_object_size(&mut self, size: u64) -> Result<(), Refusal> {
        self.check_size(|held| held.limits().exceeded_object_size(size))
    }

    /// The ledger has failed, which refuses the part unless all its caps are shadows.
    fn without_sum(&self, error: &LedgerError) -> Result<(), Refusal> {
        let Some((_, enforced)) = self.enforced_cap() else { return Ok(()) };
        self.services.recorder.refused(enforced.bucket(), Reason::Unavailable, enforced.limits());
        self.services.recorder.client_refused(&self.client);
        Err(unavailable(error))
    }
}
