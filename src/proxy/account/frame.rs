//! Charging one frame of a WebSocket, in an account of its own. The handshake's account holds the slot.

use std::future::poll_fn;

use super::Account;
use super::ledger_calls::ChargeKind;
use super::reservation::Reservation;
use crate::quota::{Amounts, Kind, Micros};
use crate::reply::Refusal;

/// A paced frame up to this size is charged and delayed as a whole, because pings cannot be sent in mid-frame.
const LARGEST_UNSLICED: u64 = 128 * 1024;

/// A data frame, as far as quotas care.
#[derive(Clone, Copy)]
pub(in crate::proxy) struct FrameCost {
    pub kind: Kind,
    pub starts_message: bool,
    pub length: u64,
    /// The size of the message up to the end of this frame.
    pub message_size: u64,
}

impl Account {
    /// Charges the frame's payload, and a request if it starts a client's message: in all buckets or in none.
    /// Returns how long a bucket delays it. A frame that was `refused_before` is not counted as refused again.
    pub(in crate::proxy) async fn admit_frame(
        &mut self,
        frame: FrameCost,
        refused_before: bool,
    ) -> Result<Micros, Refusal> {
        let FrameCost { kind, length, message_size, .. } = frame;
        self.refused_before = refused_before;
        if kind == Kind::Upload {
            if self.seems_too_large(message_size, 0) {
                self.confirm_size(message_size, 0).await?;
            }
            self.check_size(|held| held.limits().exceeded_object_size(message_size))?;
        }
        let is_request = frame.starts_message && kind == Kind::Upload;
        let cost = |held: &mut Reservation| {
            let due = match length {
                ..=LARGEST_UNSLICED => held.limits().counted(kind, length),
                _ => held.plan(kind, Some(length)),
            };
            let cost = Amounts { requests: is_request.into(), ..Amounts::only(kind, due) };
            (cost != Amounts::default()).then_some(cost)
        };
        let charge = if is_request { ChargeKind::Message } else { ChargeKind::Body(kind) };
        poll_fn(|cx| self.poll_charge(charge, cx, cost)).await
    }
}
