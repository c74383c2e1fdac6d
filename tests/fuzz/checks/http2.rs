//! Frames and header blocks are read alike however they are cut, and nothing but the `#` of a path changes.

#[path = "../../../src/server/http2/fragments.rs"]
mod fragments;
#[path = "../../../src/server/http2/frames.rs"]
mod frames;

use fragments::FragmentSpoiler;
use frames::{Findings, FrameFilter, PREFACE};

pub fn check(input: &[u8]) {
    let (whole, found) = filtered(input, usize::MAX);
    // A frame is removed only if its header comes in one read.
    let (bytewise, _) = filtered(input, 1);
    assert_eq!(bytewise.len(), input.len());
    // In a Huffman code the change is one more bit set.
    assert!(input.iter().zip(&bytewise).all(|(&old, &new)| (old, new) == (b'#', b'>') || old & !new == 0));
    for size in [1, 7, 20] {
        let (kept, found_in_pieces) = filtered(input, size);
        assert_eq!(found_in_pieces, found);
        assert_eq!(filtered(&kept, usize::MAX).0, whole);
    }

    // Neither padding, a priority nor a second frame changes how a block is read.
    let framed = |block: &[u8]| {
        let (first, second) = block.split_at(block.len() / 2);
        [frame(1, 0x28, &[b"\x03\x04\x03###", first, b"\x04\x01#"].concat()), frame(9, 0x04, second)].concat()
    };
    let one_request = Findings { requests: 1, ..Findings::default() };
    assert_eq!(filtered(&framed(input), 7), (framed(&spoiled(input)), one_request));

    // The same value as `:authority` and as `:path`.
    let value = &input[..input.len().min(126)];
    let block = |path: &[u8]| [&[0x41, value.len() as u8], value, &[0x44, value.len() as u8], path].concat();
    let refused: Vec<u8> = value.iter().map(|&byte| if byte == b'#' { b'>' } else { byte }).collect();
    assert_eq!(spoiled(&block(value)), block(&refused));
}

/// What h2 gets of `frames` when they are read `size` bytes at a time, and the sum of the findings.
fn filtered(frames: &[u8], size: usize) -> (Vec<u8>, Findings) {
    let (mut filter, mut kept, mut all) = (FrameFilter::new(), Vec::new(), Findings::default());
    filter.filter(&mut PREFACE.to_vec());
    for read in frames.to_vec().chunks_mut(size) {
        let found = filter.filter(read);
        kept.extend_from_slice(&read[..found.kept]);
        assert!(filter.unfinished() <= kept.len());
        all.data_frames += found.data_frames;
        all.data += found.data;
        all.credit += found.credit;
        all.requests += found.requests;
    }
    assert!(all.data + 9 * all.data_frames <= kept.len());
    (kept, all)
}

fn spoiled(block: &[u8]) -> Vec<u8> {
    let mut block = block.to_vec();
    FragmentSpoiler::default().scan(&mut block);
    block
}

fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
}
