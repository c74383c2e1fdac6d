//! Whether storage's answer says that a multipart upload is over.

use http::request::Parts;
use http::{Method, StatusCode};

use super::{query, upload_name};
use crate::ledger::UploadName;

const COMPLETED: &[u8] = b"<CompleteMultipartUploadResult";
/// Enough for the XML declaration and the root's name.
const LONGEST_START: usize = 128;

/// A request to abort or complete an upload, and what storage has said to it.
pub(in crate::proxy) struct Ending {
    upload: UploadName,
    aborts: bool,
    status: Option<StatusCode>,
    /// The start of the response's body, without the white space that storage sends while it works.
    start: Vec<u8>,
}

impl Ending {
    pub(in crate::proxy) fn of(head: &Parts) -> Option<Self> {
        let query = head.uri.query().filter(|_| matches!(head.method, Method::DELETE | Method::POST))?;
        let upload = upload_name(head, &query::upload_alone(query.as_bytes())?);
        Some(Self { upload, aborts: head.method == Method::DELETE, status: None, start: Vec::new() })
    }

    pub(in crate::proxy) fn record_answer(&mut self, status: StatusCode) {
        self.status = Some(status);
    }

    pub(in crate::proxy) fn record_response(&mut self, data: &[u8]) {
        let room = LONGEST_START - self.start.len();
        self.start.extend(data.iter().filter(|byte| !byte.is_ascii_whitespace()).take(room));
    }

    /// The upload, if storage has ended it. A failure to complete can come with a 200.
    pub(in crate::proxy) fn ended(&self) -> Option<UploadName> {
        let root = self.start.split_inclusive(|&byte| byte == b'>').find(|tag| !tag.starts_with(b"<?"));
        let has_ended = match self.aborts {
            true => self.status == Some(StatusCode::NO_CONTENT),
            false => self.status == Some(StatusCode::OK) && root.is_some_and(|root| root.starts_with(COMPLETED)),
        };
        has_ended.then_some(self.upload)
    }
}
