//! `[storage]`, at the top or on a route.

use std::collections::HashMap;

use super::ConfigError;
use super::node::Node;
use super::table::Table;
use crate::storage::{HttpTarget, HttpTargets, Target};

const DEFAULT_DIRECTORY: &str = "data";

/// Builds each distinct HTTP target once, since that may load the system's root certificates.
#[derive(Default)]
pub(super) struct Storages {
    built: HashMap<(String, Option<String>, bool, bool), HttpTarget>,
}

impl Storages {
    pub(super) fn top_level(&mut self, root: &Table<'_>) -> Result<Target, ConfigError> {
        let given = root.read("storage", |node| self.read(node))?;
        Ok(given.unwrap_or_else(|| Target::Directory(root.place.source.folder.join(DEFAULT_DIRECTORY))))
    }

    pub(super) fn read(&mut self, node: &Node<'_>) -> Result<Target, ConfigError> {
        let table = node.table(&["directory", "url", "s3", "ca_file", "rewrite_host", "rewrite_destination"])?;
        let kinds = ["directory", "url", "s3"];
        match table.one_of(&kinds, r#"directory = "data" or url = "http://127.0.0.1:9000""#)? {
            ("s3", s3) => {
                only_for_url(&table, &["rewrite_host", "rewrite_destination"])?;
                let ca_pem = table.read("ca_file", super::services::roots)?;
                Ok(Target::Bucket(super::s3::read(s3, ca_pem.as_deref().map(str::as_bytes))?.into()))
            }
            ("url", url) => self.http(&table, url),
            (_, directory) => embedded(&table, directory),
        }
    }

    fn http(&mut self, table: &Table<'_>, url: &Node<'_>) -> Result<Target, ConfigError> {
        let rewrite_host = table.read("rewrite_host", Node::boolean)?.unwrap_or(false);
        let rewrite_destination = table.read("rewrite_destination", Node::boolean)?.unwrap_or(false);
        let ca_pem = table.read("ca_file", super::services::roots)?;
        let urls = if url.is_list() { url.list()? } else { vec![url.clone()] };
        let is_secure = |url: &Node<'_>| {
            url.string()
                .is_ok_and(|url| url.split_once(':').is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case("https")))
        };
        let any_is_secure = urls.iter().any(is_secure);
        let mut targets: Vec<HttpTarget> = Vec::new();
        for url in &urls {
            // In a mixed list the roots are for the https nodes. With none, they are refused as needless.
            let ca_pem = ca_pem.clone().filter(|_| is_secure(url) || !any_is_secure);
            let target = self.server(url, ca_pem, rewrite_host, rewrite_destination)?;
            if let Some(earlier) = targets.iter().find(|earlier| earlier.has_address_of(&target)) {
                return Err(
                    url.error(format!("this host and port are already in the list, as {earlier}; name each node once"))
                );
            }
            targets.push(target);
        }
        let empty = || url.error(r#"the list is empty; name at least one node, as in ["http://127.0.0.1:9000"]"#);
        HttpTargets::new(targets).map(Target::Http).ok_or_else(empty)
    }

    fn server(
        &mut self,
        url: &Node<'_>,
        ca_pem: Option<String>,
        rewrite_host: bool,
        rewrite_destination: bool,
    ) -> Result<HttpTarget, ConfigError> {
        let key = (url.string()?, ca_pem, rewrite_host, rewrite_destination);
        if let Some(target) = self.built.get(&key) {
            return Ok(target.clone());
        }
        if key.0.matches("://").count() > 1 {
            return Err(
                url.error(r#"this is several URLs; write them as a list, as in ["http://a:9000", "http://b:9000"]"#)
            );
        }
        let mut http = HttpTarget::new(&key.0, key.1.as_deref().map(str::as_bytes), rewrite_host)
            .map_err(|error| url.error(error))?;
        http.rewrite_destination = rewrite_destination;
        Ok(self.built.entry(key).or_insert(http).clone())
    }
}

fn only_for_url(table: &Table<'_>, keys: &[&str]) -> Result<(), ConfigError> {
    keys.iter()
        .find_map(|key| table.get(key))
        .map_or(Ok(()), |node| Err(node.error("applies only to `url`; remove it")))
}

fn embedded(table: &Table<'_>, directory: &Node<'_>) -> Result<Target, ConfigError> {
    only_for_url(table, &["ca_file", "rewrite_host", "rewrite_destination"])?;
    if directory.text().is_some_and(|text| text.contains("://")) {
        return Err(directory.error("this is a URL; write url = instead of directory ="));
    }
    directory.folder().map(Target::Directory)
}
