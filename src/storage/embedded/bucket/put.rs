//! The three ways in which a `PUT` reaches a bucket.

use std::io;

use bytes::Bytes;
use http::StatusCode;

use super::Bucket;
use super::failure::{failed_write, lost_turn};
use super::last_part::LastPartInTurn;
use super::writer::{Unpublished, Writer};
use crate::storage::embedded::{Rejection, RejectionKind, StoreError, next_data};
use crate::storage::http::BodySource;
use crate::storage::s3::{self, CallError, Claim, Meaning, NewObject, Streamed};

/// A body up to this size is read before it is sent, so that it can be sent again.
const SMALL_BODY: u64 = 64 * 1024;

/// Returns the file's size, and its entity tag if storage gave one.
pub(super) async fn send<B: BodySource>(
    bucket: &Bucket<'_>,
    object: NewObject,
    claim: Claim,
    length: Option<u64>,
    body: &mut B,
) -> Result<(u64, Option<String>), StoreError<B::Error>> {
    let client = bucket.client.clone();
    let (size, file) = match length {
        Some(size @ ..=SMALL_BODY) => (size, Unpublished::Small(client, object, read_all(body).await?)),
        Some(size) if size <= client.target().largest_put() => {
            return Ok((size, stream(bucket, &object, claim, size, body).await?));
        }
        _ => {
            let mut writer = Writer::new(bucket, object);
            writer.check_size(length.unwrap_or(0))?;
            while let Some(data) = next_data(body).await? {
                writer.write(&data).await?;
            }
            writer.finish().await.map(|(size, _, file)| (size, file))?
        }
    };
    let turn = claim.take_turn().await.map_err(lost_turn)?;
    // The turn must last until storage has answered, even if the client leaves.
    let publishing = s3::see_through(async move {
        let published = file.publish().await;
        turn.end(published.as_ref().err());
        published
    });
    let published = publishing.await.map_err(|error| Rejection::from(io::Error::from(error)))?;
    Ok((size, published.map_err(|error| failed_write(bucket.client.bucket(), &error))?))
}

/// Copies the body, since each piece of it may keep a whole read buffer alive.
async fn read_all<B: BodySource>(body: &mut B) -> Result<Bytes, StoreError<B::Error>> {
    let mut content = Vec::new();
    while let Some(data) = next_data(body).await? {
        content.extend_from_slice(&data);
    }
    Ok(content.into())
}

async fn stream<B: BodySource>(
    bucket: &Bucket<'_>,
    object: &NewObject,
    claim: Claim,
    length: u64,
    body: &mut B,
) -> Result<Option<String>, StoreError<B::Error>> {
    let mut body = LastPartInTurn::new(body, length, claim);
    let written = match bucket.client.put(object, &mut Streamed::new(&mut body, length)).await {
        Ok(etag) => Ok(etag),
        Err(CallError::S3(error)) => Err(error),
        Err(CallError::Body(error)) => return Err(error),
    };
    body.turn.into_iter().for_each(|turn| turn.end(written.as_ref().err()));
    written.map_err(|error| match error.means(Meaning::BodyTooSlow) {
        true => {
            let rejection = Rejection::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly for storage");
            Rejection { kind: RejectionKind::Stalled, ..rejection }.into()
        }
        false => failed_write(bucket.client.bucket(), &error).into(),
    })
}
