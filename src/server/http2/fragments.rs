//! Makes h2 refuse a `:path` with a `#` in it, which it would otherwise cut off there without a trace.
//!
//! This walks header blocks (RFC 7541) without decoding them, and turns that `#` into `>`, which no path
//! may hold. h2 then resets the stream as malformed, also when a later request names the same path by
//! its index. Both characters have Huffman codes of twelve bits, so no length changes.

/// The static table's two entries named `:path`.
const PATH_INDEXES: [u64; 2] = [4, 5];
const FIRST_DYNAMIC_INDEX: u64 = 62;
/// `:path` as a literal name, plain and Huffman-coded, in the form of `FragmentSpoiler::name`.
const PATH_NAMES: [(bool, u64); 2] = [(false, 0x013a_7061_7468), (true, 0x0001_b958_d33f)];
/// How many Huffman codes there are of each length, from 1 bit on. That is all it takes to tell where
/// one ends, because the code is canonical.
const CODES_OF_LENGTH: [u32; 30] =
    [0, 0, 0, 0, 10, 26, 32, 6, 0, 5, 3, 2, 6, 2, 3, 0, 0, 0, 3, 8, 13, 26, 29, 12, 4, 15, 19, 29, 0, 4];
/// The first code of this length is `#`, and the second `>`.
const HASH_LENGTH: usize = 12;

#[derive(Clone, Copy, Default)]
enum Part {
    /// An index that stands for a whole field, or a table size.
    #[default]
    Other,
    NameIndex,
    Name,
    Value,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Field,
    StringLength,
    /// The later bytes of an integer.
    Integer {
        value: u64,
        shift: u32,
    },
    String {
        remaining: u64,
    },
}

#[derive(Default)]
pub(super) struct FragmentSpoiler {
    state: State,
    part: Part,
    huffman: bool,
    /// The bytes of a literal name so far, packed after a leading 1 that marks where they start.
    name: u64,
    is_path: bool,
    /// The field goes into the dynamic table.
    indexed: bool,
    /// One bit for each entry of the dynamic table, newest first, set if its name is `:path`. A table has at most 128.
    paths_in_table: u128,
    /// Bits read of the present Huffman code, and how far they are past the codes that are shorter.
    code: (usize, u32),
}

impl FragmentSpoiler {
    /// Takes the next bytes of the connection's header blocks.
    pub(super) fn scan(&mut self, block: &mut [u8]) {
        block.iter_mut().for_each(|byte| self.step(byte));
    }

    fn step(&mut self, byte: &mut u8) {
        self.state = match self.state {
            State::Field => {
                let (part, prefix) = match *byte {
                    0x80.. => (Part::Other, 0x7f),
                    0x40.. => (Part::NameIndex, 0x3f),
                    0x20.. => (Part::Other, 0x1f),
                    _ => (Part::NameIndex, 0x0f),
                };
                self.part = part;
                self.indexed = (0x40..0x80).contains(byte);
                self.start_integer(*byte, prefix)
            }
            State::StringLength => {
                self.huffman = *byte >= 0x80;
                self.code = (0, 0);
                self.start_integer(*byte, 0x7f)
            }
            State::Integer { value, shift } => {
                let value = value.saturating_add(u64::from(*byte & 0x7f) << shift);
                if *byte < 0x80 {
                    self.end_integer(value)
                } else {
                    State::Integer { value, shift: (shift + 7).min(56) }
                }
            }
            State::String { remaining } => {
                match self.part {
                    Part::Name => self.name = self.name.saturating_mul(256) | u64::from(*byte),
                    _ if self.is_path && self.huffman => self.spoil_huffman(byte),
                    _ if self.is_path && *byte == b'#' => *byte = b'>',
                    _ => {}
                }
                self.string(remaining - 1)
            }
        };
    }

    fn start_integer(&mut self, byte: u8, prefix: u8) -> State {
        let value = u64::from(byte & prefix);
        if byte & prefix == prefix { State::Integer { value, shift: 0 } } else { self.end_integer(value) }
    }

    fn end_integer(&mut self, value: u64) -> State {
        match self.part {
            Part::Other => State::Field,
            Part::NameIndex => {
                self.part = if value == 0 { Part::Name } else { Part::Value };
                self.name = 1;
                self.is_path = match value.checked_sub(FIRST_DYNAMIC_INDEX) {
                    Some(age) => age < 128 && self.paths_in_table >> age & 1 == 1,
                    None => PATH_INDEXES.contains(&value),
                };
                State::StringLength
            }
            Part::Name | Part::Value => self.string(value),
        }
    }

    fn string(&mut self, remaining: u64) -> State {
        match (remaining, self.part) {
            (0, Part::Name) => {
                self.part = Part::Value;
                self.is_path = PATH_NAMES.contains(&(self.huffman, self.name));
                State::StringLength
            }
            (0, _) => {
                if self.indexed {
                    self.paths_in_table = self.paths_in_table << 1 | u128::from(self.is_path);
                }
                State::Field
            }
            _ => State::String { remaining },
        }
    }

    fn spoil_huffman(&mut self, byte: &mut u8) {
        for bit in (0..8).rev() {
            let (length, rank) = (self.code.0 + 1, self.code.1 * 2 + u32::from(*byte >> bit & 1));
            if (length, rank) == (HASH_LENGTH, 0) {
                *byte |= 1 << bit;
            }
            self.code = rank.checked_sub(CODES_OF_LENGTH[length - 1]).map_or((0, 0), |past| (length, past));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spoiled(block: &[u8], piece: usize) -> Vec<u8> {
        let mut block = block.to_vec();
        let mut spoiler = FragmentSpoiler::default();
        block.chunks_mut(piece).for_each(|piece| spoiler.scan(piece));
        block
    }

    #[test]
    fn only_the_hash_of_a_path_changes_however_the_block_is_cut() {
        let block = |hash: u8, coded: u8| {
            [
                // A table size of 4096, an index, and `referer: #` with its name's index in two bytes.
                &b"\x3f\xe1\x1f\x82\x0f\x24\x01#"[..],
                // A value of 130 bytes under a literal name.
                b"\x00\x06::path\x7f\x03",
                &[b'#'; 130],
                // The path `/#` plain, under both kinds of name, and then Huffman-coded.
                &[0x44, 2, b'/', hash],
                &[b"\x10\x05:path\x02/", &[hash][..]].concat(),
                &[0x40, 0x84, 0xb9, 0x58, 0xd3, 0x3f, 0x83, 0x63, 0xfe, coded],
                // Another name enters the table. Then a value under that name, and one under the path before it.
                &[0x40, 1, b'a', 0, 0x0f, 62 - 15, 1, b'#', 0x0f, 63 - 15, 1, hash],
            ]
            .concat()
        };
        for piece in 1..200 {
            assert_eq!(spoiled(&block(b'#', 0xbf), piece), block(b'>', 0xff), "{piece}");
        }
    }

    #[test]
    fn every_string_of_bits_has_a_code() {
        // The end-of-string code, thirty ones, is the last.
        let block = [&[0x04, 0x88][..], &[0xff; 8]].concat();
        assert_eq!(spoiled(&block, 1), block);
    }
}
