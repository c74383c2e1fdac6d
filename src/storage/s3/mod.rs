//! A client for the few S3 operations that the embedded store needs, on our own HTTP client.
//!
//! Every request is built here from an object's key. Nothing else of a client's request gets in.

mod buffers;
mod claims;
mod client;
mod clock;
mod credentials;
mod error;
mod multipart;
mod objects;
mod part;
mod payload;
mod refusal;
mod signing;
mod sts;
mod target;
mod tasks;
mod xml;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::net::ThrottleByKey;
use buffers::Buffers;
use claims::Claims;
pub(crate) use claims::{Claim, Lost, Turn};
pub(crate) use client::{Connections, S3Client, is_own_call};
use clock::Clock;
pub(crate) use credentials::CredentialSource;
use credentials::Provider;
pub(crate) use error::{CallError, Effect, Failure, S3Error};
pub(crate) use multipart::{MOST_PARTS, MultipartUpload};
pub(crate) use objects::{NewObject, ObjectInfo};
pub(crate) use part::Part;
pub(crate) use payload::{Buffered, Streamed};
pub(crate) use refusal::Meaning;
pub(crate) use signing::fixed_keys;
pub(crate) use sts::WebIdentity;
#[cfg(test)]
pub(crate) use target::tests;
pub(crate) use target::{Endpoint, Key, PART_SIZES, S3Target};
pub(crate) use tasks::{see_through, spawn, unfinished_tasks};

const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// What all workers share of one bucket. A reload that leaves its settings alone keeps it.
pub(crate) struct S3Bucket {
    target: Arc<S3Target>,
    credentials: Provider,
    clock: Clock,
    buffers: Arc<Buffers>,
    claims: Claims,
    /// A reply has shown that the bucket exists.
    is_known: AtomicBool,
    warnings: ThrottleByKey,
}

impl S3Bucket {
    /// Contacts nothing.
    pub(crate) fn new(target: Arc<S3Target>) -> Arc<Self> {
        Arc::new(Self {
            credentials: Provider::new(target.credentials.clone()),
            clock: Clock::default(),
            buffers: Buffers::new(target.buffer_limit, target.part_size),
            claims: Claims::default(),
            is_known: AtomicBool::new(false),
            warnings: ThrottleByKey::every(LOG_INTERVAL),
            target,
        })
    }

    pub(crate) fn claim(&self, key: &Key) -> Claim {
        self.claims.claim(key)
    }

    pub(crate) fn first_part(&self, client: &str) -> Part {
        Part::new(self.buffers.room_for(client))
    }

    /// Logs `message`, unless `cause` has been logged within the last minute.
    pub(crate) fn warn(&self, cause: &'static str, message: impl std::fmt::Display) {
        if self.warnings.allows(cause) {
            tracing::warn!("storage {}: {message}", self.target);
        }
    }

    /// Tells the operator what went wrong and what to change.
    pub(crate) fn report(&self, error: &S3Error) {
        let (cause, advice) = error.diagnose(&self.target);
        self.warn(cause, format_args!("{error}{advice}"));
    }
}
