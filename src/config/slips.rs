//! Warnings about values that load, but probably do not mean what their author thought.
//!
//! Each says what was understood and what to write. None is an error, since such files have always loaded.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use http::Uri;
use humantime::format_duration;

use super::node::Node;
use super::table::Table;

const DAY: u64 = 24 * 3600;

/// Warns of a bare number above `usual_most`, the most seconds that this timeout is commonly set to.
pub(super) fn warn_of_milliseconds(node: &Node<'_>, duration: Duration, usual_most: u64) {
    let seconds = duration.as_secs();
    if node.lacks_unit() && seconds > usual_most {
        let understood = format_duration(duration);
        node.place.warn(format!(
            r#"{seconds} is read as seconds, so as {understood}; write "{seconds}ms", or "{seconds}s" if that is meant"#
        ));
    }
}

/// Warns of a bare number such as 60000, which is a round time in milliseconds but no whole hours or days in seconds.
pub(super) fn warn_of_round_milliseconds(node: &Node<'_>, duration: Duration) {
    let seconds = duration.as_secs();
    let is_round_time = seconds.is_multiple_of(if seconds < DAY { 3600 } else { DAY }) && seconds <= 366 * DAY;
    if seconds.is_multiple_of(1000) && !is_round_time {
        warn_of_milliseconds(node, duration, 1000);
    }
}

pub(super) fn warn_of_calendar_units(node: &Node<'_>, duration: Duration) {
    let text = node.string().unwrap_or_default().to_ascii_lowercase();
    let mut units = text.split(|c: char| !c.is_ascii_alphabetic());
    if units.any(|unit| unit.starts_with("month") || unit.starts_with('y')) {
        let days = duration.as_secs_f64() / DAY as f64;
        node.place.warn(format!(
            r#"is read as {days:.2} days from a client's first request; for calendar months write period = "month" instead, or else "{days:.0}d""#
        ));
    }
}

/// Warns of a bare number that is too small for any file, or has a fraction.
pub(super) fn warn_of_missing_unit(node: &Node<'_>, bytes: u64) {
    let text = node.text().unwrap_or_default();
    if node.lacks_unit() && (text.contains('.') || (1..100).contains(&bytes)) {
        let plural = if bytes == 1 { "" } else { "s" };
        node.place.warn(format!(
            r#"{text} is read as {bytes} byte{plural}; add a unit, as in "{text}MB", or "{bytes}B" if that is meant"#
        ));
    }
}

/// Returns advice if the path has `~` or `$NAME`, which only a shell would expand.
pub(super) fn shell_syntax_in_path(written: &str) -> Option<String> {
    let (first, rest) = written.split_at(written.find('/').unwrap_or(written.len()));
    let fixed = match first {
        "~" => format!("${{HOME}}{rest}"),
        _ if first.starts_with('~') => format!("/home/{}", &written[1..]),
        _ => {
            let name = bare_variable(written, 1)?;
            written.replacen(&format!("${name}"), &format!("${{{name}}}"), 1)
        }
    };
    Some(format!("~ and $NAME are not expanded, so {written:?} is taken as it is; write {fixed:?}"))
}

/// The string may be a secret, so no part of it is quoted.
pub(super) fn warn_of_bare_variable(node: &Node<'_>) {
    // Short names turn up by chance in random keys.
    if bare_variable(node.written(), 3).is_some() {
        node.place.warn("$NAME is taken as it is, and not read from the environment; write ${NAME}");
    }
}

/// The first `$NAME` without braces whose name has at least `shortest` characters.
fn bare_variable(text: &str, shortest: usize) -> Option<&str> {
    text.match_indices('$').find_map(|(at, _)| {
        let name = text[at + 1..].split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
        let is_name = name.starts_with(|c: char| c.is_ascii_uppercase()) && !name.contains(char::is_lowercase);
        let starts_word = !text[..at].ends_with(char::is_alphanumeric);
        (is_name && starts_word && name.len() >= shortest).then_some(name)
    })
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
        let reaches_any = listen.ip().is_unspecified() && address.is_loopback();
        address == listen.ip() || reaches_any || (address.is_unspecified() && listen.ip().is_loopback())
    };
    let address = if host.eq_ignore_ascii_case("localhost") { Ok(Ipv4Addr::LOCALHOST.into()) } else { host.parse() };
    port == listen.port() && address.is_ok_and(is_ours)
}
