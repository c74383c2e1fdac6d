mod logins;
mod mistakes;
mod s3;
mod slips;
mod values;

use std::path::Path;

use super::{Config, ConfigError};

const SECRET: &str = "hunter2";

/// Reads `toml`, followed by a route if it has none, as `/etc/gate/gate.toml` in a fixed environment.
fn read(toml: &str) -> Result<Config, ConfigError> {
    let route = if toml.contains("routes") { "" } else { "\n[[routes]]\npath = '/*'\nbuckets = []" };
    let environment = |name: &str| match name {
        "SECRET" => Some(SECRET.into()),
        "EMPTY" => Some(String::new()),
        "SEVEN" => Some("7".into()),
        _ => None,
    };
    Config::read("gate.toml", &format!("{toml}{route}"), Path::new("/etc/gate"), &environment)
}
