//! A TOML value that knows where it stands, and its conversions.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use toml::de::DeValue;

use super::error::suggestion;
use super::source::Source;
use super::table::Table;
use super::{ConfigError, slips, text, units};

/// A key and its position in the file.
#[derive(Clone)]
pub(super) struct Place<'a> {
    pub source: &'a Source<'a>,
    key: String,
    offset: Option<usize>,
}

impl<'a> Place<'a> {
    pub(super) fn root(source: &'a Source<'a>) -> Self {
        Self { source, key: String::new(), offset: None }
    }

    pub(super) fn key(&self, name: &str, offset: usize) -> Self {
        let dot = if self.key.is_empty() { "" } else { "." };
        let bare = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        let key = if bare { format!("{}{dot}{name}", self.key) } else { format!("{}{dot}{name:?}", self.key) };
        Self { source: self.source, key, offset: Some(offset) }
    }

    pub(super) fn line(&self) -> usize {
        self.source.line(self.offset.unwrap_or(0))
    }

    pub(super) fn error(&self, message: impl Display) -> ConfigError {
        self.source.error(self.offset, &self.key, message.to_string())
    }

    pub(super) fn warn(&self, message: impl Display) {
        self.source.warn(self.error(message));
    }
}

#[derive(Clone)]
pub(super) struct Node<'a> {
    pub place: Place<'a>,
    value: &'a DeValue<'a>,
}

impl<'a> Node<'a> {
    pub(super) fn new(place: Place<'a>, value: &'a DeValue<'a>) -> Self {
        Self { place, value }
    }

    pub(super) fn error(&self, message: impl Display) -> ConfigError {
        // Warnings are dropped with an error, so the likely cause goes into the error itself.
        match slips::shell_syntax(self.written()) {
            Some(advice) => self.place.error(format!("{message}; {advice}")),
            None => self.place.error(message),
        }
    }

    /// A string as it is written, so without what `${NAME}` stands for. Not for keys that may hold a secret.
    pub(super) fn written(&self) -> &'a str {
        self.value.as_str().unwrap_or("")
    }

    /// Whether it is written as `""`, which a variable without a value is not.
    pub(super) fn is_empty_string(&self) -> bool {
        self.value.as_str() == Some("")
    }

    pub(super) fn is_list(&self) -> bool {
        self.value.is_array()
    }

    pub(super) fn is(&self, switch: bool) -> bool {
        self.value.as_bool() == Some(switch)
    }

    /// A table whose keys the user chooses.
    pub(super) fn map(&self) -> Result<Table<'a>, ConfigError> {
        let table = self.value.as_table().ok_or_else(|| self.mistyped("a table, as in { key = value } or [name]"))?;
        Ok(Table::new(self.place.clone(), table))
    }

    pub(super) fn table(&self, known: &[&str]) -> Result<Table<'a>, ConfigError> {
        self.map()?.only(known)
    }

    /// The items of a list. A lone string is a list of one.
    pub(super) fn list(&self) -> Result<Vec<Self>, ConfigError> {
        if self.value.is_str() {
            return Ok(vec![self.clone()]);
        }
        let items = self.value.as_array().ok_or_else(|| self.mistyped("a list in [brackets]"))?;
        let node = |(index, item): (usize, &'a toml::Spanned<DeValue<'a>>)| {
            let (key, offset) = (format!("{}[{index}]", self.place.key), Some(item.span().start));
            Self::new(Place { source: self.place.source, key, offset }, item.get_ref())
        };
        Ok(items.iter().enumerate().map(node).collect())
    }

    /// Converts each item of a list that must have some.
    pub(super) fn each<T>(&self, convert: impl Fn(&Self) -> Result<T, ConfigError>) -> Result<Vec<T>, ConfigError> {
        let items = self.list()?;
        if items.is_empty() {
            return Err(self.error("the list is empty; add an entry or remove the key"));
        }
        items.iter().map(convert).collect()
    }

    /// A string that is not empty, with its variables replaced.
    pub(super) fn string(&self) -> Result<String, ConfigError> {
        slips::shell_syntax(self.written()).into_iter().for_each(|advice| self.place.warn(advice));
        self.expanded()
    }

    fn expanded(&self) -> Result<String, ConfigError> {
        let written = self.value.as_str().ok_or_else(|| self.mistyped("a string in \"quotes\""))?;
        let text = text::expand(written, self.place.source.environment).map_err(|error| self.error(error))?;
        match (text.is_empty(), written.is_empty()) {
            (false, _) => Ok(text),
            (true, true) => Err(self.error("is empty; give it a value or remove the key")),
            (true, false) => Err(self.error(format!("is empty; give {written} a value in the environment"))),
        }
    }

    pub(super) fn parsed<T: FromStr<Err: Display>>(&self) -> Result<T, ConfigError> {
        self.string()?.parse().map_err(|error| self.error(error))
    }

    pub(super) fn boolean(&self) -> Result<bool, ConfigError> {
        match self.value {
            DeValue::Boolean(value) => Ok(*value),
            _ => self.scalar("true or false", |text| text.parse().ok()),
        }
    }

    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let names = choices.iter().map(|&(name, _)| name);
        if !self.value.is_str() {
            return Err(self.mistyped(&format!("one of {:?}", names.collect::<Vec<_>>())));
        }
        let text = self.string()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        let unknown = || self.error(format!("unknown value {:?}; {}", self.written(), suggestion(&text, names)));
        found.map(|&(_, value)| value).ok_or_else(unknown)
    }

    pub(super) fn integer<T: FromStr + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Result<T, ConfigError> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.scalar(&expected, |text| text.parse().ok().filter(|number| range.contains(number)))
    }

    pub(super) fn size(&self, range: RangeInclusive<u64>) -> Result<u64, ConfigError> {
        let bytes = self.scalar(r#"a number of bytes or a size such as "30MB" or "1.5 GiB""#, units::parse_size)?;
        slips::warn_of_missing_unit(self, bytes, 0);
        let (least, most) = (units::format_size(*range.start()), units::format_size(*range.end()));
        range.contains(&bytes).then_some(bytes).ok_or_else(|| self.error(format!("must be from {least} to {most}")))
    }

    pub(super) fn socket_address(&self) -> Result<SocketAddr, ConfigError> {
        let expected = r#"an address and a port, such as "127.0.0.1:8080", "0.0.0.0:8080" or "[::]:8080""#;
        self.scalar(expected, units::parse_address)
    }

    /// The path of a directory that can be made if it is not there.
    pub(super) fn folder(&self) -> Result<PathBuf, ConfigError> {
        let path = self.path()?;
        if let Some(advice) = slips::shell_syntax_in_path(self) {
            self.place.warn(advice);
        }
        match path.ancestors().find(|ancestor| ancestor.is_file()) {
            Some(file) => {
                Err(self.error(format!("{} is a file; name a directory, which need not exist yet", file.display())))
            }
            None => Ok(path),
        }
    }

    pub(super) fn path(&self) -> Result<PathBuf, ConfigError> {
        Ok(self.place.source.folder.join(self.expanded()?))
    }

    /// The text of the file this names.
    pub(super) fn file(&self) -> Result<String, ConfigError> {
        let path = self.path()?;
        self.place.source.read_file(&path).map_err(|error| {
            if !looks_like_path(self.written()) {
                let fix = "give a file's path, or where PEM is allowed the whole text with its -----BEGIN line";
                return self.error(format!("the file this names {error}; {fix}"));
            }
            let file = self.place.source.folder.join(self.written());
            let advice = slips::shell_syntax_in_path(self);
            let advice = advice.as_deref().unwrap_or("relative paths start at this file's folder");
            self.place.error(format!("{} {error}; {advice}", file.display()))
        })
    }

    /// PEM text, given in place or as the name of a file.
    pub(super) fn pem(&self) -> Result<String, ConfigError> {
        let text = self.string()?;
        if text.contains("-----BEGIN") { Ok(text) } else { self.file() }
    }

    /// Numbers may also be written as strings, so that they can come from the environment.
    pub(super) fn scalar<T>(&self, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T, ConfigError> {
        let text = match self.value {
            DeValue::String(_) => self.string()?,
            _ => self.text().ok_or_else(|| self.mistyped(expected))?,
        };
        parse(text.trim()).ok_or_else(|| {
            let found = if self.value.is_str() { format!("{:?}", self.written()) } else { text };
            self.error(format!("expected {expected}, found {found}"))
        })
    }

    /// A string, or a number in decimal.
    pub(super) fn text(&self) -> Option<String> {
        Some(match self.value {
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string()),
            DeValue::Float(number) => {
                number.as_str().parse::<f64>().map_or_else(|_| number.to_string(), |number| number.to_string())
            }
            _ => self.expanded().ok()?,
        })
    }

    /// The text of a size or duration that has no unit.
    pub(super) fn bare_number(&self) -> Option<String> {
        self.text().map(|text| text.trim().to_owned()).filter(|text| !text.contains(char::is_alphabetic))
    }

    fn mistyped(&self, expected: &str) -> ConfigError {
        let found = self.value.type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.error(format!("expected {expected}, found {article} {found}"))
    }
}

/// Whether `text` is safe to quote as a file's name. It might be a key that was pasted in its place.
fn looks_like_path(text: &str) -> bool {
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-~ ${}".contains(c));
    let has_extension = text.rsplit_once('.').is_some_and(|(_, extension)| (1..=5).contains(&extension.len()));
    plain && (has_extension || text.starts_with(['/', '.']) || text.starts_with("${"))
}
