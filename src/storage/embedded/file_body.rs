//! The body of the store's replies.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response};
use tokio::task::{JoinHandle, spawn_blocking};

use super::Rejection;
use super::bucket::failure::broken_download;
use crate::net::{BodyPart, SpliceBuffer};
use crate::storage::http::StorageBody;
use crate::storage::s3::S3Bucket;

const CHUNK: u64 = 128 * 1024;

/// Part of a file on disk or in a bucket, or a few bytes from memory.
pub(crate) struct FileBody(Source);

enum Source {
    Memory(Bytes),
    Disk { file: Arc<File>, unsent: Range<u64>, reading: Option<JoinHandle<io::Result<Bytes>>> },
    Object(StorageBody, Arc<S3Bucket>),
}

impl FileBody {
    pub(super) fn empty() -> Self {
        Self(Source::Memory(Bytes::new()))
    }

    pub(super) fn span(file: File, span: Range<u64>) -> Self {
        Self(Source::Disk { file: Arc::new(file), unsent: span, reading: None })
    }

    /// `content` must have a declared length.
    pub(super) fn object(content: StorageBody, bucket: Arc<S3Bucket>) -> Self {
        Self(Source::Object(content, bucket))
    }

    /// A 200 reply holding `value`.
    pub(super) fn json(value: &impl serde::Serialize) -> Response<Self> {
        let json = serde_json::to_vec(value).expect("the store's replies have only string keys");
        let length = json.len();
        let mut response = Response::new(Self(Source::Memory(json.into())));
        response.headers_mut().extend([
            (CONTENT_LENGTH, length.into()),
            (CONTENT_TYPE, HeaderValue::from_static("application/json")),
            (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
        response
    }

    pub(crate) fn remaining(&self) -> u64 {
        match &self.0 {
            Source::Memory(bytes) => bytes.len() as u64,
            Source::Disk { unsent, .. } => unsent.end - unsent.start,
            Source::Object(content, _) => content.remaining().unwrap_or(0),
        }
    }

    /// With `may_splice`, an object is spliced, and so is what the page cache has of a file. The rest of a file is
    /// read away from the worker.
    pub(crate) fn poll_part(
        &mut self,
        cx: &mut Context<'_>,
        may_splice: bool,
    ) -> Poll<Option<Result<BodyPart, Rejection>>> {
        let length = self.remaining().min(CHUNK);
        let chunk = match &mut self.0 {
            _ if length == 0 => return Poll::Ready(None),
            Source::Memory(bytes) => std::mem::take(bytes),
            Source::Disk { file, unsent, reading } => {
                if may_splice
                    && reading.is_none()
                    && let Some(cached) = SpliceBuffer::from_file(file, unsent)
                {
                    unsent.start += cached.len() as u64;
                    return Poll::Ready(Some(Ok(BodyPart::Spliced(cached))));
                }
                let read = reading.get_or_insert_with(|| read_chunk(Arc::clone(file), unsent.start, length));
                let outcome = ready!(Pin::new(read).poll(cx));
                *reading = None;
                let chunk = outcome.map_err(io::Error::from)??;
                unsent.start += length;
                chunk
            }
            Source::Object(content, bucket) => {
                return content.poll_part(cx, may_splice).map_err(|error| broken_download(bucket, error));
            }
        };
        Poll::Ready(Some(Ok(BodyPart::Data(chunk))))
    }
}

/// A file that has shrunk is an error, so that the client does not mistake a truncated body for the whole file.
fn read_chunk(file: Arc<File>, offset: u64, length: u64) -> JoinHandle<io::Result<Bytes>> {
    spawn_blocking(move || {
        let mut chunk = vec![0; length as usize];
        file.read_exact_at(&mut chunk, offset).map(|()| chunk.into())
    })
}
