//! What outlives a request.

mod connection;
mod extra_fields;
mod inline_waker;
mod read_buffers;
mod services;
mod settings;
mod snapshot;
mod splice_hooks;

pub(super) use connection::address_text;
pub(crate) use connection::{ClientConnection, ProxyHeader, STREAMS_PER_CONNECTION_WINDOW};
pub(crate) use read_buffers::{BufferRead, CONNECTION_WINDOW};
pub(crate) use services::Services;
pub(crate) use settings::{Endpoints, ResourceLimits, RouteSettings, RouteTimeouts, Settings, Timeouts};
pub(super) use snapshot::OpenTarget;
pub(crate) use snapshot::{ConfigSnapshot, SnapshotError};
