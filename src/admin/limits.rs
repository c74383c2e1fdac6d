//! What the admin listener accepts.

use std::time::Duration;

pub(super) const MAX_CONNECTIONS: usize = 1024;
pub(super) const MAX_BODY: usize = 16 << 10;
pub(super) const BODY_TIMEOUT: Duration = Duration::from_secs(10);
