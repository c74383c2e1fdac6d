//! The body of a request to S3: bytes in memory, or a client's body as it comes.

use std::convert::Infallible;
use std::task::{Context, Poll};

use aws_sigv4::http_request::SignableBody;
use bytes::Bytes;

use crate::net::BodyPart;
use crate::storage::http::BodySource;

pub(crate) trait Payload: BodySource {
    fn length(&self) -> u64;

    /// How many bytes it has given since it was last rewound.
    fn given(&self) -> u64;

    /// Starts over for another try, if that is possible.
    fn rewind(&mut self) -> bool;

    fn signable(&self) -> SignableBody<'_> {
        SignableBody::UnsignedPayload
    }
}

pub(crate) struct Buffered<'a> {
    blocks: &'a [Bytes],
    next: usize,
    signed: bool,
}

impl<'a> Buffered<'a> {
    /// A file's bytes. They are left out of the signature, since hashing would cost a pass over every byte.
    pub(crate) fn file(blocks: &'a [Bytes]) -> Self {
        Self { blocks, next: 0, signed: false }
    }

    pub(super) fn document(bytes: &'a Bytes) -> Self {
        Self { blocks: std::slice::from_ref(bytes), next: 0, signed: true }
    }

    pub(super) fn empty() -> Self {
        Self { blocks: &[], next: 0, signed: true }
    }
}

fn size(blocks: &[Bytes]) -> u64 {
    blocks.iter().map(|block| block.len() as u64).sum()
}

impl BodySource for Buffered<'_> {
    type Error = Infallible;

    fn poll_part(&mut self, _: &mut Context<'_>, _: bool) -> Poll<Option<Result<BodyPart, Infallible>>> {
        let block = self.blocks.get(self.next).inspect(|_| self.next += 1);
        Poll::Ready(block.map(|block| Ok(BodyPart::Data(block.clone()))))
    }
}

impl Payload for Buffered<'_> {
    fn length(&self) -> u64 {
        size(self.blocks)
    }

    fn given(&self) -> u64 {
        size(&self.blocks[..self.next])
    }

    fn rewind(&mut self) -> bool {
        self.next = 0;
        true
    }

    fn signable(&self) -> SignableBody<'_> {
        match self.signed {
            true => SignableBody::Bytes(self.blocks.first().map_or(&[], |bytes| bytes)),
            false => SignableBody::UnsignedPayload,
        }
    }
}

/// A body of declared length. It waits for storage's `100 Continue`, so that a refusal of the head leaves
/// it whole for another try. Storage's interim responses do not reach the client.
pub(crate) struct Streamed<'a, B> {
    body: &'a mut B,
    length: u64,
    given: u64,
    touched: bool,
}

impl<'a, B> Streamed<'a, B> {
    pub(crate) fn new(body: &'a mut B, length: u64) -> Self {
        Self { body, length, given: 0, touched: false }
    }
}

impl<B: BodySource> BodySource for Streamed<'_, B> {
    type Error = B::Error;

    fn awaits_continue(&self) -> bool {
        !self.touched
    }

    fn poll_part(&mut self, cx: &mut Context<'_>, may_splice: bool) -> Poll<Option<Result<BodyPart, B::Error>>> {
        let polled = self.body.poll_part(cx, may_splice);
        self.touched = true;
        if let Poll::Ready(Some(Ok(part))) = &polled {
            self.given += part.size() as u64;
        }
        polled
    }

    fn is_our_refusal(error: &B::Error) -> bool {
        B::is_our_refusal(error)
    }

    fn pause(&mut self) {
        self.body.pause();
    }
}

impl<B: BodySource> Payload for Streamed<'_, B> {
    fn length(&self) -> u64 {
        self.length
    }

    fn given(&self) -> u64 {
        self.given
    }

    fn rewind(&mut self) -> bool {
        !self.touched
    }
}
