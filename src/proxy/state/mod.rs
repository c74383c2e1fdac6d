//! What outlives a request.

pub(super) mod connection;
pub(super) mod settings;
