//! Who used what in one period, a page at a time.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use compact_str::CompactString;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::PlanError;
use crate::quota::{Amounts, Period};

#[derive(Clone)]
pub(crate) struct ReportQuery {
    pub bucket: CompactString,
    pub period: Period,
    /// The cursor that the previous page returned.
    pub cursor: Option<String>,
    /// The most rows; at least 1.
    pub limit: usize,
}

/// Rows come in no order. A page can be short or empty and still have a cursor.
#[derive(Debug)]
pub(crate) struct ReportPage {
    pub rows: Vec<ReportRow>,
    pub cursor: Option<String>,
}

/// A counter that has spent something.
#[derive(Debug)]
pub(crate) struct ReportRow {
    pub owner: CompactString,
    pub scope: CompactString,
    pub used: Amounts,
}

pub(super) fn encode_cursor(position: &impl Serialize) -> String {
    // Cannot fail: a position is plain numbers, and the output is a `Vec`.
    URL_SAFE_NO_PAD.encode(postcard::to_stdvec(position).unwrap_or_default())
}

pub(super) fn decode_cursor<T: DeserializeOwned>(text: &str) -> Result<T, PlanError> {
    let bytes = URL_SAFE_NO_PAD.decode(text).map_err(|_| PlanError::Cursor)?;
    match postcard::take_from_bytes(&bytes) {
        Ok((position, [])) => Ok(position),
        _ => Err(PlanError::Cursor),
    }
}
