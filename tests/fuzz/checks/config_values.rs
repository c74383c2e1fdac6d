//! Encodings, variables, sizes, durations and addresses.

#[path = "../../../src/config/text.rs"]
mod text;
#[path = "../../../src/config/units.rs"]
mod units;

pub fn check(input: &[u8]) {
    let text = match text::read(input) {
        Ok(text) => text,
        Err(text::TextError::Encoding { line }) => return assert!((1..=input.len()).contains(&line)),
        Err(other) => panic!("{other}"),
    };
    assert!(!text.contains(['\r', '\0']) && !text.starts_with('\u{feff}'));
    if let Some(bytes) = units::parse_size(&text) {
        assert_eq!(units::parse_size(&units::format_size(bytes)), Some(bytes));
    }
    if let Some(duration) = units::parse_duration(&text) {
        assert!(duration.as_secs() < u64::MAX / 2, "too long to add to a clock");
    }
    if let Some(address) = units::parse_address(&text) {
        assert_eq!(units::parse_address(&address.to_string()), Some(address));
    }
    if let Err(error) = text::expand(&text, |_| Some("${".into())) {
        assert_eq!(error, text::VariableError::Malformed);
    }
    assert_eq!(text::expand(&text.replace("${", "$${"), |_| None), Ok(text));
}
