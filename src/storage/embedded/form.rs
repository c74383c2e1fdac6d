//! Reads Effis's upload form, in bounded memory.
//!
//! Left alone, multer reads its stream for as long as it is ready, and buffers a preamble or a
//! part's headers whatever their length. So it never gets the body itself: a [`Feeder`] hands it one
//! slice at a time, only when it cannot go on without, and gives up if that leads nowhere.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::HeaderMap;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use hyper::body::Body;
use multer::{Field, Multipart};
use parking_lot::Mutex;
use percent_encoding::percent_decode;

use super::address::MAX_SEGMENT;
use super::spool::Spool;
use super::{Rejection, StoreError, next_data};

const MAX_PARTS: usize = 100;
/// For the preamble, and for the headers of each part. Up to two slices more may slip through.
const MAX_PART_HEAD: usize = 16 * 1024;
const SLICE: usize = 8 * 1024;
/// RFC 2046 allows 70 characters; some clients take more.
const MAX_BOUNDARY: usize = 256;
/// What may follow the closing delimiter.
const MAX_EPILOGUE: usize = 1024;
const UNNAMED: &str = "attachment";

/// What a form says about its file.
pub(super) struct Fields {
    pub name: String,
    pub spoiler: bool,
}

pub(super) fn boundary(headers: &HeaderMap) -> Result<String, Rejection> {
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    match content_type.map(multer::parse_boundary) {
        Some(Ok(boundary)) if (1..=MAX_BOUNDARY).contains(&boundary.len()) => Ok(boundary),
        Some(Ok(_)) => Err(Rejection::invalid(format!("the form's boundary must have 1 to {MAX_BOUNDARY} characters"))),
        _ => Err(Rejection::invalid("a POST must be multipart/form-data, with a boundary and a field named `file`")),
    }
}

/// Reads `body` to its end, writing the field `file` to `spool`.
pub(super) async fn read<B>(body: &mut B, boundary: String, spool: &mut Spool) -> Result<Fields, StoreError<B::Error>>
where
    B: Body<Data = Bytes> + Unpin,
{
    let (mut feeder, mut form) = Feeder::new(body, boundary);
    let (mut name, mut spoiler) = (None, false);
    while let Some(mut field) = feeder.drive(form.next_field()).await? {
        if field.index() >= MAX_PARTS {
            return Err(Rejection::invalid(format!("the form has more than {MAX_PARTS} parts")).into());
        }
        match field.name() {
            Some("file") if name.is_some() => {
                return Err(Rejection::invalid("the form has several `file` fields: send one file at a time").into());
            }
            Some("file") => {
                name = Some(file_name(extended_file_name(field.headers()).as_deref().or(field.file_name()))?);
                feeder.copy(&mut field, spool).await?;
            }
            Some("spoiler") => spoiler = is_set(&feeder.skim(&mut field).await?)?,
            _ => drop(feeder.skim(&mut field).await?),
        }
    }
    feeder.finish().await?;
    let name = name.ok_or_else(|| Rejection::invalid("the form has no field named `file`"))?;
    Ok(Fields { name, spoiler })
}

/// A part's `filename*=UTF-8''…` (RFC 8187), which multer does not read.
fn extended_file_name(headers: &HeaderMap) -> Option<String> {
    headers.get(CONTENT_DISPOSITION)?.as_bytes().split(|&byte| byte == b';').find_map(|parameter| {
        let mut pieces = parameter.trim_ascii().splitn(3, |&byte| byte == b'\'');
        let (start, _language, name) = (pieces.next()?, pieces.next()?, pieces.next()?);
        start.eq_ignore_ascii_case(b"filename*=UTF-8").then(|| percent_decode(name).decode_utf8_lossy().into_owned())
    })
}

/// Some clients send the whole path of the file.
fn file_name(given: Option<&str>) -> Result<String, Rejection> {
    let name = given.and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default();
    if name.len() > MAX_SEGMENT {
        return Err(Rejection::invalid(format!("the file's name is longer than {MAX_SEGMENT} bytes")));
    }
    Ok(if matches!(name, "" | "." | "..") { UNNAMED.to_owned() } else { name.replace(char::is_control, "_") })
}

fn is_set(value: &[u8]) -> Result<bool, Rejection> {
    match value.to_ascii_lowercase().as_slice() {
        b"true" | b"on" | b"yes" | b"1" | b"" => Ok(true),
        b"false" | b"off" | b"no" | b"0" => Ok(false),
        _ => Err(Rejection::invalid("`spoiler` must be true or false")),
    }
}

/// What the parser's stream yields when it is next polled.
type Offer = Poll<Option<Bytes>>;

struct Feeder<'b, B> {
    body: &'b mut B,
    unread: Bytes,
    ended: bool,
    offer: Arc<Mutex<Offer>>,
    closing_delimiter: Vec<u8>,
    /// The last slice fed, after enough of the earlier ones to hold a delimiter that ends in it.
    recent: Vec<u8>,
}

impl<'b, B: Body<Data = Bytes> + Unpin> Feeder<'b, B> {
    fn new(body: &'b mut B, boundary: String) -> (Self, Multipart<'static>) {
        let offer = Arc::new(Mutex::new(Offer::Pending));
        let closing_delimiter = format!("\r\n--{boundary}--").into_bytes();
        let feeder = Self {
            body,
            unread: Bytes::new(),
            ended: false,
            offer: Arc::clone(&offer),
            closing_delimiter,
            recent: Vec::new(),
        };
        let slices = stream::poll_fn(move |_| {
            std::mem::replace(&mut *offer.lock(), Poll::Pending).map(|slice| slice.map(Ok::<_, Infallible>))
        });
        (feeder, Multipart::new(slices, boundary))
    }

    /// Feeds the parser until `step` is done. No waker is needed: only feeding moves it on.
    async fn drive<T>(&mut self, step: impl Future<Output = multer::Result<T>>) -> Result<T, StoreError<B::Error>> {
        let malformed = |error| Rejection::invalid(format!("the form is malformed: {error}")).into();
        let mut step = pin!(step);
        let mut fed = 0;
        loop {
            if let Some(result) = step.as_mut().now_or_never() {
                return result.map_err(malformed);
            }
            if self.ended {
                return Err(malformed(multer::Error::IncompleteStream));
            }
            if fed > MAX_PART_HEAD {
                let message = format!("the form's preamble or a part's headers exceed {MAX_PART_HEAD} bytes");
                return Err(Rejection::invalid(message).into());
            }
            let slice = self.next_slice().await?;
            if let Some(slice) = &slice {
                fed += slice.len();
                self.recent.drain(..self.recent.len().saturating_sub(self.closing_delimiter.len()));
                self.recent.extend_from_slice(slice);
            }
            *self.offer.lock() = Poll::Ready(slice);
        }
    }

    /// Reads what follows the closing delimiter, since the body may yet be cut. If that is long or
    /// closes the form again, the delimiter was really part of the file, which must not be kept short.
    async fn finish(mut self) -> Result<(), StoreError<B::Error>> {
        let mut epilogue = self.after_closing_delimiter(&self.recent).unwrap_or_default().to_vec();
        while epilogue.len() <= MAX_EPILOGUE {
            match self.next_slice().await? {
                Some(slice) => epilogue.extend_from_slice(&slice),
                None if self.after_closing_delimiter(&epilogue).is_none() => return Ok(()),
                None => break,
            }
        }
        Err(Rejection::invalid("the form goes on after its closing boundary: choose one that is not in the file")
            .into())
    }

    fn after_closing_delimiter<'t>(&self, text: &'t [u8]) -> Option<&'t [u8]> {
        let length = self.closing_delimiter.len();
        text.windows(length).position(|window| window == self.closing_delimiter).map(|at| &text[at + length..])
    }

    async fn next_slice(&mut self) -> Result<Option<Bytes>, StoreError<B::Error>> {
        while self.unread.is_empty() && !self.ended {
            match next_data(self.body).await? {
                Some(data) => self.unread = data,
                None => self.ended = true,
            }
        }
        Ok((!self.ended).then(|| self.unread.split_to(self.unread.len().min(SLICE))))
    }

    async fn copy(&mut self, field: &mut Field<'_>, spool: &mut Spool) -> Result<(), StoreError<B::Error>> {
        let mut empty = true;
        while let Some(chunk) = self.drive(field.chunk()).await? {
            empty &= chunk.is_empty();
            spool.write(&chunk).await?;
        }
        // This is what a browser sends when no file was chosen.
        if empty { Err(Rejection::invalid("the form's file is empty").into()) } else { Ok(()) }
    }

    /// Reads past `field` and returns its first few bytes.
    async fn skim(&mut self, field: &mut Field<'_>) -> Result<Vec<u8>, StoreError<B::Error>> {
        let mut start = Vec::new();
        while let Some(chunk) = self.drive(field.chunk()).await? {
            start.extend(chunk.iter().take(16 - start.len()));
        }
        Ok(start)
    }
}
