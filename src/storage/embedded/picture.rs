//! The type and size of a picture, with bounded work whatever the file contains. Everything here blocks.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

use imagesize::{ImageSize, ImageType};

/// A JPEG's size follows its metadata, which takes one seek for each segment. A photo has a few
/// dozen, and a colour profile at most 255. The other formats have their size in a fixed place.
const MAX_SEEKS: usize = 4096;

/// The content type and size of the picture at the start of `file`, if there is one.
pub(super) fn measure(file: impl Read + Seek) -> Option<(&'static str, ImageSize)> {
    let mut reader = BoundedReader { inner: BufReader::new(file), seeks_left: MAX_SEEKS };
    let kind = imagesize::reader_type(&mut reader).ok()?;
    let content_type = match kind {
        ImageType::Gif => "image/gif",
        ImageType::Jpeg => "image/jpeg",
        ImageType::Png => "image/png",
        ImageType::Webp => "image/webp",
        _ => return None,
    };
    Some((content_type, kind.reader_size(&mut reader).ok()?))
}

struct BoundedReader<R> {
    inner: BufReader<R>,
    seeks_left: usize,
}

impl<R: Read> Read for BoundedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer)
    }
}

impl<R: Read> BufRead for BoundedReader<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.inner.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.inner.consume(amount);
    }
}

impl<R: Seek> Seek for BoundedReader<R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.seeks_left = self.seeks_left.checked_sub(1).ok_or(io::ErrorKind::InvalidData)?;
        match to {
            // A plain seek drops the buffer, so each short segment would cost a whole read.
            SeekFrom::Current(offset) => self.inner.seek_relative(offset).and_then(|()| self.inner.stream_position()),
            _ => self.inner.seek(to),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    /// A file that counts what is asked of it.
    #[derive(Default)]
    struct Counted {
        content: Cursor<Vec<u8>>,
        calls: usize,
        bytes: usize,
    }

    impl Read for Counted {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.calls += 1;
            self.content.read(buffer).inspect(|length| self.bytes += length)
        }
    }

    impl Seek for Counted {
        fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
            self.calls += 1;
            self.content.seek(to)
        }
    }

    fn size_and_cost(content: Vec<u8>) -> (Option<(usize, usize)>, Counted) {
        let mut file = Counted { content: Cursor::new(content), ..Counted::default() };
        (measure(&mut file).map(|(_, size)| (size.width, size.height)), file)
    }

    /// 3 by 2 pixels, after `count` segments of `length` bytes.
    fn jpeg(count: usize, length: u16) -> Vec<u8> {
        let segment = [&b"\xff\xe2"[..], &length.to_be_bytes(), &vec![0; usize::from(length) - 2]].concat();
        [&b"\xff\xd8"[..], &segment.repeat(count), b"\xff\xc0\x00\x0b\x08\x00\x02\x00\x03\x01\x01\x11\x00"].concat()
    }

    #[test]
    fn a_jpeg_of_tiny_segments_is_given_up_early() {
        let (size, cost) = size_and_cost(jpeg(1_000_000, 2));
        assert_eq!(size, None);
        assert!(cost.calls < 4200 && cost.bytes < 40_000, "{} calls for {} bytes", cost.calls, cost.bytes);
    }

    #[test]
    fn a_photo_is_measured_behind_its_metadata() {
        for (count, length) in [(0, 2), (300, u16::MAX), (4000, 2)] {
            assert_eq!(size_and_cost(jpeg(count, length)).0, Some((3, 2)), "{count} segments");
        }
    }

    #[test]
    fn no_other_format_is_followed_past_its_start() {
        let starts: [&[u8]; 8] = [
            b"GIF89a",
            b"\x89PNG\r\n\x1a\n",
            b"RIFF\0\0\0\0WEBPVP8X",
            b"II*\0\x08\0\0\0\xff\xff",
            b"\0\0\0\x0cftypheic",
            b"\0\0\0\x0cJXL \r\n\x87\n",
            b"FORM\0\0\0\0ILBM",
            b"P6\n#",
        ];
        for start in starts {
            let (_, cost) = size_and_cost([start, &b"\0\0\0\x08free".repeat(100_000)].concat());
            assert!(cost.calls < 8 && cost.bytes < 20_000, "{start:?}: {} calls", cost.calls);
        }
    }
}
