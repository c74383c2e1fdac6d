//! How a request adds to a file that is sent in several requests: S3 multipart uploads, tus, or ranges. No I/O.

mod aws_chunked;
mod ending;
mod position;
mod query;
#[cfg(test)]
mod tests;

use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, Method};

use super::head::{DECODED_LENGTH, DeclaredSize};
use crate::ledger::{Attempt, UploadName};
use aws_chunked::AwsChunked;
pub(super) use ending::Ending;
use position::{Position, PositionError};
use query::{QueryError, UploadId};

/// Why a head does not say how large its file is.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum PieceError {
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error(transparent)]
    Position(#[from] PositionError),
}

/// One request's body as a piece of a file. Its size is what the head says, until more than that is received.
pub(super) struct Piece {
    /// `Some` if it is a part of a multipart upload.
    pub attempt: Option<Attempt>,
    position: Position,
    declared: DeclaredSize,
    /// `Some` if storage will decode the body.
    chunks: Option<AwsChunked>,
    received: u64,
}

impl Piece {
    /// A body that is a whole file, as on storage that cannot assemble pieces.
    pub(super) fn whole(head: &Parts, mut declared: DeclaredSize) -> Self {
        // Anything can be labelled as a form, but only a POST is unpacked.
        if head.method != Method::POST {
            declared.allowance = 0;
        }
        Self { attempt: None, position: Position::default(), declared, chunks: None, received: 0 }
    }

    pub(super) fn of(head: &Parts, mut declared: DeclaredSize) -> Result<Self, PieceError> {
        let position = Position::of(&head.headers)?;
        let query = head.uri.query().filter(|_| declared.length != Some(0)).unwrap_or_default();
        let attempt = query::part(query.as_bytes())?.map(|(id, part)| Attempt::new(upload_name(head, &id), part));
        let (is_placed, position) = (position.is_some(), position.unwrap_or_default());
        // Whatever the headers say, storage unpacks no piece as a form, and decodes `aws-chunked` only in an S3 PUT.
        if is_placed || attempt.is_some() {
            declared.allowance = 0;
        }
        let chunks = decoded_length(&head.headers).filter(|_| head.method == Method::PUT && !is_placed);
        Ok(Self { attempt, position, chunks: chunks.map(AwsChunked::new), ..Self::whole(head, declared) })
    }

    /// Whether its size is only known from its bytes, which must then go to [`Piece::receive`].
    pub(super) fn must_be_read(&self) -> bool {
        self.chunks.is_some() || self.declared.length.is_none()
    }

    pub(super) fn receive(&mut self, data: &[u8]) {
        self.received += data.len() as u64;
        self.chunks.iter_mut().for_each(|chunks| chunks.receive(data));
    }

    /// The size to reserve: the larger of the claimed size and the real size so far.
    pub(super) fn size(&self) -> u64 {
        let expected = self.chunks.as_ref().map(|chunks| chunks.expected(self.declared.length));
        expected.or(self.declared.hint).unwrap_or(0).max(self.real_size())
    }

    /// The size by the HTTP length or the bytes received, ignoring headers that nothing enforces.
    pub(super) fn real_size(&self) -> u64 {
        self.chunks.as_ref().map(AwsChunked::size).or(self.declared.length).unwrap_or(self.received)
    }

    /// The smallest size that the file can have, judged by this request alone.
    pub(super) fn file_size(&self) -> u64 {
        let end = self.position.offset.saturating_add(self.size().saturating_sub(self.declared.allowance));
        end.max(self.position.length)
    }

    /// Whether storage could consider the piece complete after `forwarded` bytes, even if the body never ends.
    pub(super) fn looks_whole(&self, forwarded: u64) -> bool {
        let lengths = [self.declared.length, self.chunks.as_ref().map_or(self.declared.hint, AwsChunked::whole_at)];
        forwarded > 0 && lengths.into_iter().flatten().any(|length| forwarded >= length)
    }
}

/// The decoded length of an `aws-chunked` body. Storage recognises such a body by its `x-amz-content-sha256`, not by
/// `Content-Encoding`.
fn decoded_length(headers: &HeaderMap) -> Option<u64> {
    let only = |name| {
        let mut values = headers.get_all(name).into_iter();
        values.next().filter(|_| values.next().is_none())?.to_str().ok()
    };
    only("x-amz-content-sha256").filter(|hash| hash.starts_with("STREAMING-"))?;
    only(DECODED_LENGTH)?.parse().ok()
}

/// The id alone names an upload, because some storage takes its parts at any path.
fn upload_name(head: &Parts, id: &UploadId<'_>) -> UploadName {
    let host = head.headers.get(HOST).map_or(&[][..], |host| host.as_bytes());
    // The port is left out, because instances that share a ledger may listen on different ports.
    let host = host.split(|&byte| byte == b':').next().unwrap_or_default();
    UploadName::new(&id.folded, &[host, head.uri.path().as_bytes(), id.as_sent].join(&b' '))
}
