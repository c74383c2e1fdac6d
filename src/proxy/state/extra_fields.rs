//! Header lines that join an HTTP/1 response's head after hyper has encoded it.
//!
//! In a `HeaderMap`, each quota header would be hashed, allocated, encoded and freed.

use std::cell::{Ref, RefCell, RefMut};

/// `RequestGuard` fills this while hyper has nothing left to write, so the next thing that hyper writes is that
/// response's head. `server/http1/stream.rs` puts the lines after the status line.
#[derive(Default)]
pub(crate) struct ExtraFields(RefCell<Vec<u8>>);

impl ExtraFields {
    /// Where to write whole lines. `None` while an earlier response's are still here.
    pub(in crate::proxy) fn begin(&self) -> Option<RefMut<'_, Vec<u8>>> {
        Some(self.0.borrow_mut()).filter(|lines| lines.is_empty())
    }

    pub(crate) fn waiting(&self) -> Option<Ref<'_, Vec<u8>>> {
        Some(self.0.borrow()).filter(|lines| !lines.is_empty())
    }

    pub(crate) fn clear(&self) {
        self.0.borrow_mut().clear();
    }
}
