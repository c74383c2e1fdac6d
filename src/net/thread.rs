//! A thread with a runtime of its own, which sockets and connections never leave.

use std::io;
use std::thread::JoinHandle;

use tokio::runtime::{Builder, Handle, LocalOptions, LocalRuntime};

/// Hands `run` the runtime that `builder` describes, on a new thread. Fails if either cannot be made.
pub(crate) fn spawn_runtime(
    name: String,
    mut builder: Builder,
    run: impl FnOnce(LocalRuntime) + Send + 'static,
) -> io::Result<(JoinHandle<()>, Handle)> {
    let (started, outcome) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(name).spawn(move || {
        match builder.enable_all().build_local(LocalOptions::default()) {
            Ok(runtime) => {
                drop(started.send(Ok(runtime.handle().clone())));
                run(runtime);
            }
            Err(error) => drop(started.send(Err(error))),
        }
    })?;
    Ok((thread, outcome.recv().map_err(io::Error::other)??))
}
