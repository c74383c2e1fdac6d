//! The framing of RFC 6455, section 5. Payloads are never unmasked or inflated, so only headers are read.
//!
//! WebSocket libraries hand over whole frames, which would make memory depend on what a client sends.

/// The longest payload of a control frame.
const LONGEST_CONTROL: u64 = 125;

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FrameError {
    #[error("a frame has a reserved opcode")]
    Opcode,
    #[error("a frame from a client must be masked, and one from a server must not")]
    Mask,
    #[error("a frame's length is above 63 bits")]
    Length,
    #[error("a control frame is fragmented or longer than 125 bytes")]
    Control,
    #[error("a continuation frame has no message to continue")]
    NothingToContinue,
    #[error("a message began before the last one had ended")]
    UnfinishedMessage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub opcode: Opcode,
    pub is_final: bool,
    /// The size of the header itself.
    pub size: usize,
    /// The length of the payload.
    pub length: u64,
}

impl Header {
    /// The header at the start of `input`; `None` until all of it is there. Clients send `masked` frames.
    pub(crate) fn parse(input: &[u8], masked: bool) -> Result<Option<Self>, FrameError> {
        let &[first, second, ref rest @ ..] = input else { return Ok(None) };
        let opcode = match first & 0x0f {
            0 => Opcode::Continuation,
            1 => Opcode::Text,
            2 => Opcode::Binary,
            8 => Opcode::Close,
            9 => Opcode::Ping,
            10 => Opcode::Pong,
            _ => return Err(FrameError::Opcode),
        };
        if (second & MASKED != 0) != masked {
            return Err(FrameError::Mask);
        }
        let (extra, length) = match second & !MASKED {
            126 => (2, rest.first_chunk().map(|&bytes| u16::from_be_bytes(bytes).into())),
            127 => (8, rest.first_chunk().map(|&bytes| u64::from_be_bytes(bytes))),
            short => (0, Some(short.into())),
        };
        let Some(length) = length else { return Ok(None) };
        let header = Self { opcode, is_final: first & FINAL != 0, size: 2 + extra + 4 * usize::from(masked), length };
        if i64::try_from(length).is_err() {
            return Err(FrameError::Length);
        }
        if header.is_control() && (!header.is_final || length > LONGEST_CONTROL) {
            return Err(FrameError::Control);
        }
        Ok((input.len() >= header.size).then_some(header))
    }

    pub(crate) fn is_control(self) -> bool {
        matches!(self.opcode, Opcode::Close | Opcode::Ping | Opcode::Pong)
    }

    /// The size of the header and the payload together.
    pub(crate) fn frame_size(self) -> usize {
        usize::try_from(self.length).map_or(usize::MAX, |length| length.saturating_add(self.size))
    }

    /// The size of this data frame's message up to its end, given the size of an `unfinished` message before it.
    pub(crate) fn message_size(self, unfinished: Option<u64>) -> Result<u64, FrameError> {
        match (self.opcode, unfinished) {
            (Opcode::Continuation, Some(earlier)) => Ok(earlier.saturating_add(self.length)),
            (Opcode::Continuation, None) => Err(FrameError::NothingToContinue),
            (_, Some(_)) => Err(FrameError::UnfinishedMessage),
            (_, None) => Ok(self.length),
        }
    }
}

/// Encodes a frame of our own. `payload` is truncated to what a control frame can hold.
pub(crate) fn encode(opcode: Opcode, payload: &[u8], mask: Option<[u8; 4]>) -> Vec<u8> {
    let payload = &payload[..payload.len().min(LONGEST_CONTROL as usize)];
    let mut frame = vec![FINAL | opcode as u8, payload.len() as u8 | mask.map_or(0, |_| MASKED)];
    frame.extend(mask.iter().flatten());
    frame.extend(apply_mask(payload, &mask.unwrap_or_default()));
    frame
}

/// The payload of a whole `frame`, as its receiver reads it.
pub(crate) fn payload(header: Header, frame: &[u8], masked: bool) -> Vec<u8> {
    let (head, payload) = frame.split_at(header.size);
    apply_mask(payload, head.last_chunk().filter(|_| masked).unwrap_or(&[0; 4])).collect()
}

fn apply_mask(bytes: &[u8], mask: &[u8; 4]) -> impl Iterator<Item = u8> {
    bytes.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask)
}
