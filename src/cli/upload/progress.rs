//! What the user sees: results on standard output; bars, notices and errors on standard error.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::attempt::Upload;
use super::payload::Payload;

const FILE_BAR: &str =
    "{msg:24!} [{wide_bar}] {decimal_bytes:>10} / {decimal_total_bytes:<10} {decimal_bytes_per_sec:>12} {eta:>4}";
const TOTAL_BAR: &str = "{pos} of {len} files done";
/// A longer wait would look like a hang, so `--quiet` does not hide it.
const LONG_WAIT: Duration = Duration::from_secs(60);

pub(super) struct Progress {
    bars: MultiProgress,
    total: ProgressBar,
    quiet: bool,
    failures: usize,
}

impl Progress {
    /// Bars are drawn only on a terminal.
    pub(super) fn new(files: usize, quiet: bool) -> Self {
        let target = if quiet { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
        let bars = MultiProgress::with_draw_target(target);
        let total = bars.add(ProgressBar::new(files as u64).with_style(style(TOTAL_BAR)));
        total.tick();
        Self { bars, total, quiet, failures: 0 }
    }

    pub(super) fn start(&self, payload: &Payload) -> ProgressBar {
        let bar = self.bars.insert_before(&self.total, ProgressBar::new(payload.length()).with_style(style(FILE_BAR)));
        bar.set_message(printable(&payload.source.name));
        bar
    }

    pub(super) fn stop(&self, bar: &ProgressBar) {
        bar.finish_and_clear();
        self.bars.remove(bar);
    }

    pub(super) fn waiting(&self, wait: Duration) {
        self.notice(wait, &format!("waiting {} for the quota", rounded(wait)));
    }

    pub(super) fn retrying(&self, path: &Path, cause: &str, wait: Duration) {
        self.notice(wait, &format!("{}: {cause}; trying again in {}", path.display(), rounded(wait)));
    }

    pub(super) fn stored(&self, upload: &Upload, url: &str) {
        let path = printable(&upload.payload.source.path.to_string_lossy());
        if upload.maybe_stored && upload.payload.is_form() {
            self.print(io::stderr(), &format!("warning: {path}: a reply was lost, so the server may have it twice"));
        }
        self.total.inc(1);
        self.print(io::stdout(), &format!("{path}\t{}", printable(url)));
    }

    pub(super) fn failed(&mut self, path: &Path, cause: &str) {
        self.failures += 1;
        self.total.inc(1);
        self.print(io::stderr(), &printable(&format!("error: {}: {cause}", path.display())));
    }

    /// Sums up, and returns whether every file was uploaded.
    pub(super) fn finish(self) -> bool {
        let files = self.total.position();
        self.total.finish_and_clear();
        if self.failures > 0 && files > 1 {
            self.print(io::stderr(), &format!("{} of {files} files failed", self.failures));
        }
        self.failures == 0
    }

    fn notice(&self, wait: Duration, text: &str) {
        if wait > LONG_WAIT {
            self.print(io::stderr(), &format!("warning: {} (--max-wait sets a limit)", printable(text)));
        } else if !self.quiet {
            self.print(io::stderr(), &printable(text));
        }
    }

    /// A reader that has gone, as after `| head`, is no reason to stop uploading.
    fn print(&self, mut stream: impl Write, line: &str) {
        self.bars.suspend(|| writeln!(stream, "{line}").ok());
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ")
}

/// File names and the server's words must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

pub(super) fn rounded(wait: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(wait.as_secs_f64().ceil() as u64))
}
