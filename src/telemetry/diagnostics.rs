//! Sends `tracing` events to standard error through a [`NonBlockingWriter`].

use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::Duration;

use super::writer::{NonBlockingWriter, Queue};

const BUFFER: usize = 256 << 10;

static STDERR: OnceLock<(NonBlockingWriter, Queue)> = OnceLock::new();

/// Installs the subscriber, unless the program that embeds us already has one.
pub(crate) fn init_diagnostics() {
    let (_, queue) = STDERR.get_or_init(|| {
        let writer = NonBlockingWriter::new("diagnostics", io::stderr());
        let queue = writer.queue(BUFFER);
        (writer, queue)
    });
    _ = tracing_subscriber::fmt().with_target(false).with_writer(move || EventWriter(queue)).try_init();
}

/// Blocks until the events so far are written, or for `within` if their reader is stuck.
pub(crate) fn flush_diagnostics(within: Duration) {
    if let Some((writer, _)) = STDERR.get() {
        writer.flush(within);
    }
}

pub(super) fn dropped() -> u64 {
    STDERR.get().map_or(0, |(writer, _)| writer.dropped())
}

/// The subscriber hands over each event in a single write.
struct EventWriter(&'static Queue);

impl Write for EventWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        self.0.push(|line| line.extend_from_slice(event));
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
