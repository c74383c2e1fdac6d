//! A TOML table whose keys are known.

use std::fmt::Display;

use toml::de::DeTable;

use super::ConfigError;
use super::error::suggestion;
use super::node::{Node, Place};
use super::source::Source;

const ELUDRIS_KEYS: &[&str] = &["instance_name", "oprish", "pandemonium", "effis"];

pub(super) struct Table<'a> {
    pub place: Place<'a>,
    /// In the order of the file.
    entries: Vec<(&'a str, Node<'a>)>,
}

impl<'a> Table<'a> {
    pub(super) fn root(source: &'a Source<'a>, table: &'a DeTable<'a>) -> Result<Self, ConfigError> {
        let root = Self::new(Place::root(source), table);
        match root.entries.iter().find(|(name, _)| ELUDRIS_KEYS.contains(name)) {
            Some((_, node)) => Err(node.error(
                "unknown key; it belongs in Eludris.toml, which bytegate does not read. Start from \
                 examples/eludris.toml, and copy your limits into its [buckets]",
            )),
            None => root.only(super::KEYS),
        }
    }

    pub(super) fn new(place: Place<'a>, table: &'a DeTable<'a>) -> Self {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let entries = entries.into_iter().map(|(key, value)| {
            let name: &str = key.get_ref();
            (name, Node::new(place.key(name, key.span().start), value.get_ref()))
        });
        Self { entries: entries.collect(), place }
    }

    /// Fails on the first key that is not `known`.
    pub(super) fn only(self, known: &[&str]) -> Result<Self, ConfigError> {
        let Some((name, node)) = self.entries.iter().find(|(name, _)| !known.contains(name)) else { return Ok(self) };
        let fix = if super::KEYS.contains(name) {
            format!("{}; a top-level `{name}` goes above the first [table]", suggestion(name, known.iter().copied()))
        } else if let Some((section, _)) =
            super::SECTIONS.iter().find(|(_, keys)| known == super::KEYS && keys.contains(name))
        {
            format!("`{name}` goes under [{section}]")
        } else {
            suggestion(name, known.iter().copied())
        };
        Err(node.error(format!("unknown key; {fix}")))
    }

    pub(super) fn entries(&self) -> &[(&'a str, Node<'a>)] {
        &self.entries
    }

    pub(super) fn get(&self, key: &str) -> Option<&Node<'a>> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, node)| node)
    }

    /// Converts the value of `key`, if it is there.
    pub(super) fn read<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&Node<'a>) -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        self.get(key).map(convert).transpose()
    }

    /// Overwrites a default with the value of `key`, if it is there.
    pub(super) fn update<T>(
        &self,
        key: &str,
        setting: &mut T,
        convert: impl FnOnce(&Node<'a>) -> Result<T, ConfigError>,
    ) -> Result<(), ConfigError> {
        if let Some(value) = self.read(key, convert)? {
            *setting = value;
        }
        Ok(())
    }

    pub(super) fn require(&self, key: &str, example: &str) -> Result<&Node<'a>, ConfigError> {
        self.get(key).ok_or_else(|| self.missing(key, format_args!("{key} = {example}")))
    }

    pub(super) fn missing(&self, key: &str, example: impl Display) -> ConfigError {
        self.place.error(format!("`{key}` is missing; add {example}"))
    }

    /// The table under `key`, with any keys; an empty one if there is none.
    pub(super) fn map(&self, key: &str) -> Result<Self, ConfigError> {
        let empty = || Self { place: self.place.clone(), entries: Vec::new() };
        Ok(self.read(key, Node::map)?.unwrap_or_else(empty))
    }

    /// The table under `key`, with `known` keys; an empty one if there is none.
    pub(super) fn section(&self, key: &str, known: &[&str]) -> Result<Self, ConfigError> {
        self.map(key)?.only(known)
    }

    /// The items of the list under `key`; none if there is no list.
    pub(super) fn list(&self, key: &str) -> Result<Vec<Node<'a>>, ConfigError> {
        Ok(self.read(key, Node::list)?.unwrap_or_default())
    }

    /// The one of `keys` that is set.
    pub(super) fn one_of(&self, keys: &[&str], example: &str) -> Result<(&'a str, &Node<'a>), ConfigError> {
        let mut given = self.entries.iter().filter(|(name, _)| keys.contains(name));
        match (given.next(), given.next()) {
            (Some((name, node)), None) => Ok((name, node)),
            (Some((first, _)), Some((second, node))) => {
                Err(node.error(format!("`{first}` and `{second}` exclude each other; remove one")))
            }
            (None, _) => Err(self.place.error(format!("needs one of {}; add {example}", keys.join(", ")))),
        }
    }
}
