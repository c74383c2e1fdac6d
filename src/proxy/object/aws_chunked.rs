//! Tells the file's bytes in an `aws-chunked` body from the framing around them, without keeping any.
//!
//! The declared decoded length cannot be trusted, because some storage keeps whatever the chunks hold.

/// The framing bytes that are free in any body, for the last chunk and the trailers.
const FIXED_FRAMING: u64 = 1024;
/// One framing byte is free per this many bytes of data. Chunks of 8 KiB, the smallest that Amazon S3 takes, need one
/// in 50 with the longest signatures.
const BYTES_PER_FRAMING_BYTE: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// In a chunk's size, with the value of the digits read so far.
    Size(Option<u32>),
    /// In the rest of the size line, for a chunk of this size.
    Extension(u32),
    /// Before the `\n` that ends the size line.
    LineEnd(u32),
    Data(u32),
    /// What is left of the line break after the data.
    DataEnd(&'static [u8]),
    Trailers,
    /// The framing is invalid, so all remaining bytes count as data: storage might keep them.
    Unframed,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct AwsChunked {
    declared: u64,
    state: State,
    received: u64,
    decoded: u64,
    whole_at: Option<u64>,
}

impl AwsChunked {
    pub(super) fn new(decoded_length: u64) -> Self {
        Self { declared: decoded_length, state: State::Size(None), received: 0, decoded: 0, whole_at: None }
    }

    /// What a body of this `length` will count as, if its decoded length is true.
    pub(super) fn expected(&self, length: Option<u64>) -> u64 {
        counted(self.declared, length.unwrap_or(0))
    }

    pub(super) fn size(&self) -> u64 {
        counted(self.decoded, self.received)
    }

    /// After how many received bytes storage could consider the body complete, once that is known.
    pub(super) fn whole_at(&self) -> Option<u64> {
        self.whole_at
    }

    pub(super) fn receive(&mut self, mut data: &[u8]) {
        while let Some(&byte) = data.first() {
            let taken = match self.state {
                State::Data(left) => data.len().min(left as usize),
                State::Trailers | State::Unframed => data.len(),
                _ => 1,
            };
            let was_data = matches!(self.state, State::Data(_));
            self.state = self.state.after(byte, taken);
            if matches!(self.state, State::Trailers | State::Unframed) {
                self.whole_at.get_or_insert(self.received);
            }
            if was_data || self.state == State::Unframed {
                let missing = self.declared.saturating_sub(self.decoded);
                if missing <= taken as u64 {
                    self.whole_at.get_or_insert(self.received + missing);
                }
                self.decoded += taken as u64;
            }
            self.received += taken as u64;
            data = &data[taken..];
        }
    }
}

impl State {
    /// The state after `taken` more bytes, of which `byte` is the first.
    fn after(self, byte: u8, taken: usize) -> Self {
        match (self, byte) {
            (Self::Size(Some(size)), b';') => Self::Extension(size),
            (Self::Size(Some(size)) | Self::Extension(size), b'\r') => Self::LineEnd(size),
            (Self::Size(size), _) => {
                let size = size.unwrap_or(0).checked_mul(16).zip(char::from(byte).to_digit(16));
                size.map_or(Self::Unframed, |(size, digit)| Self::Size(Some(size + digit)))
            }
            (Self::Extension(_), b' '..=b'~') | (Self::Trailers, _) => self,
            (Self::LineEnd(0), b'\n') => Self::Trailers,
            (Self::LineEnd(size), b'\n') => Self::Data(size),
            (Self::Data(left), _) if left as usize == taken => Self::DataEnd(b"\r\n"),
            (Self::Data(left), _) => Self::Data(left - taken as u32),
            (Self::DataEnd([last]), _) if byte == *last => Self::Size(None),
            (Self::DataEnd([next, rest @ ..]), _) if byte == *next => Self::DataEnd(rest),
            _ => Self::Unframed,
        }
    }
}

/// The size that a body counts as. Excess framing counts too, because storage that does not decode the body would
/// otherwise store any amount of it.
fn counted(decoded: u64, received: u64) -> u64 {
    decoded.max(received.saturating_sub(FIXED_FRAMING + decoded / BYTES_PER_FRAMING_BYTE))
}
