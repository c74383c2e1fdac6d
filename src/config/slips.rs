//! Warnings about values that load, but probably do not mean what their author thought.
//!
//! Each says what was understood and what to write. None is an error, since such files have always loaded.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use http::Uri;
use humantime::format_duration;

use super::node::Node;
use super::table::Table;

const DAY: u64 = 24 * 3600;

/// Headers in which proxies commonly report a client's address.
#[rustfmt::skip]
const IP_HEADERS: &[&str] = &[
    "x-forwarded-for", "forwarded", "x-real-ip", "x-client-ip", "true-client-ip", "cf-connecting-ip", "cf-connecting-ipv6",
    "do-connecting-ip", "fastly-client-ip", "fly-client-ip", "cloudfront-viewer-address", "x-azure-clientip",
];

/// Warns of a bare number whose value in seconds `is_unlikely`.
pub(super) fn warn_of_milliseconds(node: &Node<'_>, duration: Duration, is_unlikely: impl Fn(u64) -> bool) {
    if let Some(number) = node.bare_number().filter(|_| is_unlikely(duration.as_secs())) {
        let understood = format_duration(duration);
        node.place.warn(format!(
            r#"{number} is read as seconds, so as {understood}; write "{number}ms", or "{number}s" if that is meant"#
        ));
    }
}

/// Whether a timeout's number is round as milliseconds, like 500 or 30000, but not as seconds, like 600 or 3600.
pub(super) fn is_unlikely_timeout(number: u64) -> bool {
    number > 0 && (number.is_multiple_of(60_000) || (number.is_multiple_of(500) && !number.is_multiple_of(1800)))
}

/// Like [`is_unlikely_timeout`] but narrower, since intervals of hours are common.
pub(super) fn is_unlikely_interval(number: u64) -> bool {
    is_unlikely_timeout(number) && ((5000..60_000).contains(&number) || number.is_multiple_of(60_000))
}

pub(super) fn warn_of_calendar_units(node: &Node<'_>, duration: Duration) {
    let text = node.text().unwrap_or_default().to_ascii_lowercase();
    let mut units = text.split(|c: char| !c.is_ascii_alphabetic());
    if units.any(|unit| unit.starts_with("month") || unit.starts_with('y')) {
        let days = duration.as_secs_f64() / DAY as f64;
        let calendar = if days < 31.0 { r#"period = "month" instead for calendar months, or "# } else { "" };
        node.place.warn(format!(
            r#"is read as {days:.2} days from a client's first request, not by the calendar; write {calendar}"{days:.0}d""#
        ));
    }
}

/// Warns of a bare number with a fraction, or of fewer `bytes` than is `plausible`.
pub(super) fn warn_of_missing_unit(node: &Node<'_>, bytes: u64, plausible: u64) {
    if let Some(number) = node.bare_number().filter(|it| it.contains('.') || (1..plausible).contains(&bytes)) {
        let plural = if bytes == 1 { "" } else { "s" };
        node.place.warn(format!(
            r#"{number} is read as {bytes} byte{plural}; add a unit, as in "{number}MB", or "{bytes}B" if that is meant"#
        ));
    }
}

pub(super) fn warn_of_misspelt_ip_header(node: &Node<'_>, name: &str) {
    let nearest = IP_HEADERS.iter().map(|known| (strsim::osa_distance(name, known), known)).min();
    if let Some((1..=2, known)) = nearest {
        node.place.warn(format!("addresses are read from {name} alone; did you mean `{known}`?"));
    }
}

/// Returns advice if the path has `~`, `$NAME` or `$(command)`, which only a shell would expand.
pub(super) fn shell_syntax_in_path(node: &Node<'_>) -> Option<String> {
    let (written, expanded) = (node.written(), node.text()?);
    let variable = after_dollars(written).map(|(_, after)| leading_name(after)).find(|name| !name.is_empty());
    let fix = if written == "~" || written.starts_with("~/") {
        format!("{:?}", written.replacen('~', "${HOME}", 1))
    } else if let Some(name) = variable {
        format!("{:?}", written.replacen(&format!("${name}"), &format!("${{{name}}}"), 1))
    } else if expanded.starts_with('~') || written.contains("$(") {
        "the whole path".into()
    } else {
        return None;
    };
    Some(format!("~, $NAME and $(command) are not expanded, so {written:?} names a path with that in it; write {fix}"))
}

/// Returns advice if the string seems to have `$NAME` or `$(command)`. It may be a secret, so nothing is quoted.
pub(super) fn shell_syntax(written: &str) -> Option<&'static str> {
    let is_meant = |(before, after): (&str, &str)| {
        // A `$` also turns up by chance in random keys, but seldom at the start of a word that is all in one case.
        let name = leading_name(after);
        let has_one_case = !(name.contains(char::is_lowercase) && name.contains(char::is_uppercase));
        let is_command = after.starts_with('(') && after.ends_with(')');
        !before.ends_with(char::is_alphanumeric) && (is_command || (name.len() >= 3 && has_one_case))
    };
    let advice = "$NAME is taken as it is, and not read from the environment; write ${NAME}";
    after_dollars(written).any(is_meant).then_some(advice)
}

/// The text before and after each `$`.
fn after_dollars(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.match_indices('$').map(|(at, _)| (&text[..at], &text[at + 1..]))
}

/// The name of a variable at the start of `text`, or else nothing.
fn leading_name(text: &str) -> &str {
    let name = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next();
    name.filter(|name| name.starts_with(|c: char| c.is_ascii_alphabetic())).unwrap_or("")
}

/// Warns of each URL of storage, or of the app, that is the address we `listen` on.
pub(super) fn warn_of_loops(root: &Table<'_>, listen: SocketAddr) {
    let routes = root.list("routes").unwrap_or_default();
    let routes: Vec<_> = routes.iter().filter_map(|route| route.map().ok()).collect();
    let storages = routes.iter().chain([root]).filter_map(|table| table.map("storage").ok());
    let storages = storages.flat_map(|storage| [storage.map("s3"), Ok(storage)]);
    let app = root.map("client").and_then(|client| client.map("auth"));
    for url in storages.chain([app]).flatten().flat_map(|table| table.list("url").unwrap_or_default()) {
        if url.parsed().is_ok_and(|uri| leads_to(&uri, listen)) {
            url.place.warn(format!(
                "is bytegate's own address (`listen` is {listen}), so requests would loop; give the address of the server behind it"
            ));
        }
    }
}

/// Names are not looked up, and nor are this machine's other addresses.
fn leads_to(uri: &Uri, listen: SocketAddr) -> bool {
    let port = uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_ours = |address: IpAddr| {
        // Listening on `[::]` takes IPv4 too, but not the other way round.
        let reaches_any =
            listen.ip().is_unspecified() && address.is_loopback() && (address.is_ipv4() || listen.is_ipv6());
        address == listen.ip() || reaches_any || (address.is_unspecified() && listen.ip().is_loopback())
    };
    let is_localhost = is_ours(Ipv4Addr::LOCALHOST.into()) || is_ours(Ipv6Addr::LOCALHOST.into());
    port == listen.port() && host.parse().map_or(is_localhost && host.eq_ignore_ascii_case("localhost"), is_ours)
}
