//! One line per request on standard output, as `name=value` text or as JSON.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, SystemTime};

use super::writer::{NonBlockingWriter, Queue};

/// How much one worker may have waiting for a slow reader: about 12,000 lines.
const BUFFER: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogFormat {
    Text,
    Json,
    Off,
}

/// One finished request.
pub(crate) struct AccessEntry<'a> {
    pub client: &'a str,
    pub method: &'a str,
    /// Without the query, which may hold a signature.
    pub path: &'a str,
    pub route: &'a str,
    pub bucket: &'a str,
    /// 499 if the client went away before it was answered.
    pub status: u16,
    pub outcome: &'static str,
    pub uploaded: u64,
    pub downloaded: u64,
    pub elapsed: Duration,
}

pub(super) struct AccessLog {
    format: Arc<AtomicU8>,
    writer: NonBlockingWriter,
}

impl AccessLog {
    pub(super) fn new(format: LogFormat) -> Self {
        Self {
            format: Arc::new(AtomicU8::new(format as u8)),
            writer: NonBlockingWriter::new("access-log", io::stdout()),
        }
    }

    pub(super) fn writer(&self) -> LogWriter {
        LogWriter { format: Arc::clone(&self.format), queue: self.writer.queue(BUFFER) }
    }

    pub(super) fn set_format(&self, format: LogFormat) {
        self.format.store(format as u8, Ordering::Relaxed);
    }

    pub(super) fn flush(&self, within: Duration) {
        if !self.writer.flush(within) {
            tracing::warn!("the end of the access log is lost, as nothing is reading standard output");
        }
    }

    pub(super) fn dropped(&self) -> u64 {
        self.writer.dropped()
    }
}

/// One worker's end of the log.
pub(super) struct LogWriter {
    format: Arc<AtomicU8>,
    queue: Queue,
}

impl LogWriter {
    pub(super) fn is_on(&self) -> bool {
        self.format.load(Ordering::Relaxed) != LogFormat::Off as u8
    }

    pub(super) fn write(&self, entry: &AccessEntry<'_>) {
        let format = self.format.load(Ordering::Relaxed);
        if format != LogFormat::Off as u8 {
            let json = format == LogFormat::Json as u8;
            // Writing to a vector cannot fail.
            self.queue.push(|out| _ = Line { out, json }.write(entry, SystemTime::now()));
        }
    }
}

struct Line<'a> {
    out: &'a mut Vec<u8>,
    json: bool,
}

impl Line<'_> {
    fn write(&mut self, entry: &AccessEntry<'_>, time: SystemTime) -> io::Result<()> {
        let time = humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH));
        if self.json { write!(self.out, r#"{{"time":"{time}""#) } else { write!(self.out, "{time}") }?;
        self.text("client", entry.client)?;
        self.text("method", entry.method)?;
        self.text("path", entry.path)?;
        self.text("route", entry.route)?;
        self.text("bucket", entry.bucket)?;
        self.number("status", entry.status);
        self.text("outcome", entry.outcome)?;
        self.number("uploaded", entry.uploaded);
        self.number("downloaded", entry.downloaded);
        self.number("elapsed_ms", entry.elapsed.as_millis());
        let micros = entry.elapsed.subsec_micros();
        self.out.push(b'.');
        self.out.extend([100, 10, 1].map(|place| b'0' + (micros / place % 10) as u8));
        self.out.write_all(if self.json { b"}\n" } else { b"\n" })
    }

    #[inline]
    fn name(&mut self, name: &str) {
        let (before, after) = if self.json { (",\"", "\":") } else { (" ", "=") };
        for part in [before, name, after] {
            self.out.extend_from_slice(part.as_bytes());
        }
    }

    fn number(&mut self, name: &str, value: impl itoa::Integer) {
        self.name(name);
        self.out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }

    /// Quotes and escapes whatever could pass for another field or line, or steer a terminal.
    fn text(&mut self, name: &str, value: &str) -> io::Result<()> {
        self.name(name);
        let plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\' | b'=');
        if self.json {
            Ok(serde_json::to_writer(&mut *self.out, value)?)
        } else if !value.is_empty() && value.bytes().all(plain) {
            self.out.write_all(value.as_bytes())
        } else {
            write!(self.out, "{value:?}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AWKWARD: &str = "jwt:a\" status=200\n\u{1b}[2J\\é";

    fn line(json: bool) -> String {
        let entry = AccessEntry {
            client: AWKWARD,
            method: "PUT",
            path: "/files/a",
            route: "/files/*",
            bucket: "",
            status: 201,
            outcome: "ok",
            uploaded: 5,
            downloaded: 0,
            elapsed: Duration::from_micros(1_002_034),
        };
        let mut out = Vec::new();
        Line { out: &mut out, json }.write(&entry, SystemTime::UNIX_EPOCH + Duration::from_millis(1500)).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_client_name_cannot_forge_a_field_or_a_line_of_text() {
        let expected = concat!(
            r#"1970-01-01T00:00:01.500Z client="jwt:a\" status=200\n\u{1b}[2J\\é" method=PUT path=/files/a "#,
            "route=/files/* bucket=\"\" status=201 outcome=ok uploaded=5 downloaded=0 elapsed_ms=1002.034\n"
        );
        assert_eq!(line(false), expected);
    }

    #[test]
    fn a_client_name_survives_json() {
        let line = line(true);
        let parsed: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert_eq!(line.lines().count(), 1);
        assert_eq!(parsed["client"], AWKWARD);
        assert_eq!(parsed["elapsed_ms"], 1002.034);
    }
}
