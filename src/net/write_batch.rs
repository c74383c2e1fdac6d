//! Small writes, gathered and sent back to back once every ready connection has had its turn.
//!
//! The kernel's send path then stays in the processor's caches, and a peer on this machine is woken
//! once for many messages.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::IoSlice;
use std::rc::Rc;
use std::task::{Poll, Waker};

use rustix::net::SendFlags;

use super::Socket;

/// Has the kernel hold a write back for what follows it.
const MORE: SendFlags = cfg_select! { target_os = "linux" => SendFlags::MORE, _ => SendFlags::empty() };
const LARGEST_WRITE: usize = 4096;
/// With a larger batch, peers would sit idle while we gather it.
const MOST_WRITES: usize = 32;

thread_local! {
    static BATCH: RefCell<WriteBatch> = const { RefCell::new(WriteBatch { bytes: Vec::new(), writes: Vec::new(), flusher: None }) };
}

struct WriteBatch {
    bytes: Vec<u8>,
    writes: Vec<QueuedWrite>,
    flusher: Option<Waker>,
}

/// One socket's write: the next `length` bytes of the batch.
struct QueuedWrite {
    socket: Rc<Socket>,
    length: usize,
    /// Woken if the socket does not take all of it.
    writer: Waker,
}

/// Runs for ever. On a thread that does not run it, every write goes out at once.
pub(crate) async fn flush_small_writes() {
    poll_fn(|cx| {
        send_all();
        BATCH.with_borrow_mut(|write_batch| write_batch.flusher = Some(cx.waker().clone()));
        Poll::Pending
    })
    .await
}

/// Takes over a small write and returns its length. The socket must have nothing else waiting.
pub(super) fn enqueue(socket: &Rc<Socket>, bufs: &[IoSlice<'_>], writer: &Waker) -> Option<usize> {
    let length = Some(bufs.iter().map(|buf| buf.len()).sum()).filter(|&length| length <= LARGEST_WRITE)?;
    let waiting = BATCH.with_borrow_mut(|write_batch| {
        let flusher = write_batch.flusher.as_ref()?;
        if write_batch.writes.is_empty() {
            flusher.wake_by_ref();
        }
        bufs.iter().for_each(|buf| write_batch.bytes.extend_from_slice(buf));
        write_batch.writes.push(QueuedWrite { socket: socket.clone(), length, writer: writer.clone() });
        socket.batched.set(true);
        Some(write_batch.writes.len())
    })?;
    if waiting >= MOST_WRITES {
        send_all();
    }
    Some(length)
}

/// Sends only the batched write of `socket`, with `MSG_MORE`. The caller must half-close next, which pushes it out.
pub(super) fn send_last(socket: &Socket) {
    BATCH.with_borrow_mut(|WriteBatch { bytes, writes, .. }| {
        let Some(position) = writes.iter().position(|write| std::ptr::eq(&*write.socket, socket)) else { return };
        let start = writes[..position].iter().map(|write| write.length).sum();
        let span = start..start + writes.remove(position).length;
        socket.send_batched(&bytes[span.clone()], MORE);
        bytes.drain(span);
    });
}

pub(super) fn send_all() {
    BATCH.with_borrow_mut(|WriteBatch { bytes, writes, .. }| {
        let mut rest = bytes.as_slice();
        for QueuedWrite { socket, length, writer } in writes.drain(..) {
            let write;
            (write, rest) = rest.split_at(length);
            if !socket.send_batched(write, SendFlags::empty()) {
                writer.wake();
            }
        }
        bytes.clear();
    });
}
