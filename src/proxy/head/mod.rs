//! Reading a request's head, and the few changes that heads undergo on their way through.

mod destination;
mod forwarding;
mod hop_by_hop;
mod loops;
mod name_headers;
mod origin;
mod rewrite;
mod summary;

pub(super) use destination::Origins;
pub(super) use forwarding::{Forwarding, remove_forwarding_claims};
pub(super) use hop_by_hop::{asks_to_close, has_option, strip_hop_by_hop};
pub(super) use loops::{LoopMark, refuse_loop};
pub(super) use name_headers::remove_name_headers;
pub(super) use origin::OwnOrigin;
pub(super) use rewrite::{encode_head, encode_interim, normalise};
pub(super) use summary::{DECODED_LENGTH, DeclaredSize, HeaderSummary};
