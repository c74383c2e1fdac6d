//! Follows the frames that an HTTP/2 client sends, for what h2 does not tell or does not bound.

use smallvec::SmallVec;

use super::fragments::FragmentSpoiler;

pub(in crate::server) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The smallest that the protocol allows. h2's read buffers grow to fit the largest frame, and a small queued frame can
/// then keep such a buffer alive.
pub(super) const MAX_FRAME_SIZE: usize = 16 * 1024;

const HEADER_SIZE: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

/// What one read held.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Findings {
    /// How many bytes are left at the start of the input.
    pub kept: usize,
    /// The DATA frames that were completed, and their length.
    pub data_frames: usize,
    pub data: usize,
    /// The sum of all window updates.
    pub credit: u64,
    /// How many requests had their heads completed.
    pub requests: u64,
}

pub(super) struct FrameFilter {
    header: SmallVec<[u8; HEADER_SIZE]>,
    frame: Frame,
    /// A header block has begun and not ended, so no other frame may come.
    in_block: bool,
    /// The highest stream that has been opened, and whether the present block is what opens it.
    last_stream: u32,
    opens_stream: bool,
    fragments: FragmentSpoiler,
}

/// The frame whose payload is being read.
#[derive(Default)]
struct Frame {
    kind: Option<u8>,
    flags: u8,
    length: usize,
    offset: usize,
    padding: usize,
    increment: u32,
    dropped: bool,
}

impl FrameFilter {
    pub(super) fn new() -> Self {
        Self {
            header: SmallVec::new(),
            frame: Frame { length: PREFACE.len(), ..Frame::default() },
            in_block: false,
            last_stream: 0,
            opens_stream: false,
            fragments: FragmentSpoiler::default(),
        }
    }

    /// How much h2 has been given of a frame that is not complete yet.
    pub(super) fn unfinished(&self) -> usize {
        let Frame { offset, length, dropped, .. } = self.frame;
        if offset < length && !dropped { HEADER_SIZE + offset } else { self.header.len() }
    }

    /// Takes the connection's next bytes. Frames of unknown types, which h2 would ignore, are removed.
    pub(super) fn filter(&mut self, input: &mut [u8]) -> Findings {
        let mut found = Findings::default();
        let mut start = 0;
        while start < input.len() {
            let rest = &mut input[start..];
            let count = match self.frame.length - self.frame.offset {
                0 => self.read_header(rest),
                left => {
                    let count = left.min(rest.len());
                    self.read_payload(&mut rest[..count], &mut found);
                    count
                }
            };
            if self.frame.offset == self.frame.length && !self.in_block && std::mem::take(&mut self.opens_stream) {
                found.requests += 1;
            }
            if !self.frame.dropped {
                if found.kept < start {
                    input.copy_within(start..start + count, found.kept);
                }
                found.kept += count;
            }
            start += count;
        }
        found
    }

    fn read_header(&mut self, input: &[u8]) -> usize {
        let count = input.len().min(HEADER_SIZE - self.header.len());
        self.header.extend_from_slice(&input[..count]);
        self.frame = Frame::default();
        let [high, middle, low, kind, flags, a, b, c, d] = self.header[..] else { return count };
        self.header.clear();
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        // An unknown frame is removed only if h2 has seen none of it and would not treat it as a protocol error.
        let dropped = kind > CONTINUATION && count == HEADER_SIZE && !self.in_block && length <= MAX_FRAME_SIZE;
        self.frame = Frame { kind: Some(kind), flags, length, dropped, ..Frame::default() };
        let stream = u32::from_be_bytes([a & 0x7f, b, c, d]);
        if kind == HEADERS && stream > self.last_stream {
            self.last_stream = stream;
            self.opens_stream = true;
        }
        if matches!(kind, HEADERS | CONTINUATION) {
            self.in_block = flags & END_HEADERS == 0;
        }
        count
    }

    fn read_payload(&mut self, input: &mut [u8], found: &mut Findings) {
        let frame = &mut self.frame;
        let span = frame.offset..frame.offset + input.len();
        frame.offset = span.end;
        match frame.kind {
            Some(DATA) if span.end == frame.length => {
                found.data_frames += 1;
                found.data += frame.length;
            }
            Some(WINDOW_UPDATE) => {
                frame.increment = input.iter().fold(frame.increment, |sum, &byte| sum << 8 | u32::from(byte));
                found.credit += u64::from(if span.end == frame.length { frame.increment } else { 0 });
            }
            Some(CONTINUATION) => self.fragments.scan(input),
            Some(HEADERS) => {
                let padded = frame.flags & PADDED != 0;
                if padded && span.start == 0 {
                    frame.padding = input[0].into();
                }
                let block_start = usize::from(padded) + if frame.flags & PRIORITY == 0 { 0 } else { 5 };
                let block_end = frame.length.saturating_sub(frame.padding);
                let [from, to] = [block_start, block_end].map(|at| at.clamp(span.start, span.end) - span.start);
                self.fragments.scan(&mut input[from..to.max(from)]);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    }

    /// What h2 gets of `frames` when they are read `piece` bytes at a time, and all the findings.
    fn filtered(frames: &[Vec<u8>], piece: usize) -> (Vec<u8>, Findings) {
        let mut filter = FrameFilter::new();
        let mut kept = Vec::new();
        let mut all = Findings::default();
        for input in [PREFACE, &frames.concat()].concat().chunks_mut(piece) {
            let found = filter.filter(input);
            kept.extend_from_slice(&input[..found.kept]);
            all.data_frames += found.data_frames;
            all.data += found.data;
            all.credit += found.credit;
            all.requests += found.requests;
        }
        (kept.split_off(PREFACE.len()), all)
    }

    #[test]
    fn blocks_and_window_updates_are_found_however_the_input_is_cut() {
        let frames = |hash| {
            [
                frame(HEADERS, PADDED | PRIORITY, 1, b"\x02\x04\x04\x04\x04\x04\x04\x03/##"),
                frame(CONTINUATION, END_HEADERS, 1, &[hash, b'a']),
                frame(DATA, 0, 1, b"\x04\x01#"),
                frame(WINDOW_UPDATE, 0, 0, &70_000_u32.to_be_bytes()),
            ]
        };
        for piece in 1..100 {
            let found = Findings { kept: 0, data_frames: 1, data: 3, credit: 70_000, requests: 1 };
            assert_eq!(filtered(&frames(b'#'), piece), (frames(b'>').concat(), found), "{piece}");
        }
    }

    #[test]
    fn unknown_frames_are_removed_unless_they_are_an_error() {
        let [data, unknown, head] = [frame(DATA, 0, 1, b"x"), frame(0xee, 0, 0, &[7; 8000]), frame(HEADERS, 0, 3, b"")];
        let (kept, found) =
            filtered(&[data.clone(), unknown.clone(), data.clone(), head.clone(), unknown.clone()], 1 << 20);
        assert_eq!((kept, found.data), ([&data[..], &data, &head, &unknown].concat(), 2));
    }
}
