//! What the store needs of the place where its files are kept.

use std::ops::Range;

use super::address::Address;
use super::conditions::Version;
use super::record::{Fields, Record};
use super::{FileBody, Rejection, StoreError};
use crate::storage::http::BodySource;

/// Any of its futures may be dropped at any point, and must leave no part of a file visible then.
pub(super) trait Backend {
    type FormFile: FormFile;
    type Handle;

    /// Stores all of `body`, which has `length` if that was declared, and never replaces a file. Before `body` is
    /// polled, a taken name is refused first, and failed `preconditions` second (RFC 9110, section 13.2.1).
    async fn put<B: BodySource>(
        &self,
        address: &Address,
        preconditions: Result<(), Rejection>,
        length: Option<u64>,
        body: &mut B,
    ) -> Result<Stored, StoreError<B::Error>>;

    async fn start_form(&self, bucket: String) -> Result<Self::FormFile, Rejection>;

    /// The record with this id, whichever bucket it is for.
    async fn record(&self, id: u64) -> Result<Option<Record>, Rejection>;

    /// `will_read_all` promises a [`Backend::read`] of the whole file, which may then be begun at once.
    async fn open(&self, address: &Address, will_read_all: bool) -> Result<Option<File<Self::Handle>>, Rejection>;

    async fn read(&self, handle: Self::Handle, span: Range<u64>) -> Result<FileBody, Rejection>;
}

/// The file of a form, while it arrives. Dropping it removes what was written.
pub(super) trait FormFile {
    async fn write(&mut self, data: &[u8]) -> Result<(), Rejection>;

    /// Makes the file visible under an id. Its record is written first, so a visible file always has one.
    async fn publish(self, fields: Fields) -> Result<Record, Rejection>;
}

pub(super) struct Stored {
    pub size: u64,
    pub version: Option<Version>,
}

pub(super) struct File<H> {
    pub size: u64,
    pub version: Version,
    pub handle: H,
}
