//! Carries lines to a reader that may be slow, without ever making their authors wait.
//!
//! Authors append to bounded queues, and a thread of the writer's own writes those out. A line that
//! finds its queue full is dropped whole, and counted. tracing-appender would do this through one
//! channel that all workers contend for, bounded in lines rather than in bytes.

use std::io::{ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use super::Padded;

/// The thread only copies bytes, and the default of 2 MiB would count against a limit on the process's memory.
const STACK_SIZE: usize = 128 << 10;
/// The writer rests this long after each round, so a busy queue costs one write per rest, not per line.
const REST: Duration = Duration::from_millis(20);

type Buffer = Arc<Padded<Vec<u8>>>;

enum Job {
    /// This queue is no longer empty. It is not announced again until it has been emptied.
    Drain(Buffer),
    /// Answer when every job before this one is done.
    Confirm(Sender<()>),
}

#[derive(Clone)]
pub(super) struct NonBlockingWriter {
    jobs: Sender<Job>,
    dropped: Arc<AtomicU64>,
}

impl NonBlockingWriter {
    /// Starts the thread, which ends when the writer and its queues are gone.
    pub(super) fn new(name: &str, output: impl Write + Send + 'static) -> Self {
        let (jobs, receiver) = mpsc::channel();
        let dropped = Arc::<AtomicU64>::default();
        let lost = Arc::clone(&dropped);
        if let Err(error) = thread::Builder::new()
            .stack_size(STACK_SIZE)
            .name(name.into())
            .spawn(move || write_out(&receiver, output, &lost))
        {
            eprintln!("cannot start the {name} thread, so its lines will be dropped: {error}");
        }
        Self { jobs, dropped }
    }

    /// Opens a queue that takes lines until `capacity` bytes are waiting in it.
    pub(super) fn queue(&self, capacity: usize) -> Queue {
        Queue { buffer: Buffer::default(), capacity, writer: self.clone() }
    }

    pub(super) fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    /// Waits until all lines so far are written, and says whether that happened in time.
    pub(super) fn flush(&self, within: Duration) -> bool {
        let (confirm, confirmed) = mpsc::channel();
        self.jobs.send(Job::Confirm(confirm)).is_ok() && confirmed.recv_timeout(within).is_ok()
    }
}

pub(super) struct Queue {
    buffer: Buffer,
    capacity: usize,
    writer: NonBlockingWriter,
}

impl Queue {
    /// Lets `line` append one line, with its line feed, if there is room.
    pub(super) fn push(&self, line: impl FnOnce(&mut Vec<u8>)) {
        let mut buffer = self.buffer.0.lock();
        let accepted = match buffer.len() {
            0 => self.writer.jobs.send(Job::Drain(Arc::clone(&self.buffer))).is_ok(),
            waiting => waiting < self.capacity,
        };
        if accepted {
            line(&mut buffer);
        } else {
            self.writer.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

fn write_out(jobs: &Receiver<Job>, mut output: impl Write, dropped: &AtomicU64) {
    let mut lines = Vec::new();
    while let Ok(first) = jobs.recv() {
        let round: Vec<Job> = std::iter::once(first).chain(jobs.try_iter()).collect();
        for job in round {
            match job {
                Job::Drain(buffer) => {
                    std::mem::swap(&mut *buffer.0.lock(), &mut lines);
                    let lost = write_patiently(&mut output, &lines).iter().filter(|&&byte| byte == b'\n').count();
                    dropped.fetch_add(lost as u64, Ordering::Relaxed);
                    lines.clear();
                }
                // Whoever asked may have stopped waiting.
                Job::Confirm(confirm) => _ = confirm.send(()),
            }
        }
        thread::sleep(REST);
    }
}

/// Writes `bytes` and returns what could not be written. Retries on `WouldBlock`, because a parent process may have
/// made the output non-blocking.
fn write_patiently<'a>(output: &mut impl Write, mut bytes: &'a [u8]) -> &'a [u8] {
    loop {
        let step = if bytes.is_empty() { output.flush().map(|()| 0) } else { output.write(bytes) };
        match step {
            Ok(written @ 1..) => bytes = &bytes[written..],
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => thread::sleep(REST),
            Ok(0) | Err(_) => return bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    const LONG: Duration = Duration::from_secs(30);

    #[test]
    fn a_stuck_reader_costs_whole_lines_and_each_is_counted() {
        let (reader, writer) = std::io::pipe().unwrap();
        let writer = NonBlockingWriter::new("test", writer);
        let queue = writer.queue(256 << 10);
        for number in 0..20_000 {
            queue.push(|line| writeln!(line, "{number:099}").unwrap());
        }
        assert!(!writer.flush(Duration::from_millis(50)));
        let dropped = writer.dropped();
        drop((writer, queue));

        let lines: Vec<String> = BufReader::new(reader).lines().map(Result::unwrap).collect();
        assert!(dropped > 0);
        assert_eq!(lines.len() as u64 + dropped, 20_000);
        assert!(lines.is_sorted() && lines.iter().all(|line| line.len() == 99));
    }

    #[test]
    fn lines_for_a_reader_that_has_gone_are_counted() {
        let (_, writer) = std::io::pipe().unwrap();
        let writer = NonBlockingWriter::new("test", writer);
        let queue = writer.queue(1024);
        queue.push(|line| line.extend(b"one\n"));
        queue.push(|line| line.extend(b"two\n"));
        assert!(writer.flush(LONG));
        assert_eq!(writer.dropped(), 2);
    }
}
