//! Sockets, TLS, lingering close and zero-copy transfer. Everything here belongs to one thread.

mod connection_header;
mod inline_waker;
mod lazy_timer;
mod linger;
mod read_ahead;
mod read_coalescing;
mod socket;
mod stream;
pub(crate) mod tls;
mod write_batch;
mod zero_copy;

pub(crate) use connection_header::{asks_to_close, connection_options};
pub(crate) use inline_waker::InlineWaker;
pub(crate) use lazy_timer::LazyTimer;
pub(crate) use linger::{Linger, linger};
pub(crate) use read_coalescing::{delay_before_park, skip_next_delay};
pub(crate) use socket::{Side, Socket};
pub(crate) use stream::Stream;
pub(crate) use write_batch::flush_small_writes;
pub(crate) use zero_copy::{Inbound, InboundError};
