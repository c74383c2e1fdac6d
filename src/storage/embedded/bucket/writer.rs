//! Writes a file of unknown length to a bucket, one part being sent while the next is filled.

use std::io;
use std::mem;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::Bucket;
use super::failure::{OrReject, no_buffer};
use crate::storage::embedded::Rejection;
use crate::storage::embedded::media::Sample;
use crate::storage::s3::{self, Buffered, MOST_PARTS, MultipartUpload, NewObject, Part, S3Client, S3Error};

/// How long the part being sent may go on once its upload is dropped. A part that storage is still writing when the
/// abort arrives could be left behind.
const GRACE: Duration = Duration::from_secs(1);

/// How long an HTTP/2 upload waits for memory. While it waits it fills the connection's window, which blocks the other
/// uploads on that connection from finishing and freeing theirs. Does not apply while storage is the delay.
const SHARED_CONNECTION_WAIT: Duration = Duration::from_secs(2);

/// An upload under way. Dropping it aborts its parts.
pub(super) struct Writer {
    client: S3Client,
    object: NewObject,
    shares_connection: bool,
    part: Part,
    size: u64,
    /// Taken from the first part before that is sent.
    sample: Option<Sample>,
    sending: Option<Sending>,
}

/// The task that sends a part. It yields nothing if it was given up.
struct Sending {
    task: JoinHandle<Result<Option<MultipartUpload>, S3Error>>,
    _wanted: oneshot::Sender<()>,
}

/// A whole file that is not yet visible.
pub(super) enum Unpublished {
    Small(S3Client, NewObject, Bytes),
    OnePart(S3Client, NewObject, Part),
    InParts(MultipartUpload),
}

impl Writer {
    pub(super) fn new(bucket: &Bucket<'_>, object: NewObject) -> Self {
        let client = bucket.client.clone();
        Self {
            part: client.bucket().first_part(bucket.uploader),
            shares_connection: bucket.shares_connection,
            client,
            object,
            size: 0,
            sample: None,
            sending: None,
        }
    }

    pub(super) fn check_size(&self, size: u64) -> Result<(), Rejection> {
        let most = MOST_PARTS * self.client.target().part_size;
        if size <= most {
            return Ok(());
        }
        Err(Rejection::too_large(format!("the file is larger than the {most} bytes that storage takes")))
    }

    /// Takes `data`. The failure of a part shows in a later call.
    pub(super) async fn write(&mut self, data: &[u8]) -> Result<(), Rejection> {
        self.size += data.len() as u64;
        self.check_size(self.size)?;
        let mut rest = self.part.fill(data);
        while !rest.is_empty() {
            // A full part is sent only once more data follows: a file of exactly one part needs no multipart upload.
            if self.part.is_full() {
                self.send_part().await?;
            }
            self.wait_for_room().await?;
            rest = self.part.fill(rest);
        }
        Ok(())
    }

    async fn wait_for_room(&mut self) -> Result<(), Rejection> {
        let deadline = Instant::now() + self.client.timeout;
        while timeout(SHARED_CONNECTION_WAIT.min(self.client.timeout), self.part.grow()).await.is_err() {
            // Keep waiting while our previous part is being sent: that has its own timeouts, and frees enough memory.
            let is_sending = self.sending.as_ref().is_some_and(|sending| !sending.task.is_finished());
            let blocks_others = self.shares_connection && !self.part.expects_room();
            if !is_sending && (blocks_others || Instant::now() >= deadline) {
                // If its last part has failed, that is the cause to report.
                self.sent().await?;
                return Err(no_buffer(self.client.bucket()));
            }
        }
        Ok(())
    }

    async fn send_part(&mut self) -> Result<(), Rejection> {
        if self.sample.is_none() {
            self.sample = Some(Sample::of(self.part.reader())?);
        }
        let upload = self.sent().await?;
        let next = self.part.next();
        let part = mem::replace(&mut self.part, next);
        let (client, object) = (self.client.clone(), self.object.clone());
        let (wanted, dropped) = oneshot::channel();
        let task = s3::spawn(async move {
            // Creating the upload is never cancelled, or we would not learn the id that is needed to abort it.
            let mut upload = match upload {
                Some(upload) => upload,
                None => MultipartUpload::create(client, object).await?,
            };
            tokio::select! {
                added = upload.add(part) => added.map(|()| Some(upload)),
                () = dropped.then(|_| sleep(GRACE)) => Ok(None),
            }
        });
        self.sending = Some(Sending { task, _wanted: wanted });
        Ok(())
    }

    /// Waits for the part that is being sent. `None` if there has been none.
    async fn sent(&mut self) -> Result<Option<MultipartUpload>, Rejection> {
        let Some(Sending { task, _wanted }) = self.sending.take() else { return Ok(None) };
        task.await.map_err(io::Error::from)?.or_reject(&self.client)
    }

    /// Returns the file's size, what its start looks like, and the file.
    pub(super) async fn finish(mut self) -> Result<(u64, Sample, Unpublished), Rejection> {
        if self.sending.is_some() {
            self.send_part().await?;
        }
        match (self.sent().await?, self.sample) {
            (Some(upload), Some(sample)) => Ok((self.size, sample, Unpublished::InParts(upload))),
            _ => {
                let sample = Sample::of(self.part.reader())?;
                Ok((self.size, sample, Unpublished::OnePart(self.client, self.object, self.part)))
            }
        }
    }
}

impl Unpublished {
    /// Returns the object's entity tag, if storage gave one.
    pub(super) async fn publish(self) -> Result<Option<String>, S3Error> {
        match self {
            Self::Small(client, object, content) => Ok(client.put(&object, &mut Buffered::file(&[content])).await?),
            Self::OnePart(client, object, mut part) => {
                Ok(client.put(&object, &mut Buffered::file(part.blocks())).await?)
            }
            Self::InParts(upload) => upload.complete().await,
        }
    }
}
