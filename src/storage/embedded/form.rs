//! Reads Effis's upload form, in bounded memory.
//!
//! Left alone, multer reads its stream for as long as it is ready, and buffers a preamble or a part's headers whatever
//! their length. So it never gets the body itself: a [`Feeder`] hands it one slice at a time, only when it needs more,
//! and fails if too many slices bring no progress.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use multer::{Field, Multipart};
use parking_lot::Mutex;

use super::backend::FormFile;
use super::record::Fields;
use super::{Rejection, StoreError, form_headers, next_data};
use crate::storage::http::BodySource;

const MAX_PARTS: usize = 100;
/// For the preamble, and for the headers of each part. Up to two slices more may slip through.
const MAX_PART_HEAD: usize = 16 * 1024;
const SLICE: usize = 8 * 1024;
/// What may follow the closing delimiter.
const MAX_EPILOGUE: usize = 1024;

/// Reads `body` to its end, writing the field `file` to `file`.
pub(super) async fn read<B: BodySource>(
    body: &mut B,
    boundary: String,
    file: &mut impl FormFile,
) -> Result<Fields, StoreError<B::Error>> {
    let (mut feeder, mut form) = Feeder::new(body, boundary);
    let (mut name, mut spoiler) = (None, false);
    let mut why_missing = "the form has no field named `file`";
    while let Some(mut field) = feeder.drive(form.next_field()).await? {
        if field.index() >= MAX_PARTS {
            return Err(Rejection::invalid(format!("the form has more than {MAX_PARTS} parts")).into());
        }
        match form_headers::field_name(field.headers()).as_deref() {
            Some("file") if name.is_some() => {
                return Err(Rejection::invalid("the form has several `file` fields: send one file at a time").into());
            }
            Some("file") => {
                form_headers::check_not_encoded(field.headers())?;
                name = Some(form_headers::file_name(field.headers())?);
                feeder.copy(&mut field, file).await?;
            }
            Some("spoiler") => spoiler = is_set(&feeder.skim(&mut field).await?)?,
            _ => {
                if form_headers::has_unclosed_quote(field.headers()) {
                    why_missing = "the form has no field named `file`, and a Content-Disposition has an unclosed quote";
                }
                feeder.skim(&mut field).await?;
            }
        }
    }
    feeder.finish().await?;
    let name = name.ok_or_else(|| Rejection::invalid(why_missing))?;
    Ok(Fields { name, spoiler })
}

fn is_set(value: &[u8]) -> Result<bool, Rejection> {
    match value.to_ascii_lowercase().as_slice() {
        b"true" | b"on" | b"yes" | b"1" | b"" => Ok(true),
        b"false" | b"off" | b"no" | b"0" => Ok(false),
        _ => Err(Rejection::invalid("`spoiler` must be true or false")),
    }
}

fn malformed(error: multer::Error) -> Rejection {
    let hint = match error {
        multer::Error::ReadHeaderFailed(_) => "; write each header of a part on one line, as `Name: value`",
        _ => "",
    };
    Rejection::invalid(format!("the form is malformed: {error}{hint}"))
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

impl<'b, B: BodySource> Feeder<'b, B> {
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
        let mut step = pin!(step);
        let mut fed = 0;
        loop {
            if let Some(result) = step.as_mut().now_or_never() {
                return Ok(result.map_err(malformed)?);
            }
            if self.ended {
                return Err(malformed(multer::Error::IncompleteStream).into());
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

    /// Reads what follows the closing delimiter, since the body may yet be cut. If that is long or has another closing
    /// delimiter, the first was really part of the file, so the upload is refused rather than stored truncated.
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

    async fn copy(&mut self, field: &mut Field<'_>, file: &mut impl FormFile) -> Result<(), StoreError<B::Error>> {
        let mut empty = true;
        while let Some(chunk) = self.drive(field.chunk()).await? {
            empty &= chunk.is_empty();
            file.write(&chunk).await?;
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
