//! `[buckets]`.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::num::NonZeroU64;

use super::error::suggestion;
use super::node::{Node, Place};
use super::table::Table;
use super::{ConfigError, calendar, slips};
use crate::policy::{Bucket, PathPattern, Per, Route, Tier};
use crate::quota::{Algorithm, Limits, MAX_AMOUNT, Micros};

/// The keys a tier may override.
pub(super) const LIMIT_KEYS: &[&str] = &[
    "reset_after",
    "limit",
    "file_size_limit",
    "upload_limit",
    "max_file_size",
    "max_object_size",
    "download_limit",
    "max_concurrent",
    "algorithm",
    "on_exceed",
    "max_delay",
    "shadow",
];

/// The keys that hold for every tier.
pub(super) const SHAPE_KEYS: &[&str] =
    &["per", "global", "publish", "refund_statuses", "period", "timezone", "history"];

const ALGORITHMS: &[(&str, Algorithm)] = &[("window", Algorithm::Window), ("gcra", Algorithm::Gcra)];
const LONGEST_NAME: usize = 100;
const DEEPEST_PLACE: usize = 8;
const HOUR: Micros = 3_600_000_000;

pub(super) struct Buckets<'a> {
    pub list: Vec<Bucket>,
    places: Vec<Place<'a>>,
    positions: HashMap<&'a str, usize>,
}

impl Buckets<'_> {
    /// The position of the bucket that `node` refers to as `name`.
    pub(super) fn position(&self, name: &str, node: &Node<'_>) -> Result<usize, ConfigError> {
        self.positions.get(name).copied().ok_or_else(|| {
            let fix = suggestion(name, self.list.iter().map(|bucket| bucket.name.as_str()));
            node.error(format!("[buckets] has no bucket {name:?}; {fix}"))
        })
    }

    /// Warns of the first bucket that loses much if its counters live only in memory.
    pub(super) fn warn_of_lost_counters(&self, tiers: &[Tier]) {
        let is_long = |index: usize| {
            let in_tiers = tiers.iter().filter_map(|tier| tier.overrides.get(&index)?.as_ref());
            in_tiers.chain([&self.list[index].limits]).any(|it| it.period >= HOUR && it.quota != Default::default())
        };
        let fix = r#"add state = "state" at the top, or [redis], or state = false if that is meant"#;
        if let Some(index) = self.list.iter().position(|bucket| bucket.limits.calendar.is_some()) {
            self.places[index].warn(format!("a restart clears this quota and its reports; {fix}"));
        } else if let Some(index) = (0..self.list.len()).find(|&index| is_long(index)) {
            self.places[index].warn(format!("a restart clears this quota; {fix}"));
        }
    }

    pub(super) fn warn_of_unused(&self, routes: &[Route]) {
        let used: HashSet<usize> = routes.iter().flat_map(|route| route.buckets.iter().copied()).collect();
        for (_, place) in self.places.iter().enumerate().filter(|(index, _)| !used.contains(index)) {
            place.warn("no route uses this bucket; name it in a route's `buckets`, or remove it");
        }
    }
}

pub(super) fn read<'a>(root: &Table<'a>) -> Result<Buckets<'a>, ConfigError> {
    let mut buckets = Buckets { list: Vec::new(), places: Vec::new(), positions: HashMap::new() };
    let mut published = BTreeMap::new();
    for (name, node) in root.map("buckets")?.entries() {
        let table = node.table(&[LIMIT_KEYS, SHAPE_KEYS].concat())?;
        let bucket = bucket(name, &table)?;
        if let Some(place) = &bucket.publish {
            claim_place(&mut published, place, name)
                .map_err(|error| table.get("publish").unwrap_or(node).error(error))?;
        }
        buckets.positions.insert(name, buckets.list.len());
        buckets.places.push(node.place.clone());
        buckets.list.push(bucket);
    }
    Ok(buckets)
}

fn bucket(name: &str, table: &Table<'_>) -> Result<Bucket, ConfigError> {
    // Names go into headers, metrics and Redis keys as they are.
    let safe = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:".contains(&byte));
    if !safe || !(1..=LONGEST_NAME).contains(&name.len()) {
        return Err(table
            .place
            .error(format!("a bucket's name is 1 to {LONGEST_NAME} ASCII letters, digits and _ - . :")));
    }
    let unlimited = match calendar::read(table)? {
        Some(calendar) => Limits::following(calendar),
        None => Limits::new(
            period(table.require("reset_after", r#"60 (seconds), or period = "day""#)?)?,
            Algorithm::default(),
        ),
    };
    let limits = limits(table, Limits { in_force_since: 0, ..unlimited })?;
    let caps_size = limits.max_file_size.is_some() || limits.max_object_size.is_some();
    // A bucket with a period is useful without limits, for its reports.
    let has_use = limits.calendar.is_some() || caps_size || limits.max_concurrent.is_some();
    if limits.quota == Default::default() && !has_use {
        table.place.warn("limits nothing; add limit, file_size_limit or another limit");
    }
    Ok(Bucket {
        name: name.into(),
        limits,
        per: table.read("per", per)?.unwrap_or(Per { client: true, ..Per::default() }),
        global: table.read("global", Node::boolean)?.unwrap_or(false),
        refund_statuses: table.read("refund_statuses", refund_statuses)?.map(Into::into),
        publish: match table.get("publish") {
            Some(node) if node.is(false) => None,
            Some(node) if !node.is(true) => Some(place(node)?),
            _ => Some(vec!["effis".into(), name.into()]),
        },
    })
}

/// `limits` with whatever `table` sets. `false` lifts a limit.
pub(super) fn limits(table: &Table<'_>, mut limits: Limits) -> Result<Limits, ConfigError> {
    fn optional<'a, T>(
        convert: impl Fn(&Node<'a>) -> Result<T, ConfigError>,
    ) -> impl Fn(&Node<'a>) -> Result<Option<T>, ConfigError> {
        move |node| if node.is(false) { Ok(None) } else { convert(node).map(Some) }
    }
    table.update("reset_after", &mut limits.period, period)?;
    table.update("limit", &mut limits.quota.requests, optional(|node| node.integer(1..=MAX_AMOUNT)))?;
    if let Some(alias) = table.get("file_size_limit").and(table.get("upload_limit")) {
        return Err(alias.error("is another name for `file_size_limit`; remove one of the two"));
    }
    for key in ["file_size_limit", "upload_limit"] {
        table.update(key, &mut limits.quota.upload, optional(|node| bytes(node, 1)))?;
    }
    table.update("download_limit", &mut limits.quota.download, optional(|node| bytes(node, 1)))?;
    table.update("max_file_size", &mut limits.max_file_size, optional(|node| bytes(node, 0)))?;
    table.update("max_object_size", &mut limits.max_object_size, |node| {
        optional(|node| bytes(node, 1))(node).map(|size| size.and_then(NonZeroU64::new))
    })?;
    table.update("max_concurrent", &mut limits.max_concurrent, optional(|node| node.integer(1..=u32::MAX)))?;
    table.update("algorithm", &mut limits.algorithm, |node| node.choice(ALGORITHMS))?;
    table.update("on_exceed", &mut limits.paced, |node| node.choice(&[("refuse", false), ("pace", true)]))?;
    table.update("max_delay", &mut limits.max_delay, max_delay)?;
    table.update("shadow", &mut limits.shadow, Node::boolean)?;
    if limits.calendar.is_some() {
        check_follows_calendar(table, &limits)?;
    }
    if limits.paced && limits.algorithm != Algorithm::Gcra {
        let place = table.get("on_exceed").or(table.get("algorithm")).map_or(&table.place, |node| &node.place);
        return Err(place.error(r#"pacing needs an even refill; set algorithm = "gcra", or on_exceed = "refuse""#));
    }
    if limits.max_delay > 0 && limits.algorithm != Algorithm::Gcra {
        let place = table.get("max_delay").or(table.get("algorithm")).map_or(&table.place, |node| &node.place);
        return Err(place.error(r#"delaying needs an even refill; set algorithm = "gcra", or max_delay = 0"#));
    }
    if let Some(node) = table.get("max_delay").filter(|_| limits.max_delay > 0 && limits.quota.requests.is_none()) {
        node.place.warn(r#"only requests are delayed; add limit, or slow bytes with on_exceed = "pace""#);
    }
    let has_bytes = limits.quota.upload.is_some() || limits.quota.download.is_some();
    if let Some(node) = table.get("on_exceed").filter(|_| limits.paced && !has_bytes) {
        node.place.warn("only bytes are paced; add file_size_limit or download_limit");
    }
    Ok(limits)
}

fn check_follows_calendar(table: &Table<'_>, limits: &Limits) -> Result<(), ConfigError> {
    if let Some(node) = table.get("reset_after") {
        return Err(node.error("the bucket has a `period`, which takes its place; remove one of the two"));
    }
    let needs_refill = [
        ("algorithm", limits.algorithm == Algorithm::Gcra),
        ("on_exceed", limits.paced),
        ("max_delay", limits.max_delay > 0),
    ];
    match needs_refill.iter().find_map(|&(key, is_set)| table.get(key).filter(|_| is_set)) {
        Some(node) => {
            Err(node.error("a `period` resets all at once; for an even refill, add a bucket with `reset_after`"))
        }
        None => Ok(()),
    }
}

fn period(node: &Node<'_>) -> Result<Micros, ConfigError> {
    node.interval().map(|duration| duration.as_micros() as Micros)
}

fn bytes(node: &Node<'_>, least: u64) -> Result<u64, ConfigError> {
    node.size(least..=MAX_AMOUNT).inspect(|&bytes| slips::warn_of_missing_unit(node, bytes, 1000))
}

fn max_delay(node: &Node<'_>) -> Result<Micros, ConfigError> {
    if node.is(false) { Ok(0) } else { node.duration_or_zero().map(|duration| duration.as_micros() as Micros) }
}

/// A 2xx means that storage has the file, which must not be free.
fn refund_statuses(node: &Node<'_>) -> Result<Vec<u16>, ConfigError> {
    node.list()?.iter().map(|item| item.integer(300..=599)).collect()
}

fn per(node: &Node<'_>) -> Result<Per, ConfigError> {
    let mut per = Per::default();
    for item in node.list()? {
        let text = item.string()?;
        match (text.as_str(), text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'))) {
            ("client", _) => per.client = true,
            ("ip", _) => per.ip = true,
            (_, Some(name)) if PathPattern::is_param_name(name) => per.params.push(name.into()),
            _ => {
                return Err(
                    item.error(r#"expected "client", "ip" or a route parameter in braces, as in "{channel_id}""#)
                );
            }
        }
    }
    per.params.sort();
    per.params.dedup();
    Ok(per)
}

fn place(node: &Node<'_>) -> Result<Vec<String>, ConfigError> {
    let place: Vec<String> = node.string()?.split('.').map(String::from).collect();
    if place.len() > DEEPEST_PLACE || place.iter().any(String::is_empty) {
        let expected = format!(r#"expected false, or up to {DEEPEST_PLACE} names joined by dots, as in "oprish.info""#);
        return Err(node.error(expected));
    }
    Ok(place)
}

/// Fails if `place` is, holds or lies within one that is `taken`.
fn claim_place<'a>(taken: &mut BTreeMap<Vec<String>, &'a str>, place: &[String], name: &'a str) -> Result<(), String> {
    let outer = (1..place.len()).find_map(|length| taken.get_key_value(&place[..length]));
    let inner = taken.range(place.to_vec()..).next().filter(|(other, _)| other.starts_with(place));
    if let Some((other, owner)) = outer.or(inner) {
        let (place, other) = (place.join("."), other.join("."));
        return Err(format!(
            "{place} collides with {other}, where {owner} is published; set `publish` to another place"
        ));
    }
    taken.insert(place.to_vec(), name);
    Ok(())
}
