//! The running process: listeners, workers, reload and shutdown.

mod admin_port;
mod banner;
mod connection;
mod connection_limiter;
mod dispatcher;
mod handover;
mod http1;
mod http2;
mod linger;
mod listener;
mod malformed;
mod proxy_protocol;
mod reload;
mod signals;
mod socket_table;
mod supervisor;
mod syn_block;
mod systemd;
mod watchdog;
mod watcher;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use crate::config::Config;
use crate::telemetry;
use supervisor::Supervisor;

/// How long a slow reader of our logs may hold up the exit.
const LOG_FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Why the server could not start, or could not save its counters when it stopped.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ServeError(#[from] Cause);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("cannot listen on {address}: {source}{}", advice(source, key))]
    Listen { key: &'static str, address: SocketAddr, source: io::Error },
    #[error(transparent)]
    Snapshot(#[from] crate::proxy::SnapshotError),
    #[error(transparent)]
    Ledger(#[from] crate::ledger::StartError),
    #[error("the state folder could not be written, so the latest changes to counters and tiers are lost")]
    Unsaved,
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

fn advice(error: &io::Error, key: &str) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "; stop the program that has this port, or change `{key}`. Two bytegates can share it if both run as the \
             same user with `reuse_port = true`"
        ),
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE".into(),
        io::ErrorKind::AddrNotAvailable => format!("; set `{key}` to an address of this machine"),
        _ => String::new(),
    }
}

/// Serves until SIGTERM or Ctrl-C, lets uploads finish, and returns. SIGHUP reads the configuration
/// file again. If `NOTIFY_SOCKET` is set, systemd is told of each step.
///
/// This blocks the thread and starts runtimes of its own, so do not call it from async code.
///
/// # Errors
///
/// If an address cannot be listened on, a storage directory or the state folder cannot be opened, or the
/// system refuses a thread. Also if the state folder cannot be written at the end.
pub fn serve(config: Config) -> Result<(), ServeError> {
    telemetry::init_diagnostics();
    listener::raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Cause::System)?;
    let outcome = runtime.block_on(async {
        let (supervisor, acceptor) = Supervisor::start(config).await?;
        supervisor.run(acceptor).await
    });
    runtime.shutdown_background();
    telemetry::flush_diagnostics(LOG_FLUSH_TIMEOUT);
    Ok(outcome?)
}
