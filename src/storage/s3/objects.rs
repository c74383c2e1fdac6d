//! Reading, creating and deleting one object.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_NONE_MATCH, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::client::{Call, Reply};
use super::payload::{Buffered, Payload};
use super::{CallError, Effect, Failure, Key, Meaning, S3Client, S3Error};
use crate::storage::date::date;
use crate::storage::http::StorageBody;

/// A random mark on each object, by which a write whose reply was lost can recognise its own object.
const UPLOAD_MARK: HeaderName = HeaderName::from_static("x-amz-meta-bytegate-upload");

pub(crate) struct ObjectInfo {
    pub size: u64,
    /// Without its quotes.
    pub etag: Option<String>,
    pub modified: Option<SystemTime>,
    mark: Option<HeaderValue>,
}

impl ObjectInfo {
    fn new(headers: &HeaderMap, size: u64) -> Self {
        Self {
            size,
            etag: etag(headers),
            modified: date(headers, LAST_MODIFIED),
            mark: headers.get(UPLOAD_MARK).cloned(),
        }
    }
}

pub(super) fn etag(headers: &HeaderMap) -> Option<String> {
    unquote(headers.get(ETAG)?.to_str().ok()?)
}

/// An entity tag's own characters, if they are safe in a header and in a list of tags.
pub(super) fn unquote(etag: &str) -> Option<String> {
    let tag = etag.trim_start_matches("W/").trim_matches('"');
    let is_plain = tag.bytes().all(|byte| byte.is_ascii_graphic() && !b"\",".contains(&byte));
    (is_plain && (1..=256).contains(&tag.len())).then(|| tag.to_owned())
}

/// An object that is to be created, and must replace none.
#[derive(Clone)]
pub(crate) struct NewObject {
    pub key: Key,
    content_type: &'static str,
    mark: HeaderValue,
}

impl NewObject {
    pub(crate) fn new(key: Key, content_type: &'static str) -> Self {
        let mark = HeaderValue::try_from(format!("{:032x}", fastrand::u128(..)));
        Self { key, content_type, mark: mark.expect("hex digits are a valid header value") }
    }

    pub(super) fn describe(&self, headers: &mut HeaderMap) {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(self.content_type));
        headers.insert(UPLOAD_MARK, self.mark.clone());
    }
}

impl S3Client {
    /// `None` if there is no such object.
    pub(crate) async fn head(&self, key: &Key) -> Result<Option<ObjectInfo>, S3Error> {
        let found = self.head_or_cause(key).await?;
        // A reply to HEAD does not tell a missing bucket from a missing object.
        if found.is_none() && !self.bucket().is_known.load(Ordering::Relaxed) {
            self.fetch(key, Some(&(0..1))).await?;
        }
        Ok(found)
    }

    /// Like `head`, but does not check that the bucket exists: the write that follows will show that.
    pub(crate) async fn exists(&self, key: &Key) -> Result<bool, S3Error> {
        Ok(self.head_or_cause(key).await?.is_some())
    }

    async fn head_or_cause(&self, key: &Key) -> Result<Option<ObjectInfo>, S3Error> {
        match self.head_once(key).await {
            // A reply to HEAD cannot say why it refuses. A GET can, and renews keys that have expired.
            Err(error) if error.failure.is_final_refusal() => match self.fetch(key, Some(&(0..1))).await {
                Err(error) if !error.means(Meaning::Other) => Err(error),
                _ => self.head_once(key).await,
            },
            other => other,
        }
    }

    async fn head_once(&self, key: &Key) -> Result<Option<ObjectInfo>, S3Error> {
        let call = Call::new("HeadObject", Method::HEAD, key);
        let Some(Reply { headers, .. }) = unless_missing(self.call(call, &mut Buffered::empty()).await)? else {
            return Ok(None);
        };
        let size = headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        let size = size.ok_or(S3Error::unexpected("HeadObject", "it has no Content-Length"))?;
        Ok(Some(ObjectInfo::new(&headers, size)))
    }

    /// The whole object, or `None` if there is none.
    pub(crate) async fn get(&self, key: &Key) -> Result<Option<(ObjectInfo, StorageBody)>, S3Error> {
        let Some(Reply { status, headers, content, .. }) = self.fetch(key, None).await? else { return Ok(None) };
        match content.and_then(|body| Some((body.remaining()?, body))) {
            Some((size, body)) if status == StatusCode::OK => Ok(Some((ObjectInfo::new(&headers, size), body))),
            _ => Err(S3Error::unexpected("GetObject", "it is not a 200 with a Content-Length")),
        }
    }

    /// The bytes `span`, which is not empty, of the object that `known` describes. `None` if that is gone.
    pub(crate) async fn get_span(
        &self,
        key: &Key,
        known: &ObjectInfo,
        span: &Range<u64>,
    ) -> Result<Option<StorageBody>, S3Error> {
        let range = Some(span).filter(|span| **span != (0..known.size));
        let Some(Reply { status, headers, content, .. }) = self.fetch(key, range).await? else { return Ok(None) };
        let is_span = match range {
            None => status == StatusCode::OK,
            Some(_) => {
                let expected = format!("bytes {}-{}/{}", span.start, span.end - 1, known.size);
                headers.get(CONTENT_RANGE).is_some_and(|range| *range == expected)
            }
        };
        let is_same = etag(&headers).zip(known.etag.as_ref()).is_none_or(|(now, before)| now == *before);
        let body = content.filter(|body| is_span && is_same && body.remaining() == Some(span.end - span.start));
        body.map(Some).ok_or(S3Error::unexpected("GetObject", "it is not the range or the version that was asked for"))
    }

    async fn fetch(&self, key: &Key, span: Option<&Range<u64>>) -> Result<Option<Reply>, S3Error> {
        let mut call = Call::new("GetObject", Method::GET, key);
        if let Some(span) = span {
            let range = HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1));
            call.headers.insert(RANGE, range.expect("digits are a valid header value"));
        }
        let reply = unless_missing(self.call(call, &mut Buffered::empty()).await)?;
        self.bucket().is_known.store(true, Ordering::Relaxed);
        Ok(reply)
    }

    /// Returns the object's entity tag, if it is one that can be passed on.
    pub(crate) async fn put<P: Payload>(
        &self,
        object: &NewObject,
        payload: &mut P,
    ) -> Result<Option<String>, CallError<P::Error>> {
        let mut call = self.creation("PutObject", Method::PUT, &object.key);
        object.describe(&mut call.headers);
        let error = match self.call(call, payload).await {
            Ok(reply) if reply.headers.contains_key(ETAG) => return Ok(etag(&reply.headers)),
            Ok(_) => S3Error::unexpected("PutObject", "it has no ETag; is `url` an S3 server?"),
            Err(CallError::S3(error)) => error,
            Err(cut) => return Err(cut),
        };
        self.created_anyway(object, error).await.map_err(CallError::S3)
    }

    /// A call that makes an object visible, unless its key is taken.
    pub(super) fn creation<'k>(&self, operation: &'static str, method: Method, key: &'k Key) -> Call<'k> {
        let mut call = Call::new(operation, method, key);
        if self.target().conditional_writes {
            call.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
        }
        call
    }

    /// Looks whether a write that ended in `error` has succeeded all the same, as when only its reply was lost.
    pub(super) async fn created_anyway(
        &self,
        object: &NewObject,
        mut error: S3Error,
    ) -> Result<Option<String>, S3Error> {
        if error.effect != Effect::None {
            match self.head_once(&object.key).await {
                Ok(Some(found)) if found.mark.as_ref() == Some(&object.mark) => return Ok(found.etag),
                // Some servers fail between writing an object and its metadata.
                Ok(Some(ObjectInfo { mark: None, .. })) => error.effect = Effect::Likely,
                Ok(_) if error.effect == Effect::VisibleIfAny => error.effect = Effect::None,
                Ok(_) => error.effect = Effect::Unknown,
                // Our own earlier try most likely took the key, so the client must not be told of a conflict.
                Err(_) if error.means(Meaning::Taken) && error.effect >= Effect::Unknown => {
                    let failure =
                        Failure::Unexpected("the reply was lost, and HeadObject did not say whose the object is");
                    error = S3Error { failure, effect: Effect::Likely, ..error };
                }
                Err(_) => {}
            }
        }
        Err(error)
    }

    pub(crate) async fn delete(&self, key: &Key) -> Result<(), S3Error> {
        unless_missing(self.call(Call::new("DeleteObject", Method::DELETE, key), &mut Buffered::empty()).await)
            .map(drop)
    }
}

fn unless_missing(result: Result<Reply, impl Into<S3Error>>) -> Result<Option<Reply>, S3Error> {
    match result.map_err(Into::into) {
        Err(error) if error.means(Meaning::NoSuchKey) || error.means(Meaning::BadName) => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_entity_tag_is_taken_from_storage() {
        assert_eq!(["\"a1-2\"", "a1-2", "W/\"a1-2\""].map(|etag| unquote(etag).unwrap()), ["a1-2"; 3]);
        assert_eq!(["\"\"", "\"a\", \"b\"", "a\r\nb", "é"].map(unquote), [None, None, None, None]);
    }
}
