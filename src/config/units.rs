//! Sizes, durations and addresses as people write them, in the file and in flags.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;

/// A size such as `30MB`, `1.5 GiB`, `2 gigabytes` or `4096`, in bytes, rounded down. Saturates.
pub(crate) fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !is_numeral(c)).unwrap_or(text.len()));
    let unit = unit_symbol(unit.trim_start());
    // ByteSize multiplies in floating point, where 4.1MB is a byte short, so it is asked for the unit alone.
    let factor = if unit.is_empty() { 1 } else { format!("1 {unit}").parse::<ByteSize>().ok()?.as_u64() };
    scale(number, factor)
}

/// `mb` for `megabytes`. Any other text is only put in lower case.
fn unit_symbol(unit: &str) -> String {
    let unit = unit.to_ascii_lowercase();
    match unit.strip_suffix("bytes").or_else(|| unit.strip_suffix("byte")) {
        Some("") => "b".into(),
        Some(prefix @ ("kilo" | "mega" | "giga" | "tera" | "peta" | "k" | "m" | "g" | "t")) => {
            format!("{}b", &prefix[..1])
        }
        Some(prefix @ ("kibi" | "mebi" | "gibi" | "tebi" | "pebi" | "ki" | "mi" | "gi" | "ti")) => {
            format!("{}ib", &prefix[..1])
        }
        _ => unit,
    }
}

/// A duration such as `2m`, `1H 30M`, `500ms` or ISO 8601's `PT1H`, or a number of seconds.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    if text.chars().all(is_numeral) {
        return scale(text, 1_000_000).map(Duration::from_micros);
    }
    let lower = text.to_ascii_lowercase();
    let plain = match lower.strip_prefix('p') {
        Some(iso) => {
            // Before the T, an M is a month, which has no fixed length.
            let (date, time) = iso.split_once('t').unwrap_or((iso, ""));
            (!date.contains(['m', 'y'])).then(|| format!("{date}{time}"))?
        }
        None => {
            // A capital M could be minutes or months, unless days or hours come before it or seconds after it.
            let units: Vec<_> =
                text.split(|c: char| !c.is_ascii_alphabetic()).filter(|unit| !unit.is_empty()).collect();
            let is_minutes = |at: usize| {
                units[..at].iter().any(|unit| unit.starts_with(['d', 'D', 'h', 'H']))
                    || units.get(at + 1).is_some_and(|unit| unit.starts_with(['s', 'S']))
            };
            units.iter().position(|&unit| unit == "M").is_none_or(is_minutes).then(|| lower.replace(", ", " "))?
        }
    };
    // humantime panics on a sum of exactly 2^64 seconds, which eleven digits cannot reach.
    let safe = plain.bytes().filter(u8::is_ascii_digit).count() <= 11;
    safe.then(|| humantime::parse_duration(&plain).ok())?
}

/// An address to listen on. A port alone keeps the default of loopback, and `:8080` means every interface, as in Go.
///
/// Names other than `localhost` are not resolved, since they can have several addresses.
pub(crate) fn parse_address(text: &str) -> Option<SocketAddr> {
    let text = text.trim().to_ascii_lowercase();
    let text = text.strip_prefix("http://").map_or(text.as_str(), |rest| rest.trim_end_matches('/'));
    let (host, port) = text.rsplit_once(':').unwrap_or(("localhost", text));
    match host {
        "localhost" => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
        "" | "*" => Some((Ipv4Addr::UNSPECIFIED, port.parse().ok()?).into()),
        _ => text.parse().ok(),
    }
}

fn is_numeral(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

/// A decimal `number` times `factor`, exactly.
fn scale(number: &str, factor: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || whole.len() + fraction.len() == 0 {
        return None;
    }
    let digit = |byte: u8| u128::from(byte - b'0');
    let factor = u128::from(factor);
    let whole = whole.bytes().fold(0_u128, |sum, byte| sum.saturating_mul(10).saturating_add(digit(byte)));
    let fraction = fraction.bytes().rev().fold(0, |carry, byte| (digit(byte) * factor + carry) / 10);
    Some(whole.saturating_mul(factor).saturating_add(fraction).try_into().unwrap_or(u64::MAX))
}

/// The shortest spelling that [`parse_size`] reads back exactly.
pub(super) fn format_size(bytes: u64) -> String {
    let decimal = ["TB", "GB", "MB", "kB"].into_iter().zip([1_000_000_000_000, 1_000_000_000, 1_000_000, 1000]);
    let binary = ["TiB", "GiB", "MiB", "KiB"].into_iter().zip([1 << 40, 1 << 30, 1 << 20, 1 << 10]);
    let exact = decimal.chain(binary).filter(|&(_, factor)| bytes > 0 && bytes.is_multiple_of(factor));
    let (unit, factor) = exact.max_by_key(|&(_, factor)| factor).unwrap_or(("B", 1));
    format!("{}{unit}", bytes / factor)
}
