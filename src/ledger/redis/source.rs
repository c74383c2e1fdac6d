//! Joins Lua files into the source of a script.
//!
//! Redis runs a script from the top on every call, and Lua 5.1 allocates for each outer local that a function uses.
//! So constants are replaced by their values, which saves up to a fifth of a call.

use std::collections::HashMap;

/// Comments must be on lines of their own, and strings in single quotes.
pub(super) fn join(files: &[&str]) -> String {
    let mut constants = HashMap::new();
    let mut source = String::new();
    for line in files.iter().flat_map(|file| file.lines()).filter(|line| !line.trim_start().starts_with("--")) {
        if let Some(declared) = constants_in(line) {
            constants.extend(declared);
            continue;
        }
        let mut in_string = false;
        for piece in line.split_inclusive(|c| !is_in_name(c)) {
            let name = piece.trim_end_matches(|c| !is_in_name(c));
            source += constants.get(name).filter(|_| !in_string).unwrap_or(&name);
            source += &piece[name.len()..];
            in_string ^= piece.ends_with('\'');
        }
        source.push('\n');
    }
    source
}

/// The names and values, if the line is like `local ONE, TEXT = 1, 'text'`.
fn constants_in(line: &str) -> Option<Vec<(&str, &str)>> {
    let (names, values) = line.strip_prefix("local ")?.split_once(" = ")?;
    let is_literal = |value: &str| match value.strip_prefix('\'') {
        Some(rest) => rest.split_once('\'').is_some_and(|(_, after)| after.is_empty()),
        None => value.starts_with(|c: char| c.is_ascii_digit()) && value.parse::<f64>().is_ok(),
    };
    let declared: Vec<_> = names.split(", ").zip(values.split(", ")).collect();
    let are_constant = !names.contains(char::is_lowercase) && declared.iter().all(|(_, value)| is_literal(value));
    are_constant.then_some(declared)
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_names_of_literals_are_replaced_and_not_in_strings() {
        let kept = "local MAX, ONE = 2 ^ 53, 1\nlocal TWICE = 'a' .. 'a'\nlocal count = 0\n";
        let files = ["-- It's a comment.\nlocal SET, TEXT = 7, 'x'\n", kept, "f('SET', SET, SET_2, t[TEXT], ONE)"];
        assert_eq!(join(&files), kept.to_owned() + "f('SET', 7, SET_2, t['x'], ONE)\n");
    }
}
