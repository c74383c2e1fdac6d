//! The request headers that the proxy itself acts on, found in one pass instead of a look-up each.

use http::header::{CONTENT_TYPE, EXPECT, HOST, ORIGIN};
use http::{HeaderMap, HeaderValue};

use crate::proxy::head::rewrite::is_hop_by_hop;

#[derive(Clone, Copy, Default)]
pub(in crate::proxy) struct HeaderSummary {
    pub hosts: usize,
    pub hop_by_hop: bool,
    pub origin: bool,
    pub expects_continue: bool,
    pub form: bool,
}

impl HeaderSummary {
    pub(in crate::proxy) fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            match *name {
                HOST => found.hosts += 1,
                ORIGIN => found.origin = true,
                // As in hyper, the last one counts.
                EXPECT => found.expects_continue = value.as_bytes().eq_ignore_ascii_case(b"100-continue"),
                CONTENT_TYPE => found.form = is_form(value),
                _ => found.hop_by_hop |= is_hop_by_hop(name),
            }
        }
        found
    }
}

fn is_form(content_type: &HeaderValue) -> bool {
    const FORM: &[u8] = b"multipart/form-data";
    content_type.as_bytes().get(..FORM.len()).is_some_and(|start| start.eq_ignore_ascii_case(FORM))
}
