//! The store's files as the objects of an S3 bucket, laid out as they would be in a directory.

pub(super) mod failure;
mod last_part;
mod put;
mod records;
mod writer;

use std::ops::Range;
use std::time::UNIX_EPOCH;

use super::address::Address;
use super::backend::{Backend, File, FormFile, Stored};
use super::conditions::Version;
use super::record::{Fields, Record, new_id};
use super::{FileBody, PRIVATE_FOLDER, Rejection, StoreError, media};
use crate::storage::http::{BodySource, StorageBody};
use crate::storage::s3::{self, Effect, Key, Meaning, NewObject, ObjectInfo, S3Client, S3Target};
use failure::{OrReject, failed_write};
use writer::Writer;

const UNCHECKED: &str = "storage would not say that a name is free; give the key s3:ListBucket, and s3:GetObject, \
                         without which only If-None-Match protects files";

pub(super) struct Bucket<'a> {
    pub client: S3Client,
    /// The client whose share of the buffers an upload uses.
    pub uploader: &'a str,
    pub shares_connection: bool,
}

pub(super) struct Object {
    key: Key,
    info: ObjectInfo,
    /// `Some` if all of it has been asked for already.
    content: Option<StorageBody>,
}

/// The key of the file at `address`. Refuses a path that could name a record, of this store or of another whose prefix
/// extends this one's.
fn key(target: &S3Target, address: &Address) -> Result<Key, Rejection> {
    let path = format!("{}/{}", address.bucket(), address.name());
    if path.to_ascii_lowercase().replace('\\', "/").contains(&format!("{PRIVATE_FOLDER}/")) {
        return Err(Rejection::invalid(format!("a folder's name cannot end in {PRIVATE_FOLDER}")));
    }
    target
        .key(&path)
        .ok_or_else(|| Rejection::invalid("the path is too long, or has a `.` or `..` segment between backslashes"))
}

impl Backend for Bucket<'_> {
    type FormFile = UploadedForm;
    type Handle = Object;

    async fn put<B: BodySource>(
        &self,
        address: &Address,
        preconditions: Result<(), Rejection>,
        length: Option<u64>,
        body: &mut B,
    ) -> Result<Stored, StoreError<B::Error>> {
        let key = key(self.client.target(), address)?;
        let claim = self.client.bucket().claim(&key);
        let is_unchecked = match self.client.exists(&key).await {
            Ok(true) => return Err(Rejection::taken().into()),
            // Without the right to list, S3 does not say that a key is free. Then only the write can tell.
            Err(error) if error.means(Meaning::Denied) && self.client.target().conditional_writes => true,
            other => other.or_reject(&self.client).map(|_| false)?,
        };
        preconditions?;
        let object = NewObject::new(key, media::passive_type_by_name(address.file_name()));
        let (size, etag) = put::send(self, object, claim, length, body).await?;
        if is_unchecked {
            self.client.bucket().warn("unchecked", UNCHECKED);
        }
        Ok(Stored { size, version: etag.map(|etag| Version::new(&etag, UNIX_EPOCH)) })
    }

    async fn start_form(&self, bucket: String) -> Result<UploadedForm, Rejection> {
        // The id is part of the key, which a multipart upload must name at its start.
        let id = new_id()?;
        let object = NewObject::new(key(self.client.target(), &Address::of_id(&bucket, id))?, media::BINARY);
        Ok(UploadedForm { client: self.client.clone(), writer: Writer::new(self, object), bucket, id })
    }

    async fn record(&self, id: u64) -> Result<Option<Record>, Rejection> {
        records::load(&self.client, id).await
    }

    async fn open(&self, address: &Address, will_read_all: bool) -> Result<Option<File<Object>>, Rejection> {
        let Ok(key) = key(self.client.target(), address) else { return Ok(None) };
        let found = match will_read_all {
            true => self.client.get(&key).await.or_reject(&self.client)?.map(|(info, content)| (info, Some(content))),
            false => self.client.head(&key).await.or_reject(&self.client)?.map(|info| (info, None)),
        };
        Ok(found.map(|(info, content)| {
            let modified = info.modified.unwrap_or(UNIX_EPOCH);
            let version = match &info.etag {
                Some(etag) => Version::new(etag, modified),
                None => Version::by_time_and_size(modified, info.size),
            };
            File { size: info.size, version, handle: Object { key, info, content } }
        }))
    }

    async fn read(&self, object: Object, span: Range<u64>) -> Result<FileBody, Rejection> {
        let content = match object.content {
            _ if span.is_empty() => return Ok(FileBody::empty()),
            Some(content) => Some(content),
            None => self.client.get_span(&object.key, &object.info, &span).await.or_reject(&self.client)?,
        };
        Ok(FileBody::object(content.ok_or_else(Rejection::not_found)?, self.client.bucket().clone()))
    }
}

pub(super) struct UploadedForm {
    client: S3Client,
    writer: Writer,
    bucket: String,
    id: u64,
}

impl FormFile for UploadedForm {
    async fn write(&mut self, data: &[u8]) -> Result<(), Rejection> {
        self.writer.write(data).await
    }

    async fn publish(self, fields: Fields) -> Result<Record, Rejection> {
        let (_, sample, unpublished) = self.writer.finish().await?;
        let record = Record::new(self.id, self.bucket, fields, &sample);
        // Runs to the end even if the client leaves, so that no record is left without its file.
        let publishing = s3::see_through(async move {
            records::create(&self.client, &record).await?;
            match unpublished.publish().await {
                Ok(_) => Ok(record),
                Err(error) => {
                    if error.effect == Effect::None {
                        records::withdraw(&self.client, record.data.id).await;
                    }
                    Err(failed_write(self.client.bucket(), &error))
                }
            }
        });
        publishing.await.map_err(std::io::Error::other)?
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::embedded::address::segments;
    use crate::storage::s3::tests::target;

    #[test]
    fn no_path_is_a_record_of_this_store_or_of_one_below_it() {
        let key = |path| key(&target("http://s3.test", "", true), &Address::for_put(segments(path)?)?);
        for path in ["/.bytegate/records/1.json", "/a/.bytegate/records/1", "/pro-.ByteGate/x", "/a/b.bytegate%5Cc"] {
            assert_eq!(key(path).unwrap_err().status, 400, "{path}");
        }
        assert!(key("/a/notes.bytegate").is_ok());
    }
}
