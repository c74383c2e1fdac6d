//! Records in a bucket. Each names its own format, since nothing is read from a bucket at start-up.

use std::io;

use serde::{Deserialize, Serialize};

use super::failure::{OrReject, broken_download, damaged_record};
use crate::storage::embedded::record::Record;
use crate::storage::embedded::{PRIVATE_FOLDER, Rejection};
use crate::storage::s3::{Buffered, Key, NewObject, S3Client};

const FORMAT: u64 = 1;
const LARGEST_RECORD: usize = 16 * 1024;

#[derive(Serialize)]
struct Versioned<'a> {
    format: u64,
    #[serde(flatten)]
    record: &'a Record,
}

/// A record's format number. A record that was copied from a directory has none.
#[derive(Deserialize)]
struct Format {
    format: Option<u64>,
}

fn path(id: u64) -> String {
    format!("{PRIVATE_FOLDER}/records/{id}.json")
}

fn key(client: &S3Client, id: u64) -> Result<Key, Rejection> {
    client.target().key(&path(id)).ok_or_else(|| Rejection::invalid("the path is too long"))
}

pub(super) async fn create(client: &S3Client, record: &Record) -> Result<(), Rejection> {
    let json = serde_json::to_vec(&Versioned { format: FORMAT, record }).map_err(io::Error::from)?;
    let object = NewObject::new(key(client, record.data.id)?, "application/json");
    client.put(&object, &mut Buffered::file(&[json.into()])).await.or_reject(client).map(drop)
}

/// Removes the record of a file that was not stored. If it stays, it is never served.
pub(super) async fn withdraw(client: &S3Client, id: u64) {
    if let Ok(key) = key(client, id)
        && let Err(error) = client.delete(&key).await
    {
        client.bucket().warn("withdraw", format_args!("{} is left without its file: {error}", path(id)));
    }
}

pub(super) async fn load(client: &S3Client, id: u64) -> Result<Option<Record>, Rejection> {
    let Some((_, content)) = client.get(&key(client, id)?).await.or_reject(client)? else { return Ok(None) };
    let json = content.read_to_end(LARGEST_RECORD).await.map_err(|error| broken_download(client.bucket(), error))?;
    parse(&json.unwrap_or_default()).map(Some).map_err(|error| damaged_record(client.bucket(), &path(id), &error))
}

#[derive(Debug, thiserror::Error)]
pub(super) enum RecordError {
    // serde's own message would quote the record, which holds a user's text.
    #[error("is damaged")]
    Damaged(#[from] serde_json::Error),
    #[error("has format {0}, and this bytegate knows only format {FORMAT}: upgrade bytegate")]
    Format(u64),
}

fn parse(json: &[u8]) -> Result<Record, RecordError> {
    match serde_json::from_slice::<Format>(json)?.format.unwrap_or(1) {
        FORMAT => Ok(serde_json::from_slice(json)?),
        other => Err(RecordError::Format(other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIELDS: &str =
        r#""id":1000000000000001,"name":"a","bucket":"b","metadata":{"type":"TEXT"},"content_type":"text/plain""#;

    #[test]
    fn format_1_is_written_and_read_as_documented() {
        let record = parse(format!("{{{FIELDS}}}").as_bytes()).unwrap();
        let written = serde_json::to_string(&Versioned { format: FORMAT, record: &record }).unwrap();
        assert_eq!(written, format!(r#"{{"format":1,{FIELDS}}}"#));
        assert_eq!(parse(written.as_bytes()).unwrap().data.name, "a");
    }

    #[test]
    fn a_newer_format_is_told_from_damage() {
        assert!(matches!(parse(br#"{"format":2,"other":[]}"#), Err(RecordError::Format(2))));
        assert!(matches!(parse(br#"{"format":1,"id":"#), Err(RecordError::Damaged(_))));
    }
}
