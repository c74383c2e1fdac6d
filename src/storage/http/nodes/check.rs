//! Finding out whether a node works, without putting a client's request at risk.

use std::time::Duration;

use http::{Method, Uri};
use tokio::time::timeout;

use super::health::State;
use super::node::CheckError;
use crate::storage::http::get::NoBody;
use crate::storage::http::{ExchangeError, HttpStorage, StorageError};

const ANSWER_TIME: Duration = Duration::from_secs(5);

/// A node that was unreachable has only to take a connection. Any other has to answer, with whatever status.
pub(super) async fn check(storage: &HttpStorage, state: State) -> Result<(), CheckError> {
    let mut connection = storage.dialer.dial().await.map_err(CheckError::Unreachable)?;
    if state == State::Unreachable {
        return Ok(());
    }
    // `OPTIONS *` addresses the server as a whole, so it needs no path, site or login that we could get wrong.
    let (mut head, ()) = http::Request::new(()).into_parts();
    (head.method, head.uri) = (Method::OPTIONS, Uri::from_static("*"));
    let mut request = storage.prepare(&mut head, Some(0), None, ANSWER_TIME, |_| {});
    match timeout(ANSWER_TIME, request.exchange.attempt(&mut connection, false, &mut NoBody)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(ExchangeError::Storage(error))) => Err(CheckError::Silent(error)),
        Err(_) => Err(CheckError::Silent(StorageError::TimedOut)),
    }
}
