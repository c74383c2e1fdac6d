//! The admin listener's port. It is kept until the exit, unless a shutdown finds another process there.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::handover::{self, IDLE_GRACE};
use super::listener::Acceptor;
use crate::admin::Admin;

const SUCCESSOR_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct AdminPort {
    pub admin: Arc<Admin>,
    /// The listener and the task that accepts from it, until `leaving` has taken both.
    listening: Option<(Arc<TcpListener>, JoinHandle<()>)>,
    leaving: Option<JoinHandle<()>>,
}

impl AdminPort {
    pub(super) fn open(admin: Arc<Admin>, listener: TcpListener) -> Self {
        let listener = Arc::new(listener);
        let accepting = tokio::spawn(admin.clone().serve(listener.clone()));
        Self { admin, listening: Some((listener, accepting)), leaving: None }
    }

    pub(super) async fn begin_shutdown(&mut self, reuse_port: bool) {
        if let Some((listener, accepting)) = self.listening.take_if(|_| reuse_port) {
            // Check for a successor first, or a health check could report the drain although the port is still served.
            if handover::is_shared(&listener).await {
                self.admin.note_successor();
            }
            self.leaving = Some(tokio::spawn(leave_to_successor(self.admin.clone(), listener, accepting)));
        }
        self.admin.start_draining();
    }

    /// Stops serving API calls, after waiting for any that reached this process during the handover to a successor.
    pub(super) async fn stop(self) {
        if let Some(leaving) = self.leaving.filter(|_| self.admin.has_successor()) {
            // A panic has been reported where it happened.
            _ = leaving.await;
        }
        self.admin.stop();
    }
}

async fn leave_to_successor(admin: Arc<Admin>, listener: Arc<TcpListener>, accepting: JoinHandle<()>) {
    while !admin.has_successor() && !handover::is_shared(&listener).await {
        sleep(SUCCESSOR_INTERVAL).await;
    }
    admin.note_successor();
    accepting.abort();
    _ = accepting.await;
    if let Some(Ok(acceptor)) = Arc::into_inner(listener).map(|listener| Acceptor::new(listener.into_std()?)) {
        let adopt = |tcp, _| TcpStream::from_std(tcp).into_iter().for_each(|tcp| admin.adopt(tcp));
        handover::leave(acceptor, adopt).await;
    }
    tracing::info!("the admin port is left to the other process");
    _ = timeout(IDLE_GRACE, admin.connections_closed()).await;
}
