//! TOML into the validated values of the other modules, which never see TOML.
//!
//! Loading reads files and the environment. It creates nothing and contacts nothing.
//!
//! The `toml` crate parses, but values are read by hand rather than by serde: that gives every error
//! its line, key and fix, allows `${NAME}` in numbers, and never quotes a secret, as derived errors do.

mod buckets;
mod calendar;
mod client;
mod describe;
mod durations;
mod error;
mod files;
mod login;
mod node;
mod overrides;
mod proxy;
mod routes;
mod s3;
mod services;
mod slips;
mod source;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod tiers;
mod units;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

pub use error::ConfigError;
pub(crate) use files::FileRead;
use overrides::CONFIG_VARIABLE;
pub(crate) use overrides::{Flags, Overrides};
use source::{Environment, Source};
use table::Table;
pub(crate) use units::{parse_address, parse_duration, parse_size};

use crate::admin::AdminSettings;
use crate::ledger::LedgerSettings;
use crate::net::tls::ServerTls;
use crate::policy::Policy;
use crate::proxy::Settings;
use crate::telemetry::LogFormat;

/// The file that is read when none is named.
pub(crate) const FILE_NAME: &str = "config.toml";

/// What `bytegate init` writes, and what runs where there is no file.
pub(crate) const DEFAULTS: &str = include_str!("../../config.toml");

const KEYS: &[&str] = &[
    "listen",
    "reuse_port",
    "watch",
    "workers",
    "dialect",
    "access_log",
    "zero_copy",
    "upload_page",
    "state",
    "tls",
    "cors",
    "storage",
    "buckets",
    "routes",
    "client",
    "tiers",
    "redis",
    "admin",
    "endpoints",
    "timeouts",
    "limits",
];

/// The sections whose keys are most often written at the top level by mistake.
const SECTIONS: [(&str, &[&str]); 3] =
    [("client", client::KEYS), ("timeouts", proxy::TIMEOUTS), ("limits", proxy::LIMITS)];

const LOG_FORMATS: &[(&str, LogFormat)] =
    &[("text", LogFormat::Text), ("json", LogFormat::Json), ("off", LogFormat::Off)];

const MOST_WORKERS: usize = 1024;

/// A validated configuration.
///
/// ```
/// # use std::path::Path;
/// let error = bytegate::Config::parse("lisen = \"127.0.0.1:8080\"", Path::new(".")).unwrap_err();
/// assert_eq!(error.to_string(), "config.toml:1: lisen: unknown key; did you mean `listen`?");
/// ```
pub struct Config {
    /// The file to read again on reload.
    pub(crate) source: Option<PathBuf>,
    /// That file and those it names.
    pub(crate) files: Vec<FileRead>,
    /// To apply again on reload.
    pub(crate) overrides: Overrides,
    /// A sentence for each thing that a flag or a variable has decided.
    pub(crate) overridden: Vec<String>,
    pub(crate) listen: SocketAddr,
    pub(crate) reuse_port: bool,
    pub(crate) watch: bool,
    pub(crate) workers: usize,
    pub(crate) access_log: LogFormat,
    pub(crate) tls: Option<ServerTls>,
    pub(crate) proxy: Settings,
    pub(crate) ledger: LedgerSettings,
    pub(crate) admin: Option<AdminSettings>,
    /// What is allowed but probably not meant, each with its file, line and key.
    pub(crate) warnings: Vec<String>,
}

impl Config {
    /// Reads a file. Relative paths in it start at its folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::load_with(path, &Overrides::default(), &mut Vec::new())
    }

    /// Whatever the outcome, it depends on the files that are added to `files`.
    pub(crate) fn load_with(
        path: &Path,
        overrides: &Overrides,
        files: &mut Vec<FileRead>,
    ) -> Result<Self, ConfigError> {
        let file = path.display().to_string();
        let text = files::read_and_note(path, files).map_err(|error| ConfigError::unreadable(&file, &error))?;
        let source = Source::new(&file, &text, path.parent().unwrap_or(Path::new("")), &source::process_environment);
        let config = Self::from_source(&source, overrides);
        files.extend(source.take_files());
        Ok(Self { source: Some(path.into()), files: files.clone(), ..config? })
    }

    /// Reads TOML text. Relative paths in it start at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, ConfigError> {
        let text = text::read(text.as_bytes()).map_err(|error| ConfigError::unreadable(FILE_NAME, &error))?;
        Self::read(FILE_NAME, &text, folder, &source::process_environment)
    }

    /// The file that is named, else `./config.toml`, else the shipped defaults; with flags and variables applied.
    pub(crate) fn discover(flags: &Flags) -> Result<Self, ConfigError> {
        // A dangling link is a mistake to report, not a reason to run on other limits.
        let absent = |path: &Path| path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        let overrides = Overrides::new(flags, std::env::vars_os());
        let load = |path: &Path| Self::load_with(path, &overrides, &mut Vec::new());
        match flags.named_file() {
            None if absent(FILE_NAME.as_ref()) => {
                let source = Source::new(FILE_NAME, DEFAULTS, Path::new(""), &source::process_environment);
                Self::from_source(&source, &overrides)
            }
            None => load(FILE_NAME.as_ref()),
            Some(path) if flags.config.is_some() => load(&path),
            Some(path) => {
                let mut config = load(&path).map_err(|error| error.in_file_named_by(&path, CONFIG_VARIABLE))?;
                config.overridden.insert(0, format!("{} is named by {CONFIG_VARIABLE}.", path.display()));
                Ok(config)
            }
        }
    }

    fn read(file: &str, text: &str, folder: &Path, environment: Environment<'_>) -> Result<Self, ConfigError> {
        Self::from_source(&Source::new(file, text, folder, environment), &Overrides::default())
    }

    fn from_source(source: &Source<'_>, overrides: &Overrides) -> Result<Self, ConfigError> {
        let mut document = source.parse()?;
        let overridden = overrides.apply(source, document.get_mut())?;
        let root = Table::root(source, document.get_ref())?;
        let listen = root.read("listen", |node| node.socket_address())?;
        let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, 8080).into());
        let reuse_port = root.read("reuse_port", |node| node.boolean())?.unwrap_or(false);
        let admin = root.read("admin", |node| services::admin(node, listen, reuse_port))?;
        let has_api = admin.as_ref().is_some_and(|admin| admin.api_key.is_some());
        let dialect = root.read("dialect", |node| node.choice(routes::DIALECTS))?.unwrap_or_default();
        let timeouts = proxy::timeouts(&root)?;
        let (limits, max_counters) = proxy::limits(&root)?;

        let buckets = buckets::read(&root)?;
        let (identity, login) = client::read(&root)?;
        let routes = routes::read(&root, &buckets, &identity, dialect, &timeouts)?;
        if routes.routes.is_empty() && !has_api {
            return Err(root.missing("routes", routes::EXAMPLE));
        }
        let tiers = tiers::read(&root, &buckets, &identity, has_api)?;
        if !has_api {
            buckets.warn_of_unused(&routes.routes);
        }
        if identity.reads_access_keys() {
            routes.warn_of_unverified_keys();
        }
        let ledger = services::ledger(&root, max_counters, &routes.settings)?;
        if ledger.redis.is_none() && root.get("state").is_none() {
            buckets.warn_of_lost_counters(tiers.all());
        }
        slips::warn_of_loops(&root, listen);
        let claims_tiers = login.auth.is_some() || login.jwt.as_ref().is_some_and(|jwt| jwt.rules.tier_claim.is_some());
        let names_can_be_invented = identity.names_can_be_invented();
        let policy = Policy::new(buckets.list, routes.routes, identity, tiers);
        routes::warn_of_gaps(&routes.nodes, &policy, names_can_be_invented);

        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        Ok(Self {
            source: None,
            files: Vec::new(),
            overrides: overrides.clone(),
            overridden,
            listen,
            reuse_port,
            watch: root.read("watch", |node| node.boolean())?.unwrap_or(false),
            workers: root.read("workers", |node| node.integer(1..=MOST_WORKERS))?.unwrap_or_else(cores),
            access_log: root.read("access_log", |node| node.choice(LOG_FORMATS))?.unwrap_or(LogFormat::Text),
            tls: root.read("tls", services::tls)?,
            proxy: Settings {
                reads_cookies: client::reads_cookies(policy.key_sources(), &login),
                remembers_tiers: policy.has_tiers_to_remember(claims_tiers),
                login,
                policy: Arc::new(policy),
                routes: routes.settings,
                dialect,
                cors: root.read("cors", proxy::cors)?,
                endpoints: proxy::endpoints(&root)?,
                upload_page: root.read("upload_page", |node| node.boolean())?.unwrap_or(false),
                timeouts,
                limits,
                zero_copy: root.read("zero_copy", |node| node.boolean())?.unwrap_or(true),
            },
            ledger,
            admin,
            warnings: source.take_warnings(),
        })
    }
}

/// Leaves out everything that could hold a secret.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("source", &self.source).field("listen", &self.listen).finish_non_exhaustive()
    }
}
