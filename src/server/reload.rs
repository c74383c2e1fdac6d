//! Reading the configuration again, without touching the one that is running.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

use super::watcher::Watcher;
use crate::config::{Config, ConfigError, Overrides};
use crate::ledger::{LedgerSettings, unix_now};
use crate::net::tls::ServerTls;
use crate::proxy::{ConfigSnapshot, SnapshotError};
use crate::telemetry::{LogFormat, Telemetry};

#[derive(Debug, thiserror::Error)]
pub(super) enum ReloadError {
    #[error("the server was not started from a file; run `bytegate init` and restart it")]
    NoFile,
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error(transparent)]
    Crashed(#[from] tokio::task::JoinError),
}

/// A configuration whose fallible preparation is all done, so that switching to it cannot fail.
pub(super) struct Loaded {
    pub snapshot: ConfigSnapshot,
    pub restart_only: RestartOnlySettings,
    pub watch: bool,
    pub tls: Option<ServerTls>,
    pub access_log: LogFormat,
    pub api_key: Option<String>,
    pub warnings: Vec<String>,
}

impl Loaded {
    /// Blocks on the disk.
    fn prepare(mut config: Config, running: &ConfigSnapshot, telemetry: &Arc<Telemetry>) -> Result<Self, ReloadError> {
        let policy = Arc::get_mut(&mut config.proxy.policy).expect("a policy that was just read is not shared");
        policy.date_rates(&running.settings.policy, unix_now());
        Ok(Self {
            restart_only: RestartOnlySettings::of(&config),
            snapshot: ConfigSnapshot::new(config.proxy, telemetry, Some(running))?,
            watch: config.watch,
            tls: config.tls,
            access_log: config.access_log,
            api_key: config.admin.and_then(|admin| admin.api_key),
            warnings: config.warnings,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trigger {
    Signal,
    /// It is time to look whether the files have changed.
    Timer,
}

pub(super) struct Reloader {
    source: Option<PathBuf>,
    overrides: Overrides,
    watcher: Mutex<Watcher>,
}

impl Reloader {
    pub(super) fn new(config: &Config) -> Arc<Self> {
        let watcher = Watcher::new(config.files.clone()).into();
        Arc::new(Self { source: config.source.clone(), overrides: config.overrides.clone(), watcher })
    }

    /// `None` if there is nothing to reload yet. Blocks on the disk.
    pub(super) fn run(
        &self,
        trigger: Trigger,
        running: &ConfigSnapshot,
        telemetry: &Arc<Telemetry>,
    ) -> Option<Result<Loaded, ReloadError>> {
        let Some(source) = &self.source else {
            return (trigger == Trigger::Signal).then_some(Err(ReloadError::NoFile));
        };
        let mut watcher = self.watcher.lock();
        if trigger == Trigger::Timer && !watcher.is_due(Instant::now()) {
            return None;
        }
        let mut files = Vec::new();
        let config = Config::load_with(source, &self.overrides, &mut files);
        if trigger == Trigger::Timer && !watcher.were_at_rest(&files, Instant::now(), SystemTime::now()) {
            return None;
        }
        *watcher = Watcher::new(files);
        Some(config.map_err(Into::into).and_then(|config| Loaded::prepare(config, running, telemetry)))
    }
}

/// The settings that only a restart can change.
pub(super) struct RestartOnlySettings {
    pub listen: SocketAddr,
    pub reuse_port: bool,
    pub workers: usize,
    ledger: LedgerSettings,
    pub admin_listen: Option<SocketAddr>,
    pub metrics: bool,
}

impl RestartOnlySettings {
    pub(super) fn of(config: &Config) -> Self {
        Self {
            listen: config.listen,
            reuse_port: config.reuse_port,
            workers: config.workers,
            ledger: config.ledger.clone(),
            admin_listen: config.admin.as_ref().map(|admin| admin.listen),
            metrics: config.admin.as_ref().is_some_and(|admin| admin.metrics),
        }
    }

    pub(super) fn differences(&self, other: &Self) -> impl Iterator<Item = &'static str> {
        let changes = [
            ("listen", self.listen != other.listen),
            ("reuse_port", self.reuse_port != other.reuse_port),
            ("workers", self.workers != other.workers),
            ("redis", self.ledger.redis != other.ledger.redis),
            ("state", self.ledger.state != other.ledger.state),
            ("limits.ledger_entries", self.ledger.max_counters != other.ledger.max_counters),
            ("admin.listen", self.admin_listen != other.admin_listen),
            ("admin.metrics", self.metrics != other.metrics && self.admin_listen == other.admin_listen),
        ];
        changes.into_iter().filter_map(|(key, changed)| changed.then_some(key))
    }
}
