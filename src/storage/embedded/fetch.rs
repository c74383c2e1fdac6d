//! `GET` and `HEAD`.

use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, ETAG, LAST_MODIFIED, RANGE};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

use super::address::{Address, DEFAULT_BUCKET, parse_id};
use super::backend::{Backend, File};
use super::range::{self, Selection};
use super::record::Record;
use super::{FileBody, Rejection, conditions, media};

/// Effis's three ways to ask for a file: `/{id}`, `/{id}/download` and `/{id}/data`.
#[derive(Clone, Copy, PartialEq)]
enum View {
    Content,
    Download,
    Data,
}

/// What a path asks for.
struct Wanted {
    address: Address,
    record: Option<Record>,
    view: View,
}

pub(super) async fn answer(
    backend: &impl Backend,
    head: &Parts,
    path: Vec<String>,
) -> Result<Response<FileBody>, Rejection> {
    let wanted = resolve(backend, path).await?;
    let will_read_all =
        head.method == Method::GET && wanted.view != View::Data && !conditions::qualify_read(&head.headers);
    let file = backend.open(&wanted.address, will_read_all).await?.ok_or_else(Rejection::not_found)?;
    let mut response = match (&wanted.record, wanted.view) {
        (Some(record), View::Data) => FileBody::json(&record.data),
        _ => content(backend, &wanted, file, head).await?,
    };
    if head.method == Method::HEAD {
        *response.body_mut() = FileBody::empty();
    }
    Ok(response)
}

async fn resolve(backend: &impl Backend, mut path: Vec<String>) -> Result<Wanted, Rejection> {
    if path.first().is_some_and(|first| parse_id(first).is_some()) {
        path.insert(0, DEFAULT_BUCKET.to_owned());
    }
    let view = match path.get(2..) {
        Some([]) => Some(View::Content),
        Some([last]) if last == "download" => Some(View::Download),
        Some([last]) if last == "data" => Some(View::Data),
        _ => None,
    };
    let record = match view.and_then(|_| parse_id(&path[1])) {
        Some(id) => backend.record(id).await?.filter(|record| record.data.bucket == path[0]),
        None => None,
    };
    let (address, view) = match (&record, view) {
        (Some(record), Some(view)) => (record.address(), view),
        // A path that is invalid for a PUT cannot name a file.
        _ => (Address::for_put(path).map_err(|_| Rejection::not_found())?, View::Content),
    };
    Ok(Wanted { address, record, view })
}

async fn content<B: Backend>(
    backend: &B,
    wanted: &Wanted,
    File { size, version, handle }: File<B::Handle>,
    head: &Parts,
) -> Result<Response<FileBody>, Rejection> {
    if version.is_unwanted(&head.headers) {
        return Err(Rejection::new(StatusCode::PRECONDITION_FAILED, "the file is not the version that was asked for"));
    }
    let mut response = Response::new(FileBody::empty());
    response.headers_mut().insert(ETAG, version.etag());
    if version.is_cached(&head.headers) {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        return Ok(response);
    }

    let range = head.headers.get(RANGE).filter(|_| head.method == Method::GET && version.allows_range(&head.headers));
    let span = match range.map_or(Selection::Whole, |range| range::select(range.as_bytes(), size)) {
        Selection::Whole => 0..size,
        Selection::Part { first, last } => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response.headers_mut().insert(CONTENT_RANGE, content_range(&format!("{first}-{last}"), size));
            first..last + 1
        }
        Selection::Unsatisfiable => {
            let rejection =
                Rejection::new(StatusCode::RANGE_NOT_SATISFIABLE, format!("the file has only {size} bytes"));
            return Err(rejection.with_header(CONTENT_RANGE, content_range("*", size)));
        }
    };

    let headers = response.headers_mut();
    headers.insert(CONTENT_LENGTH, (span.end - span.start).into());
    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(LAST_MODIFIED, version.last_modified());
    let (name, content_type) = match &wanted.record {
        Some(record) => (record.data.name.as_str(), record.content_type.as_str()),
        None => (wanted.address.file_name(), media::type_by_name(wanted.address.file_name())),
    };
    media::describe(headers, name, content_type, wanted.view == View::Download);
    if head.method == Method::GET {
        *response.body_mut() = backend.read(handle, span).await?;
    }
    Ok(response)
}

fn content_range(range: &str, size: u64) -> HeaderValue {
    HeaderValue::try_from(format!("bytes {range}/{size}")).expect("digits are a valid header value")
}
