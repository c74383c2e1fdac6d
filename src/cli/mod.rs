//! The command line.

mod check;
mod counters;
mod init;
mod upload;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, ValueHint};
use clap_complete::Shell;

use crate::config::{Config, Flags};

const EXAMPLES: &str = "\
Examples:
  bytegate                      Serve with ./config.toml, or with the shipped defaults
  bytegate init                 Write a commented config.toml to start from
  bytegate check my.toml        Validate a file
  bytegate usage 192.0.2.1      Show what one client has used

Environment (a flag outranks its variable, and both outrank the file):
  BYTEGATE_CONFIG               As --config
  BYTEGATE_LISTEN               As --listen
  BYTEGATE_STORAGE_URL          storage.url; several are separated by commas
  BYTEGATE_REDIS_URL            redis.url

Signals:
  SIGHUP                        Reload the configuration
  SIGTERM, Ctrl-C               Let uploads finish, then exit";

/// An upload limiter: a streaming proxy with exact request and byte quotas.
///
/// Without a command, it serves.
#[derive(Parser)]
#[command(name = "bytegate", version, after_help = EXAMPLES)]
struct Cli {
    /// Configuration file [default: ./config.toml, or else the shipped defaults]
    #[arg(short, long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
    /// Where to serve: 8080 for this machine only, :8080 for all, or ADDRESS:PORT [default: from the configuration]
    #[arg(long, global = true, value_name = "ADDRESS:PORT")]
    listen: Option<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy; the same as giving no command
    Serve(ConfigFile),
    /// Validate the configuration and print its routes and limits
    Check(ConfigFile),
    /// Write the commented default config.toml; never overwrites
    Init(ConfigFile),
    /// Upload files or folders, keeping to the quota that the server advertises
    Upload(upload::Args),
    /// Show a client's counters, through the admin API of a running server
    Usage(counters::UsageArgs),
    /// Clear a client's counters, through the admin API of a running server
    Reset(counters::ResetArgs),
    /// Raise a client's quota until its current window ends
    Grant(counters::GrantArgs),
    /// Put a client in a tier, which can block it, or undo that
    Tier(counters::TierArgs),
    /// Show what each client has used in a day, week or month
    Report(counters::ReportArgs),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  bytegate completions bash > /etc/bash_completion.d/bytegate")]
    Completions { shell: Shell },
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration file, as with --config
    #[arg(value_name = "FILE", value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let Cli { mut config, listen, command } = Cli::parse();
    let conflict = |message| Cli::command().error(ErrorKind::ArgumentConflict, message).exit();
    if listen.is_some() && !matches!(command, None | Some(Command::Serve(_) | Command::Check(_))) {
        conflict("--listen applies only to serving and to `check`");
    }
    if let Some(Command::Serve(named) | Command::Check(named) | Command::Init(named)) = &command
        && let Some(file) = &named.file
        && config.replace(file.clone()).is_some()
    {
        conflict("the configuration file is named twice; give FILE or --config, not both");
    }
    let flags = Flags { config, listen };
    match command {
        None | Some(Command::Serve(_)) => match Config::discover(&flags) {
            Ok(config) => report(crate::serve(config)),
            Err(error) => report(Err(error)),
        },
        Some(Command::Check(_)) => report(check::run(&flags)),
        Some(Command::Init(_)) => report(init::run(&flags)),
        Some(Command::Upload(args)) => upload::run(&args),
        Some(Command::Usage(args)) => report(counters::usage(args, &flags)),
        Some(Command::Reset(args)) => report(counters::reset(args, &flags)),
        Some(Command::Grant(args)) => report(counters::grant(args, &flags)),
        Some(Command::Tier(args)) => report(counters::tier(args, &flags)),
        Some(Command::Report(args)) => report(counters::report(args, &flags)),
        Some(Command::Completions { shell }) => report(completions(shell)),
    }
}

fn report(outcome: Result<(), impl Error>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // With standard error gone, the exit code is all that can be said.
    _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
fn print(output: impl AsRef<[u8]>) -> io::Result<()> {
    match io::stdout().write_all(output.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

fn completions(shell: Shell) -> io::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "bytegate", &mut script);
    print(script)
}
