//! How much memory the waiting DATA frames of an HTTP/2 connection keep alive.
//!
//! h2 queues a frame as a slice of the buffer it was read into. So one small queued frame keeps a whole buffer alive,
//! and flow control does not count that. h2 does not expose its queues, so they are inferred from the addresses that it
//! reads into and hands out.

use std::collections::BTreeMap;
use std::ops::Range;

/// The buffers may always take this much memory, however little payload they hold.
const ALLOWANCE: usize = 8 << 20;
/// A connection's flow-control window: more than this is never queued.
pub(crate) const CONNECTION_WINDOW: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct ReadBuffers {
    /// The buffers that hold a queued frame, keyed by their end address.
    held: BTreeMap<usize, Buffer>,
    /// The addresses of the buffer that h2 is reading into.
    current: Range<usize>,
    size: usize,
    payload: usize,
}

struct Buffer {
    /// The part that has been read into.
    used: Range<usize>,
    frames: usize,
    payload: usize,
}

/// One read by h2.
pub(crate) struct BufferRead {
    /// The addresses that h2 offered for the read. The first `filled` bytes were filled.
    pub space: Range<usize>,
    pub filled: usize,
    /// How many bytes of an unfinished frame h2 already had. They lie just before `space`.
    pub carried: usize,
    /// The DATA frames that this read completed, and their length.
    pub frames: usize,
    pub payload: usize,
}

impl ReadBuffers {
    /// Even densely packed frames can waste as much memory as they hold, so twice the payload is allowed as well.
    pub(crate) fn is_full(&self) -> bool {
        self.size > ALLOWANCE + 2 * self.payload.min(CONNECTION_WINDOW)
    }

    pub(crate) fn record(&mut self, read: BufferRead) {
        let BufferRead { space, filled, carried, frames, payload } = read;
        // h2 drops the frames of a closed stream without our seeing it. Reuse of their addresses shows they are gone.
        while let Some((&end, buffer)) = self.held.range(space.start + 1..).next()
            && buffer.used.start < space.end
            && buffer.used.end > space.start
        {
            self.forget(end);
        }
        let start = space.start - carried;
        self.current = if self.current.end == space.end { self.current.start.min(start) } else { start }..space.end;
        if frames > 0 {
            let buffer = self.held.entry(space.end).or_insert_with(|| {
                self.size += self.current.len();
                Buffer { used: self.current.clone(), frames: 0, payload: 0 }
            });
            buffer.used.end = space.start + filled;
            buffer.frames += frames;
            buffer.payload += payload;
            self.payload += payload;
        }
    }

    /// A frame with this `data` has left h2's queue.
    pub(in crate::proxy) fn release(&mut self, data: &[u8]) {
        let address = data.as_ptr().addr();
        let Some((&end, buffer)) = self.held.range_mut(address + 1..).next() else { return };
        buffer.frames -= usize::from(buffer.used.contains(&address));
        if buffer.frames == 0 {
            self.forget(end);
        }
    }

    fn forget(&mut self, end: usize) {
        if let Some(buffer) = self.held.remove(&end) {
            self.size -= end - buffer.used.start;
            self.payload -= buffer.payload;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUFFER: usize = 8192;

    /// One frame of `payload` bytes is read into the start of `buffer`.
    fn read(buffers: &mut ReadBuffers, buffer: &[u8], payload: usize) {
        let start = buffer.as_ptr().addr();
        buffers.record(BufferRead { space: start..start + BUFFER, filled: BUFFER, carried: 0, frames: 1, payload });
    }

    #[test]
    fn nearly_empty_buffers_fill_the_allowance_until_their_frames_are_taken() {
        let memory = vec![0; 1200 * BUFFER];
        let mut buffers = ReadBuffers::default();
        memory.chunks(BUFFER).for_each(|buffer| read(&mut buffers, buffer, 300));
        assert!(buffers.is_full());
        memory.chunks(BUFFER).take(100).for_each(|buffer| buffers.release(&buffer[9..309]));
        assert_eq!((buffers.is_full(), buffers.size), (false, 1100 * BUFFER));
    }

    #[test]
    fn a_window_of_half_full_buffers_is_allowed() {
        let memory = vec![0; 2 * CONNECTION_WINDOW];
        let mut buffers = ReadBuffers::default();
        memory.chunks(BUFFER).for_each(|buffer| read(&mut buffers, buffer, BUFFER / 2));
        assert!(!buffers.is_full());
    }

    #[test]
    fn a_buffer_that_is_read_into_again_was_free() {
        let memory = vec![0; BUFFER];
        let mut buffers = ReadBuffers::default();
        (0..2000).for_each(|_| read(&mut buffers, &memory, 300));
        assert_eq!((buffers.size, buffers.payload), (BUFFER, 300));
        buffers.release(b"from somewhere else");
        buffers.release(&memory[9..309]);
        assert_eq!((buffers.size, buffers.payload), (0, 0));
    }
}
