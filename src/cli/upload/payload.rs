//! One file as a request body.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::task::spawn_blocking;

use super::sources::Source;

const CHUNK: u64 = 128 * 1024;

pub(super) struct Payload {
    pub source: Source,
    pub content_type: String,
    /// A form's framing around the file; both are empty for a PUT.
    opening: Bytes,
    closing: Bytes,
}

impl Payload {
    pub(super) fn new(source: Source, form: bool, spoiler: bool) -> Self {
        let content_type = mime_guess::from_path(&source.name).first_or_octet_stream().to_string();
        let payload = Self { source, content_type, opening: Bytes::new(), closing: Bytes::new() };
        if form { payload.into_form(spoiler) } else { payload }
    }

    fn into_form(self, spoiler: bool) -> Self {
        let boundary: String = std::iter::repeat_with(fastrand::alphanumeric).take(32).collect();
        let part = format!("--{boundary}\r\nContent-Disposition: form-data; name=");
        let spoiler = if spoiler { format!("{part}\"spoiler\"\r\n\r\ntrue\r\n") } else { String::new() };
        // A form names no folders.
        let name = self.source.name.rsplit('/').next().unwrap_or_default();
        // Escaped as browsers do, and the backslash too, which servers read as an escape or a folder.
        let name = name.replace('"', "%22").replace('\\', "%5C").replace('\r', "%0D").replace('\n', "%0A");
        let file = format!("{part}\"file\"; filename=\"{name}\"\r\nContent-Type: {}\r\n\r\n", self.content_type);
        Self {
            opening: (spoiler + &file).into(),
            closing: format!("\r\n--{boundary}--\r\n").into(),
            content_type: format!("multipart/form-data; boundary={boundary}"),
            ..self
        }
    }

    pub(super) fn is_form(&self) -> bool {
        !self.opening.is_empty()
    }

    /// The length of the body, which is what a quota counts.
    pub(super) fn length(&self) -> u64 {
        self.source.size + (self.opening.len() + self.closing.len()) as u64
    }

    /// The body. It fails short of its length if the file's size changes, so the server keeps nothing.
    pub(super) fn open(&self) -> io::Result<impl Stream<Item = io::Result<Bytes>> + Send + use<>> {
        let (file, size) = (self.source.open()?, self.source.size);
        check_size(&file, size)?;
        let content = stream::iter((0..size).step_by(CHUNK as usize)).then(move |offset| {
            let file = file.clone();
            async move { spawn_blocking(move || read_chunk(&file, offset, size)).await? }
        });
        Ok(stream::iter([Ok(self.opening.clone())]).chain(content).chain(stream::iter([Ok(self.closing.clone())])))
    }
}

/// Reads by offset, because all tries at standard input share one open file.
fn read_chunk(file: &File, offset: u64, size: u64) -> io::Result<Bytes> {
    let left = size - offset;
    let mut chunk = vec![0; left.min(CHUNK) as usize];
    let read = file.read_exact_at(&mut chunk, offset);
    if read.is_err() || left <= CHUNK {
        check_size(file, size)?;
    }
    read.map(|()| chunk.into())
}

fn check_size(file: &File, expected: u64) -> io::Result<()> {
    if file.metadata()?.len() == expected { Ok(()) } else { Err(io::Error::other("the file changed size")) }
}
