//! CORS, so that pages on other origins can upload and read their quota headers.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::{Dialect, Refusal, headers};

pub(crate) struct Cors {
    pub origins: Origins,
    /// Whether pages may send cookies. Never together with [`Origins::Any`].
    pub credentials: bool,
    /// How long a browser may remember a preflight.
    pub max_age: Duration,
}

pub(crate) enum Origins {
    Any,
    /// Each as browsers send it: scheme, host and any port, with no slash at the end.
    Listed(Vec<String>),
}

impl Cors {
    /// The answer to `request` if it is a preflight; [`add_cors_headers`] completes it.
    pub(crate) fn preflight(&self, request: &Parts) -> Option<Result<Response<Bytes>, Refusal>> {
        if request.method != Method::OPTIONS {
            return None;
        }
        let method = request.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?;
        if self.allow_origin(request.headers.get(ORIGIN)?).is_none() {
            return Some(Err(Refusal::invalid(StatusCode::FORBIDDEN, "This origin is not listed in cors.origins")));
        }
        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::NO_CONTENT;
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        for asked in request.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, self.max_age.as_secs().into());
        headers.insert(VARY, HeaderValue::from_static("Access-Control-Request-Method, Access-Control-Request-Headers"));
        Some(Ok(response))
    }

    fn allow_origin(&self, origin: &HeaderValue) -> Option<HeaderValue> {
        match &self.origins {
            Origins::Any => Some(HeaderValue::from_static("*")),
            Origins::Listed(_) => self.lists(origin).then(|| origin.clone()),
        }
    }

    /// Whether `origin` is allowed by its name, and not just by `*`.
    pub(crate) fn lists(&self, origin: &HeaderValue) -> bool {
        let is_it = |known: &String| origin.as_bytes().eq_ignore_ascii_case(known.as_bytes());
        matches!(&self.origins, Origins::Listed(listed) if listed.iter().any(is_it))
    }
}

/// Makes a response, ours or storage's, readable to the page at `origin`.
///
/// Where storage has done CORS itself its decision stands, and only our header names are added.
pub(crate) fn add_cors_headers(
    response: &mut HeaderMap,
    cors: Option<&Cors>,
    origin: Option<&HeaderValue>,
    dialect: Dialect,
) {
    let mut exposed = Vec::new();
    if origin.is_some() && response.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
        exposed.extend(response.get_all(ACCESS_CONTROL_EXPOSE_HEADERS).iter().map(HeaderValue::as_bytes));
    } else {
        let Some(cors) = cors else { return };
        // Added even without an `Origin`, or a cache could serve this response to a page that needs CORS headers.
        response.append(VARY, HeaderValue::from_static("Origin"));
        let Some(allowed) = origin.and_then(|origin| cors.allow_origin(origin)) else { return };
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        if cors.credentials {
            response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        // Uploaders need storage's ETag, Location or Upload-Offset, and `*` fails with credentials.
        let ours = ["access-control-", "x-ratelimit-", "ratelimit", "retry-after", "set-cookie", "vary"];
        let names = response.keys().map(|name| name.as_str());
        exposed.extend(names.filter(|name| !ours.iter().any(|prefix| name.starts_with(prefix))).map(str::as_bytes));
    }
    exposed.push(headers::names(dialect).as_bytes());
    if let Ok(list) = HeaderValue::from_bytes(&exposed.join(&b", "[..])) {
        response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, list);
    }
}
