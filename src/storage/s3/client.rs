//! One call to S3: signed, sent, and tried again while that may help.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use http::header::{CONTENT_LENGTH, DATE, EXPECT, HOST, USER_AGENT};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tokio::time::sleep;

use super::error::{CallError, Effect, Failure, S3Error};
use super::payload::Payload;
use super::refusal::{Meaning, Refused};
use super::xml::Document;
use super::{Key, S3Bucket, S3Target, signing};
use crate::storage::date::date;
use crate::storage::http::{ExchangeError, HttpStorage, StorageBody};

const AGENT: &str = "bytegate";
/// The pauses before the second and the third try. Each is cut by up to half at random, to spread out retries.
const PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(1000)];
const LARGEST_DOCUMENT: usize = 256 * 1024;

/// Whether a request with these `headers` was sent by a client like this one, to what it takes for an S3 server.
pub(crate) fn is_own_call(headers: &HeaderMap) -> bool {
    headers.get(USER_AGENT).is_some_and(|agent| agent == AGENT) && headers.contains_key("x-amz-date")
}

/// One worker's connections to a bucket.
pub(crate) struct Connections {
    bucket: Arc<S3Bucket>,
    http: HttpStorage,
}

impl Connections {
    pub(crate) fn new(bucket: Arc<S3Bucket>, connect_timeout: Duration) -> Rc<Self> {
        Rc::new(Self { http: HttpStorage::new(bucket.target.endpoint.server.clone(), connect_timeout), bucket })
    }

    pub(crate) fn client(self: &Rc<Self>, timeout: Duration) -> S3Client {
        S3Client { connections: self.clone(), timeout }
    }
}

/// The bucket, as one request uses it.
#[derive(Clone)]
pub(crate) struct S3Client {
    connections: Rc<Connections>,
    /// The route's `timeouts.response`.
    pub timeout: Duration,
}

pub(super) struct Call<'a> {
    /// S3's name for it.
    pub operation: &'static str,
    pub method: Method,
    pub key: &'a Key,
    /// Empty, or escaped and with its `?`.
    pub query: String,
    pub headers: HeaderMap,
}

impl<'a> Call<'a> {
    pub(super) fn new(operation: &'static str, method: Method, key: &'a Key) -> Self {
        Self { operation, method, key, query: String::new(), headers: HeaderMap::new() }
    }
}

/// A success.
pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The body of a reply to `GET`, unread. Any other is in `document`.
    pub content: Option<StorageBody>,
    pub document: Document,
}

/// A try that failed.
struct Setback {
    failure: Failure,
    starved: bool,
    was_sent: bool,
    /// Storage's time, if it gave one with a refusal.
    date: Option<SystemTime>,
}

impl S3Client {
    pub(crate) fn bucket(&self) -> &Arc<S3Bucket> {
        &self.connections.bucket
    }

    pub(crate) fn target(&self) -> &S3Target {
        &self.bucket().target
    }

    pub(super) async fn call<P: Payload>(&self, call: Call<'_>, payload: &mut P) -> Result<Reply, CallError<P::Error>> {
        let mut pauses = PAUSES.into_iter();
        let mut effect = Effect::None;
        let failed =
            |failure, starved, effect| CallError::S3(S3Error { operation: call.operation, failure, starved, effect });
        loop {
            let keys = self.bucket().credentials.keys().await;
            let keys = keys.map_err(|error| failed(Failure::Credentials(error), false, effect))?;
            let began = SystemTime::now();
            let signed_at = self.bucket().clock.at(began);
            let head = self.signed_head(&call, payload, &keys, signed_at);
            let head = head.ok_or_else(|| failed(Failure::Unsigned, false, effect))?;
            let tried = Box::pin(self.try_once(head, payload)).await.map_err(CallError::Body)?;
            let Setback { failure, starved, was_sent, date } = match tried {
                Ok(reply) => return Ok(reply),
                Err(setback) => setback,
            };
            if was_sent {
                effect = effect.max(failure.effect());
            }

            let assumed_time = signed_at + began.elapsed().unwrap_or_default();
            let has_new_time = date.is_some_and(|date| self.correct_clock(assumed_time, date));
            let meaning = failure.meaning();
            let has_new_keys = meaning == Some(Meaning::ExpiredToken) && self.bucket().credentials.discard(&keys);
            // A multipart upload whose completion has met another write cannot be completed any more.
            let is_lost = meaning == Some(Meaning::Conflict) && call.operation == "CompleteMultipartUpload";
            match pauses.next().filter(|_| !is_lost && payload.rewind()) {
                Some(_) if has_new_time || has_new_keys => {}
                Some(pause) if failure.is_passing() => sleep(pause.mul_f32(0.5 + fastrand::f32() / 2.0)).await,
                _ => return Err(failed(failure, starved, effect)),
            }
        }
    }

    /// Returns whether the clock was off. A reply to `HEAD` has no error code to say so, so only its date tells.
    fn correct_clock(&self, used: SystemTime, theirs: SystemTime) -> bool {
        let Some(offset) = self.bucket().clock.correct(SystemTime::now(), used, theirs) else { return false };
        let seconds = offset.as_secs();
        self.bucket().warn("clock", format_args!("its clock is {seconds} s off this machine's; signing by its time"));
        true
    }

    fn signed_head(
        &self,
        call: &Call<'_>,
        payload: &impl Payload,
        keys: &Credentials,
        at: SystemTime,
    ) -> Option<Parts> {
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.method = call.method.clone();
        head.uri = format!("{}{}", call.key.0, call.query).parse().ok()?;
        head.headers = call.headers.clone();
        head.headers.insert(HOST, self.connections.http.target().authority.clone());
        signing::sign(&mut head, payload.signable(), keys, &self.target().region, at)?;
        // These stay out of the signature, since a proxy on the way may change them.
        head.headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        if matches!(call.method, Method::PUT | Method::POST) {
            head.headers.insert(CONTENT_LENGTH, payload.length().into());
        }
        if payload.awaits_continue() {
            head.headers.insert(EXPECT, HeaderValue::from_static("100-continue"));
        }
        Some(head)
    }

    /// The outer error is the payload's own.
    async fn try_once<P: Payload>(&self, mut head: Parts, payload: &mut P) -> Result<Result<Reply, Setback>, P::Error> {
        let (http, is_get) = (&self.connections.http, head.method == Method::GET);
        let mut request = http.prepare(&mut head, Some(payload.length()), None, self.timeout, |_| {});
        let outcome = http.send(&mut request, payload).await;
        // After a failure nobody knows how much was written, so all that was handed over may have arrived.
        let was_sent = payload.given() == payload.length();
        let setback = |failure| Setback { failure, starved: outcome.starved, was_sent, date: None };
        let (head, body) = match outcome.result {
            Ok(response) => response.into_parts(),
            Err(ExchangeError::Body(cut)) => return Err(cut),
            Err(ExchangeError::Storage(error)) => return Ok(Err(setback(error.into()))),
        };
        let (status, headers) = (head.status, head.headers);
        if status.is_success() && !(was_sent && outcome.sent_at.is_some()) {
            return Ok(Err(setback(Failure::Unexpected("it claims success before it has the whole request"))));
        }
        if status.is_success() && is_get {
            return Ok(Ok(Reply { status, headers, content: Some(body), document: Document::default() }));
        }
        let document = match body.read_to_end(LARGEST_DOCUMENT).await {
            Ok(body) => Document::new(body.unwrap_or_default()),
            Err(error) if status.is_success() => return Ok(Err(setback(error.into()))),
            Err(_) => Document::default(),
        };
        // S3 may send its 200 first, and fail afterwards.
        if status.is_success() && !document.is("Error") {
            return Ok(Ok(Reply { status, headers, content: None, document }));
        }
        let date = date(&headers, DATE).filter(|_| matches!(status.as_u16(), 400 | 401 | 403));
        Ok(Err(Setback { date, ..setback(Failure::Refused(Refused::new(status, &headers, &document))) }))
    }
}
