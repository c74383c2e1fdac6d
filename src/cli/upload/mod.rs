//! `bytegate upload`: a client that keeps to the quota the server advertises.

mod attempt;
mod budget;
mod client;
mod destination;
mod payload;
mod progress;
mod quota_headers;
mod schedule;
mod server_message;
mod sources;

use std::collections::HashSet;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use client::Client;
use destination::Destination;
use payload::Payload;
use progress::Progress;
use schedule::Schedule;
use sources::{STDIN, Source};

use crate::config::parse_duration;
use crate::net::tls::{self, TlsError};

const EXAMPLES: &str = "\
Examples:
  bytegate upload http://127.0.0.1:8080/attachments/ *.jpg
  bytegate upload http://127.0.0.1:8080/attachments/ photos --max-wait 10m
  tar cz notes | bytegate upload http://127.0.0.1:8080/attachments/notes.tgz -
  bytegate upload --form http://127.0.0.1:8080/attachments cat.png";

const TIME_ADVICE: &str = "write it as `90`, `500ms` or `5m`";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Where to upload. For a PUT to a URL ending in `/`, each file's name is appended
    #[arg(value_name = "URL")]
    url: String,
    /// The files to upload. A folder keeps its name and the paths below it; `-` is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The name of the file that comes from standard input
    #[arg(long)]
    name: Option<String>,
    /// POST each file as an Effis form, instead of using PUT
    #[arg(short = 'F', long)]
    form: bool,
    /// Mark the files as spoilers
    #[arg(long, requires = "form")]
    spoiler: bool,
    /// Send this header too; `NAME:` alone removes a default one. May be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// Trust the certificates in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How many files to send at once
    #[arg(short = 'j', long, value_name = "N", default_value = "4")]
    parallel: NonZeroUsize,
    /// How often to try a file again after 429, 503 or a lost connection
    #[arg(long, value_name = "N", default_value_t = 5)]
    retries: u32,
    /// Take a connection for lost when nothing has moved for this long
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_timeout)]
    timeout: Duration,
    /// Fail a file if any one wait for the quota would be longer than this; 0 never waits [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_duration(text).ok_or(TIME_ADVICE))]
    max_wait: Option<Duration>,
    /// Show only results, errors, warnings, and waits of over a minute
    #[arg(short, long)]
    quiet: bool,
}

/// Why nothing could be uploaded. URLs and header values may hold secrets, so they are not repeated.
#[derive(Debug, thiserror::Error)]
enum SetupError {
    #[error("the URL {0}")]
    Url(&'static str),
    #[error("standard input has no name to append to the URL: end the URL with one, or give --name")]
    Unnamed,
    #[error("standard input can be uploaded only once")]
    StdinTwice,
    #[error("--name is for standard input (`-`), in a form or with a URL that ends in `/`")]
    NeedlessName,
    #[error("several files, or a folder, cannot be PUT to one name: end the URL with `/`, or use --form")]
    OneName,
    #[error("two files are named {0:?}, and would be PUT to the same URL")]
    SameName(String),
    #[error("header {0} is not of the form `Name: value`")]
    Header(usize),
    #[error("the header {0} follows from the file, and cannot be set")]
    FramingHeader(HeaderName),
    #[error("cannot read {}: {cause}", path.display())]
    CaFile { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("cannot start: {0}")]
    Runtime(io::Error),
}

/// Exits with 0 if every file was uploaded, 1 if any was not, and 2 if the arguments are wrong.
pub(crate) fn run(args: &Args) -> ExitCode {
    match upload(args) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn upload(args: &Args) -> Result<bool, SetupError> {
    let destination = Destination::parse(&args.url)?;
    check_arguments(args, &destination)?;
    let headers = args.headers.iter().zip(1..).map(parse_header).collect::<Result<_, _>>()?;
    let read_ca =
        |path: &PathBuf| std::fs::read(path).map_err(|cause| SetupError::CaFile { path: path.clone(), cause });
    let ca_pem = args.ca_file.as_ref().map(read_ca).transpose()?;
    let tls = destination.is_secure().then(|| tls::client_config(ca_pem.as_deref())).transpose()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(SetupError::Runtime)?;

    // The name also decides the `Content-Type`.
    let stdin_name = args.name.as_deref().unwrap_or(if args.form { "stdin" } else { destination.file_name() });
    let files_at = |path: &PathBuf| match is_stdin(path) {
        true => vec![Source::from_stdin(stdin_name)],
        false => sources::files_at(path),
    };
    let sources: Vec<_> = args.files.iter().flat_map(files_at).collect();
    if !args.form {
        check_names_differ(sources.iter().flatten())?;
    }
    let mut progress = Progress::new(sources.len(), args.quiet);
    let mut payloads = Vec::new();
    for source in sources {
        match source {
            Ok(source) => payloads.push(Payload::new(source, args.form, args.spoiler)),
            Err((path, error)) => progress.failed(&path, &error.to_string()),
        }
    }
    let max_wait = args.max_wait.unwrap_or(Duration::MAX);
    let client = Client::new(destination, tls, headers, args.timeout);
    runtime.block_on(Schedule::new(payloads, args.parallel.get(), args.retries, max_wait, &mut progress).run(&client));
    Ok(progress.finish())
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == STDIN
}

/// Runs before standard input is read, so that wrong arguments lose none of it.
fn check_arguments(args: &Args, destination: &Destination) -> Result<(), SetupError> {
    let has_several = args.files.len() > 1 || args.files.iter().any(|path| !is_stdin(path) && path.is_dir());
    let has_name = args.name.as_ref().is_some_and(|name| !name.is_empty());
    match args.files.iter().filter(|path| is_stdin(path)).count() {
        2.. => Err(SetupError::StdinTwice),
        0 if has_name => Err(SetupError::NeedlessName),
        _ if args.form => Ok(()),
        _ if has_several && !destination.is_folder() => Err(SetupError::OneName),
        1 if !has_name && destination.is_folder() => Err(SetupError::Unnamed),
        1 if has_name && !destination.is_folder() => Err(SetupError::NeedlessName),
        _ => Ok(()),
    }
}

fn check_names_differ<'a>(sources: impl Iterator<Item = &'a Source>) -> Result<(), SetupError> {
    let mut seen = HashSet::new();
    match sources.map(|source| &source.name).find(|name| !seen.insert(*name)) {
        Some(name) => Err(SetupError::SameName(name.clone())),
        None => Ok(()),
    }
}

fn parse_header((text, position): (&String, usize)) -> Result<(HeaderName, HeaderValue), SetupError> {
    let parse = |(name, value): (&str, &str)| Some((name.parse().ok()?, value.trim().parse().ok()?));
    let (name, value) = text.split_once(':').and_then(parse).ok_or(SetupError::Header(position))?;
    if name == http::header::CONTENT_LENGTH || name == http::header::TRANSFER_ENCODING {
        return Err(SetupError::FramingHeader(name));
    }
    Ok((name, value))
}

/// As in the configuration, a bare number is seconds.
fn parse_timeout(text: &str) -> Result<Duration, String> {
    // humantime panics on a sum of 2^64 seconds, which a text this short cannot reach.
    if text.len() > 12 {
        return Err(format!("is too long: {TIME_ADVICE}"));
    }
    // Unlike the file, this flag takes `2M` for two months.
    match parse_duration(text.trim_start_matches('+')).or_else(|| humantime::parse_duration(text).ok()) {
        Some(Duration::ZERO) => Err("must be above zero".to_owned()),
        other => other.ok_or_else(|| TIME_ADVICE.to_owned()),
    }
}
