//! The main thread: starts the workers, reloads, and winds everything down.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::MissedTickBehavior;

use super::admin_port::AdminPort;
use super::dispatcher::{Accepting, Dispatcher};
use super::listener::Bound;
use super::reload::{Loaded, ReloadError, Reloader, RestartOnlySettings, Trigger};
use super::signals::{Command, Signals};
use super::watcher::LOOK_INTERVAL;
use super::worker::{DrainMode, Message, WorkerHandle};
use super::{Cause, LOG_FLUSH_TIMEOUT, handover, systemd};
use crate::admin::Admin;
use crate::config::Config;
use crate::ledger::Ledger;
use crate::proxy::ConfigSnapshot;
use crate::telemetry::Telemetry;

/// How long start-up waits for the tiers that the API has set to come from Redis.
const TIERS_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Supervisor {
    reloader: Arc<Reloader>,
    watch: bool,
    restart_only: RestartOnlySettings,
    snapshot: watch::Sender<Arc<ConfigSnapshot>>,
    ledger: Ledger,
    telemetry: Arc<Telemetry>,
    admin: Option<AdminPort>,
    dispatcher: Arc<Dispatcher>,
    workers: Vec<WorkerHandle>,
    signals: Signals,
}

impl Supervisor {
    pub(super) async fn start(config: Config) -> Result<(Self, Accepting), Cause> {
        let signals = Signals::new()?;
        let restart_only = RestartOnlySettings::of(&config);
        let reloader = Reloader::new(&config);
        let bind = |key, address| Bound::new(key, address, restart_only.reuse_port);
        let public = bind("listen", restart_only.listen)?;
        let private = restart_only.admin_listen.map(|address| bind("admin.listen", address)).transpose()?;
        let banner = super::banner::compose(&config, public.address, private.as_ref().map(|bound| bound.address));

        let telemetry = Telemetry::new(restart_only.metrics, config.access_log);
        let ledger = Ledger::start(&config.ledger, telemetry.clone())?;
        let policy = config.proxy.policy.clone();
        if !policy.tiers().is_empty() {
            // Otherwise a blocked client would get in after every restart. After a timeout, `maintain_tiers` retries.
            _ = tokio::time::timeout(TIERS_TIMEOUT, ledger.follow_assignments()).await;
        }
        let snapshot = watch::Sender::new(Arc::new(ConfigSnapshot::new(config.proxy, &telemetry, None)?));
        let spawn = |index| WorkerHandle::spawn(index, snapshot.subscribe(), ledger.clone(), telemetry.recorder());
        let workers: Vec<_> = (0..restart_only.workers).map(spawn).collect::<Result<_, _>>()?;
        if restart_only.reuse_port {
            // The old process has been serving while we loaded.
            ledger.catch_up().await;
        }
        telemetry.reloads.succeeded(SystemTime::now(), config.tls.as_ref().and_then(|tls| tls.expiry));
        let listener = public.listen()?;
        let private = private.map(|bound| Ok::<_, Cause>(TcpListener::from_std(bound.listen()?)?)).transpose()?;
        let admin = private.zip(config.admin).map(|(listener, settings)| {
            let admin = Admin::new(ledger.clone(), telemetry.clone(), policy, settings.api_key.as_deref());
            AdminPort::open(admin, listener)
        });
        tokio::spawn(ledger.clone().maintain());
        let current = snapshot.subscribe();
        tokio::spawn(ledger.clone().maintain_tiers(move || !current.borrow().settings.policy.tiers().is_empty()));

        let dispatcher = Dispatcher::new(&workers, snapshot.subscribe(), config.tls.map(|tls| tls.config));
        let _ = std::io::stderr().write_all(banner.as_bytes());
        let accepting = dispatcher.clone().start(listener)?;
        systemd::ready("serving");
        let watch = config.watch;
        let supervisor =
            Self { reloader, watch, restart_only, snapshot, ledger, telemetry, admin, dispatcher, workers, signals };
        Ok((supervisor, accepting))
    }

    pub(super) async fn run(mut self, accepting: Accepting) -> Result<(), Cause> {
        self.serve().await;
        systemd::stopping();
        if let Some(port) = &mut self.admin {
            port.begin_shutdown(self.restart_only.reuse_port).await;
        }
        let delay = self.snapshot.borrow().settings.timeouts.shutdown_delay;
        if !delay.is_zero() {
            tracing::info!("shutting down: serving goes on for {}", humantime::format_duration(delay));
            // Another signal ends the delay.
            _ = tokio::time::timeout(delay, self.signals.stop()).await;
        }
        // With `reuse_port` or a shutdown delay, clients are expected to be still sending requests.
        let drain_mode = match accepting.stop().await.filter(|_| self.restart_only.reuse_port || !delay.is_zero()) {
            Some(acceptor) => {
                handover::leave(acceptor, |tcp, address| self.dispatcher.hand_out(tcp, address)).await;
                DrainMode::AwaitRequest
            }
            None => DrainMode::Close,
        };
        self.drain(drain_mode).await
    }

    /// Handles reloads until a signal asks to stop.
    async fn serve(&mut self) {
        let mut reloading = None;
        let mut next_reload = None;
        let mut looks = tokio::time::interval(LOOK_INTERVAL);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut trigger = Trigger::Signal;
        loop {
            tokio::select! {
                command = self.signals.next() => match command {
                    Command::Reload => next_reload = Some(Trigger::Signal),
                    Command::Stop => return,
                },
                _ = looks.tick(), if self.watch && reloading.is_none() => next_reload = Some(Trigger::Timer),
                Some(joined) = OptionFuture::from(reloading.as_mut()) => {
                    reloading = None;
                    if let Some(outcome) = Result::unwrap_or_else(joined, |crash: JoinError| Some(Err(crash.into()))) {
                        self.finish_reload(trigger, outcome);
                    }
                }
            }
            if let Some(next) = next_reload.take_if(|_| reloading.is_none()) {
                trigger = next;
                reloading = Some(self.begin_reload(trigger));
            }
        }
    }

    fn begin_reload(&self, trigger: Trigger) -> JoinHandle<Option<Result<Loaded, ReloadError>>> {
        if trigger == Trigger::Signal {
            systemd::reloading();
        }
        let (reloader, telemetry) = (self.reloader.clone(), self.telemetry.clone());
        let running = self.snapshot.borrow().clone();
        tokio::task::spawn_blocking(move || reloader.run(trigger, &running, &telemetry))
    }

    fn finish_reload(&mut self, trigger: Trigger, outcome: Result<Loaded, ReloadError>) {
        // Most checks of the files find no change, so `begin_reload` did not announce this reload to systemd.
        if trigger == Trigger::Timer {
            systemd::reloading();
        }
        match outcome {
            Ok(loaded) => {
                self.switch_to(loaded);
                systemd::ready("serving");
            }
            Err(error) => {
                self.telemetry.reloads.failed();
                tracing::error!("reload failed: {error}\nThe running configuration stays.");
                systemd::ready("serving; the last reload failed");
            }
        }
    }

    fn switch_to(&mut self, loaded: Loaded) {
        for warning in &loaded.warnings {
            tracing::warn!("{warning}");
        }
        for key in self.restart_only.differences(&loaded.restart_only) {
            tracing::warn!("the change to {key} needs a restart; until then its old value holds");
        }
        if let Some(port) = &self.admin {
            port.admin.reconfigure(loaded.snapshot.settings.policy.clone(), loaded.api_key.as_deref());
        }
        if loaded.snapshot.settings.policy.changes_calendars_of(&self.snapshot.borrow().settings.policy) {
            self.ledger.note_new_calendars();
        }
        self.telemetry.set_log_format(loaded.access_log);
        self.telemetry.reloads.succeeded(SystemTime::now(), loaded.tls.as_ref().and_then(|tls| tls.expiry));
        self.watch = loaded.watch;
        self.dispatcher.tls.store(loaded.tls.map(|tls| tls.config));
        self.snapshot.send_replace(Arc::new(loaded.snapshot));
        self.workers.iter().for_each(|worker| worker.inbox.send(Message::Refresh));
        tracing::info!("configuration reloaded");
    }

    /// Another signal, like the end of `timeouts.drain`, aborts what is left.
    async fn drain(mut self, drain_mode: DrainMode) -> Result<(), Cause> {
        let time = self.snapshot.borrow().settings.timeouts.drain;
        self.workers.iter().for_each(|worker| worker.inbox.send(Message::Drain(drain_mode)));
        tracing::info!("draining: requests in flight have {} to finish", humantime::format_duration(time));
        let stopped = || futures_util::future::join_all(self.workers.iter().map(WorkerHandle::stopped));
        let finished = tokio::select! {
            _ = stopped() => true,
            _ = tokio::time::timeout(time, self.signals.stop()) => false,
        };
        if !finished {
            tracing::warn!("aborting the requests that are left");
            self.workers.iter().for_each(|worker| worker.inbox.send(Message::Abort));
            stopped().await;
        }
        self.workers.into_iter().for_each(WorkerHandle::join);
        OptionFuture::from(self.admin.map(AdminPort::stop)).await;
        let saved = self.ledger.close().await;
        self.telemetry.flush_log(LOG_FLUSH_TIMEOUT);
        tracing::info!("stopped");
        saved.then_some(()).ok_or(Cause::Unsaved)
    }
}
