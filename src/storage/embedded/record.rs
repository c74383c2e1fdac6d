//! What is remembered about a file that came in a form. Everything here blocks.
//!
//! The record is published before its file, so a visible file always has one. Until the file is
//! there too, the record keeps a name among the incoming files, by which a sweep finds it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::address::{Address, IDS};
use super::directory::{Directory, link_unless_taken};
use super::form::Fields;
use super::media::{self, Media};
use super::{Rejection, incoming};

const PENDING_SUFFIX: &str = ".record";

/// Random, so that instances need not agree on anything and one id does not give away the next.
fn new_id() -> io::Result<u64> {
    let mut random = [0; 8];
    aws_lc_rs::rand::fill(&mut random).map_err(|_| io::Error::other("the system has no random numbers"))?;
    Ok(IDS.start + u64::from_ne_bytes(random) % (IDS.end - IDS.start))
}

/// A file as Effis describes it to clients.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct FileData {
    pub id: u64,
    pub name: String,
    pub bucket: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub spoiler: bool,
    pub metadata: Media,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(flatten)]
    pub data: FileData,
    pub content_type: String,
}

impl Record {
    pub(super) fn new(bucket: String, fields: Fields, file: &File) -> io::Result<Self> {
        let (content_type, metadata) = media::examine(file, &fields.name)?;
        let data = FileData { id: new_id()?, name: fields.name, bucket, spoiler: fields.spoiler, metadata };
        Ok(Self { data, content_type: content_type.to_owned() })
    }

    pub(super) fn address(&self) -> Address {
        Address::of_id(&self.data.bucket, self.data.id)
    }

    /// Publishes this record and `file`, under another id if this one is taken.
    pub(super) fn publish(mut self, directory: &Directory, file: &NamedTempFile) -> Result<Self, Rejection> {
        let _pending = loop {
            let mut pending = incoming::create(&directory.incoming(), PENDING_SUFFIX)?;
            pending.write_all(&serde_json::to_vec(&self).map_err(io::Error::from)?)?;
            pending.as_file().sync_all()?;
            if link_unless_taken(&pending, &directory.record_path(self.data.id))? {
                break pending;
            }
            self.data.id = new_id()?;
        };
        let synced = directory.sync_records().map_err(Rejection::from);
        if let Err(rejection) = synced.and_then(|()| directory.publish(file, &self.address())) {
            fs::remove_file(directory.record_path(self.data.id))?;
            return Err(rejection);
        }
        Ok(self)
    }

    /// The record of the file `id` in `bucket`.
    pub(super) fn load(directory: &Directory, bucket: &str, id: u64) -> io::Result<Option<Self>> {
        let path = directory.record_path(id);
        let json = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let record: Self = serde_json::from_slice(&json)
            .map_err(|error| io::Error::other(format!("{} is damaged: {error}", path.display())))?;
        Ok((record.data.bucket == bucket).then_some(record))
    }

    /// Given the `leftover` of a crash, removes the record it stands for if the file never followed.
    pub(super) fn withdraw_if_orphaned(directory: &Directory, leftover: &Path) -> io::Result<()> {
        if !leftover.to_string_lossy().ends_with(PENDING_SUFFIX) {
            return Ok(());
        }
        // One that is only half written was never published.
        let json = fs::read(leftover)?;
        let Ok(record) = serde_json::from_slice::<Self>(&json) else { return Ok(()) };
        let path = directory.record_path(record.data.id);
        if fs::read(&path).is_ok_and(|published| published == json) && directory.open_file(&record.address())?.is_none()
        {
            fs::remove_file(path)?;
        }
        Ok(())
    }
}
