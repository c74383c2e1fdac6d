//! `bytegate check`: validates a configuration and prints what it comes to.

use std::io::{self, Write};

use crate::config::{Config, ConfigError, Flags};

#[derive(Debug, thiserror::Error)]
pub(super) enum CheckError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot write the report: {0}")]
    Output(#[from] io::Error),
}

pub(super) fn run(flags: &Flags) -> Result<(), CheckError> {
    let config = Config::discover(flags)?;
    let verdict = match &config.source {
        Some(path) => format!("{} is valid.", path.display()),
        None => "There is no config.toml here; these are the shipped defaults. `bytegate init` writes them.".into(),
    };
    let notes = config.describe_unrouted_methods().into_iter().chain(config.overridden.iter().cloned());
    let notes: String = notes.map(|sentence| sentence + "\n").collect();
    super::print(format!("{}\n{notes}{verdict}\n", config.describe()))?;
    for warning in &config.warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    Ok(())
}
