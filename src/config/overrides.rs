//! Flags and variables that take the place of keys.
//!
//! Their values are put into the parsed document, so they are checked by the same code as the file's.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::source::Source;
use super::{ConfigError, FILE_NAME, files, text};

const PREFIX: &str = "BYTEGATE_";
pub(super) const CONFIG_VARIABLE: &str = "BYTEGATE_CONFIG";

/// What the command line says about the configuration.
#[derive(Default)]
pub(crate) struct Flags {
    pub config: Option<PathBuf>,
    pub listen: Option<String>,
}

impl Flags {
    /// The file that `--config` names, or else the variable.
    pub(crate) fn named_file(&self) -> Option<PathBuf> {
        self.config.clone().or_else(|| {
            let path = std::env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty())?;
            (!has_own_use(FILE_NAME.as_ref(), CONFIG_VARIABLE)).then(|| path.into())
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Key {
    Listen,
    StorageUrl,
    RedisUrl,
}

const VARIABLES: [(&str, Key); 3] = [
    ("BYTEGATE_LISTEN", Key::Listen),
    ("BYTEGATE_STORAGE_URL", Key::StorageUrl),
    ("BYTEGATE_REDIS_URL", Key::RedisUrl),
];

/// Not `Debug`, as a URL may hold a password.
#[derive(Clone)]
struct Override {
    key: Key,
    /// The flag or the variable.
    origin: &'static str,
    value: OsString,
}

/// At most one for each key.
#[derive(Clone, Default)]
pub(crate) struct Overrides {
    set: Vec<Override>,
    /// Likely typos: each unknown variable that is set, with the unset one of ours that it resembles.
    near_misses: Vec<(String, &'static str)>,
}

impl Overrides {
    pub(super) fn new(flags: &Flags, environment: impl Iterator<Item = (OsString, OsString)>) -> Self {
        let variables: BTreeMap<String, OsString> = environment
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value)))
            .filter(|(name, value)| name.starts_with(PREFIX) && !value.is_empty())
            .collect();
        let unset = VARIABLES.map(|(name, _)| name).into_iter().chain([CONFIG_VARIABLE]);
        let unset = unset.filter(|&name| !variables.contains_key(name));
        let near_miss = |name: &String| Some((name.clone(), unset.clone().find(|ours| resembles(name, ours))?));
        let given = |(name, key)| match &flags.listen {
            Some(value) if key == Key::Listen => Some(Override { key, origin: "--listen", value: value.into() }),
            _ => variables.get(name).map(|value| Override { key, origin: name, value: value.clone() }),
        };
        let near_misses = variables.keys().filter_map(near_miss).collect();
        Self { set: VARIABLES.into_iter().filter_map(given).collect(), near_misses }
    }

    /// Returns a sentence for each that applies. They quote no values.
    pub(super) fn apply(&self, source: &Source<'_>, root: &mut DeTable<'_>) -> Result<Vec<String>, ConfigError> {
        for (name, ours) in self.near_misses.iter().filter(|(name, _)| !refers_to(root, name)) {
            let message = format!("the variable {} is set but not used; did you mean {ours}?", name.escape_debug());
            source.warn(source.error(None, "", message));
        }
        // A file that uses a variable itself has given it a meaning, such as only a port, or one route's storage.
        let applying: Vec<_> = self.set.iter().filter(|it| !refers_to(root, it.origin)).collect();
        applying.into_iter().map(|it| it.apply(source, root)).collect()
    }
}

impl Override {
    fn apply(&self, source: &Source<'_>, root: &mut DeTable<'_>) -> Result<String, ConfigError> {
        let offset = source.offset_for(self.origin);
        let span = offset..offset;
        let text = self.value.to_str().ok_or_else(|| source.error(Some(offset), "", "is not UTF-8 text".into()))?;
        if text.trim_start().starts_with(['"', '\'']) || (self.key != Key::Listen && text.trim_start().starts_with('['))
        {
            return Err(source.error(Some(offset), "", "write the value without quotes or brackets".into()));
        }
        let string = |text: &str| Spanned::new(span.clone(), DeValue::String(escape(text.trim()).into()));
        let name = match self.key {
            Key::Listen => {
                set(root, "listen", string(text));
                "listen"
            }
            Key::StorageUrl => {
                let nodes = text.split(',').filter(|node| !node.trim().is_empty()).map(string);
                let list = text.contains(',').then(|| Spanned::new(span.clone(), DeValue::Array(nodes.collect())));
                if let Some(storage) = section(root, "storage", &span) {
                    storage.remove("directory");
                    if storage.remove("s3").is_some() {
                        storage.remove("ca_file");
                    }
                    set(storage, "url", list.unwrap_or_else(|| string(text)));
                }
                "storage.url"
            }
            Key::RedisUrl => {
                if let Some(redis) = section(root, "redis", &span) {
                    super::services::TOPOLOGIES.iter().for_each(|key| drop(redis.remove(*key)));
                    set(redis, "url", string(text));
                }
                "redis.url"
            }
        };
        Ok(format!("`{name}` is set by {}.", self.origin))
    }
}

/// Whether `name` is `ours` with a typo, without its `_URL`, or with more at its end.
fn resembles(name: &str, ours: &str) -> bool {
    name.starts_with(ours) || ours.strip_suffix("_URL") == Some(name) || strsim::osa_distance(name, ours) <= 2
}

/// Escapes `${`, because strings are expanded when they are read and a password may contain it.
fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

fn set<'a>(table: &mut DeTable<'a>, key: &'static str, value: Spanned<DeValue<'a>>) {
    // Inserting alone would keep the old key's position, and errors would then point at the file.
    table.remove(key);
    table.insert(Spanned::new(value.span(), key.into()), value);
}

/// Adds the table if it is missing. `None` if the file has something else there, which reading it will report.
fn section<'t, 'a>(root: &'t mut DeTable<'a>, key: &'static str, span: &Range<usize>) -> Option<&'t mut DeTable<'a>> {
    if !root.contains_key(key) {
        set(root, key, Spanned::new(span.clone(), DeValue::Table(DeTable::new())));
    }
    match root.get_mut(key)?.get_mut() {
        DeValue::Table(table) => Some(table),
        _ => None,
    }
}

fn has_own_use(file: &Path, variable: &str) -> bool {
    let text = file.is_file().then(|| files::read(file).ok()).flatten();
    text.is_some_and(|text| DeTable::parse(&text).is_ok_and(|root| refers_to(root.get_ref(), variable)))
}

/// Whether any string has `${variable}`. Comments and `$${` do not count.
fn refers_to(table: &DeTable<'_>, variable: &str) -> bool {
    fn is_in(value: &DeValue<'_>, variable: &str) -> bool {
        match value {
            DeValue::String(text) if text.contains(variable) => {
                let found = Cell::new(false);
                _ = text::expand(text, |name| {
                    found.update(|found| found || name == variable);
                    Some(String::new())
                });
                found.get()
            }
            DeValue::Array(items) => items.iter().any(|item| is_in(item.get_ref(), variable)),
            DeValue::Table(table) => refers_to(table, variable),
            _ => false,
        }
    }
    table.values().any(|value| is_in(value.get_ref(), variable))
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStringExt;

    use super::*;
    use crate::Config;
    use crate::config::table::Table;
    use crate::ledger::Topology;

    fn overrides(variables: &[(&str, &str)]) -> Overrides {
        Overrides::new(&Flags::default(), variables.iter().map(|(name, value)| (name.into(), value.into())))
    }

    fn read(toml: &str, overrides: &Overrides) -> Result<Config, ConfigError> {
        let text = format!("routes = [{{ path = '/*', buckets = [] }}]\n{toml}");
        Config::from_source(&Source::new("gate.toml", &text, Path::new(""), &|_| Some("7".into())), overrides)
    }

    #[test]
    fn only_a_real_reference_gives_a_variable_to_the_file() {
        let given = overrides(&[("BYTEGATE_LISTEN", "127.0.0.1:9")]);
        for (toml, port) in [
            ("listen = '127.0.0.1:${BYTEGATE_LISTEN}'", 7),
            ("admin.listen = '127.0.0.1:${BYTEGATE_LISTEN:-1}'", 8080),
            ("cors.origins = ['http://a:${BYTEGATE_LISTEN}']", 8080),
            ("# listen = '${BYTEGATE_LISTEN}'", 9),
            ("listen = '127.0.0.1:${BYTEGATE_LISTEN_PORT}'", 9),
            ("admin.api_key = '$${BYTEGATE_LISTEN}'", 9),
        ] {
            assert_eq!(read(toml, &given).unwrap().listen.port(), port, "{toml}");
        }
    }

    #[test]
    fn a_redis_url_replaces_the_topology_as_it_is_and_keeps_the_rest() {
        let url = "redis://:a${b}$${c@127.0.0.1:1";
        let file = "[redis]\ncluster = ['redis://old']\nprefix = 'mine'";
        let redis = read(file, &overrides(&[("BYTEGATE_REDIS_URL", url)])).unwrap().ledger.redis.unwrap();
        assert!(redis.topology == Topology::Single(url.into()) && redis.prefix == "mine");
    }

    #[test]
    fn a_storage_url_is_a_list_only_with_a_comma() {
        for (value, is_list, urls) in [
            ("http://a", false, &["http://a"][..]),
            ("http://a, http://b", true, &["http://a", "http://b"]),
            ("http://a,", true, &["http://a"]),
        ] {
            let source = Source::new("gate.toml", "storage = { s3 = {}, ca_file = 'ca' }", Path::new(""), &|_| None);
            let mut document = source.parse().unwrap();
            overrides(&[("BYTEGATE_STORAGE_URL", value)]).apply(&source, document.get_mut()).unwrap();
            let storage = Table::root(&source, document.get_ref()).unwrap().section("storage", &["url"]).unwrap();
            let url = storage.get("url").unwrap();
            assert_eq!(url.is_list(), is_list);
            assert_eq!(url.each(|node| node.string()).unwrap(), urls);
        }
    }

    #[test]
    fn a_mistake_is_blamed_on_where_it_was_made() {
        let error = |toml, given: &Overrides| read(toml, given).unwrap_err().to_string();
        let redis = overrides(&[("BYTEGATE_REDIS_URL", "redis://127.0.0.1")]);
        assert!(error("[redis]\ntimeout = 'soon'", &redis).starts_with("gate.toml:3: redis.timeout: "));
        assert!(error("redis = 5", &redis).starts_with("gate.toml:2: redis: "));
        let garbled =
            Overrides::new(&Flags::default(), [("BYTEGATE_LISTEN".into(), OsString::from_vec(vec![0xff]))].into_iter());
        assert_eq!(error("", &garbled), "BYTEGATE_LISTEN: is not UTF-8 text");
    }
}
