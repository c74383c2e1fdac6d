//! Tells a service manager what the process is doing, as in sd_notify(3). Nothing happens without `NOTIFY_SOCKET`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// How long a manager that does not read may hold up the main thread.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);

/// Reports readiness. This also ends a reload, whether or not it succeeded.
pub(super) fn ready(status: &str) {
    notify(&format!("READY=1\nSTATUS={status}\n"));
}

pub(super) fn reloading() {
    // `Type=notify-reload` uses the timestamp to match this message to the signal that systemd sent.
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\n", now.as_micros()));
}

pub(super) fn stopping() {
    notify("STOPPING=1\nSTATUS=shutting down\n");
}

/// The sd-notify crate knows no abstract addresses, and can block for ever.
fn notify(message: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let sent = UnixDatagram::unbound().and_then(|socket| {
        socket.set_write_timeout(Some(SEND_TIMEOUT))?;
        socket.send_to_addr(message.as_bytes(), &address(&name)?)
    });
    if let Err(error) = sent {
        tracing::warn!("cannot notify the service manager at {} (NOTIFY_SOCKET): {error}", name.display());
    }
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
