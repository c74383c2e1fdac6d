//! Holds back the end of a streamed upload until it is that upload's turn to create the object.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::failure::lost_turn;
use crate::net::BodyPart;
use crate::storage::embedded::StoreError;
use crate::storage::http::BodySource;
use crate::storage::s3::{Claim, Lost, Turn};

/// The longest wait for the turn. MinIO locks a key while it is being streamed to, so the upload that has the turn may
/// be waiting for this one, which must then give up.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub(super) struct LastPartInTurn<'a, B> {
    body: &'a mut B,
    unread: u64,
    last_part: Option<BodyPart>,
    /// Polled only while there is a `last_part`, and so never after its end.
    waiting: LocalBoxFuture<'static, Result<Turn, Lost>>,
    pub turn: Option<Turn>,
}

impl<'a, B> LastPartInTurn<'a, B> {
    pub(super) fn new(body: &'a mut B, length: u64, claim: Claim) -> Self {
        let waiting = Box::pin(async {
            tokio::time::timeout(LONGEST_WAIT, claim.take_turn()).await.unwrap_or(Err(Lost::Uncertain))
        });
        Self { body, unread: length, last_part: None, waiting, turn: None }
    }
}

impl<B: BodySource> BodySource for LastPartInTurn<'_, B> {
    type Error = StoreError<B::Error>;

    fn poll_part(&mut self, cx: &mut Context<'_>, may_splice: bool) -> Poll<Option<Result<BodyPart, Self::Error>>> {
        if self.unread > 0 {
            let part = ready!(self.body.poll_part(cx, may_splice)).transpose().map_err(StoreError::Body)?;
            self.unread = self.unread.saturating_sub(part.as_ref().map_or(0, BodyPart::size) as u64);
            if self.unread > 0 {
                return Poll::Ready(part.map(Ok));
            }
            self.last_part = part;
        }
        if self.last_part.is_none() {
            return Poll::Ready(None);
        }
        let turn = ready!(self.waiting.as_mut().poll(cx));
        let last_part = self.last_part.take();
        self.turn = Some(turn.map_err(lost_turn)?);
        Poll::Ready(last_part.map(Ok))
    }

    fn is_our_refusal(error: &Self::Error) -> bool {
        matches!(error, StoreError::Body(cut) if B::is_our_refusal(cut))
    }

    fn pause(&mut self) {
        self.body.pause();
    }
}
