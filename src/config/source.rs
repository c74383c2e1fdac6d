//! The text being read and its surroundings: positions into lines, warnings, the environment.

use std::cell::{OnceCell, RefCell};
use std::path::Path;

use indexmap::IndexSet;
use toml::Spanned;
use toml::de::DeTable;

use super::ConfigError;
use super::files::{self, FileRead};
use super::text::TextError;

/// Looks up a variable.
pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(super) fn process_environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

pub(super) struct Source<'a> {
    file: &'a str,
    text: &'a str,
    pub folder: &'a Path,
    pub environment: Environment<'a>,
    line_ends: OnceCell<Vec<usize>>,
    warnings: RefCell<Vec<ConfigError>>,
    /// Flags and variables, in the order of their offsets past the end of the text.
    origins: RefCell<Vec<&'static str>>,
    files: RefCell<Vec<FileRead>>,
}

impl<'a> Source<'a> {
    pub(super) fn new(file: &'a str, text: &'a str, folder: &'a Path, environment: Environment<'a>) -> Self {
        let (line_ends, warnings, origins, files) = Default::default();
        Self { file, text, folder, environment, line_ends, warnings, origins, files }
    }

    /// Reads a file that the text names.
    pub(super) fn read_file(&self, path: &Path) -> Result<String, TextError> {
        files::read_and_note(path, &mut self.files.borrow_mut())
    }

    pub(super) fn take_files(&self) -> Vec<FileRead> {
        self.files.take()
    }

    /// An offset at which errors name this flag or variable instead of the file and a line.
    pub(super) fn offset_for(&self, origin: &'static str) -> usize {
        let mut origins = self.origins.borrow_mut();
        origins.push(origin);
        self.text.len() + origins.len()
    }

    /// The parser's own rendering of an error is not used: it quotes the line, which may hold a secret.
    pub(super) fn parse(&self) -> Result<Spanned<DeTable<'a>>, ConfigError> {
        DeTable::parse(self.text).map_err(|error| {
            let offset = self.text.floor_char_boundary(error.span().map_or(0, |span| span.start));
            let before = self.text[..offset].rsplit('\n').next().unwrap_or("");
            let line = self.text[offset - before.len()..].lines().next().unwrap_or("");
            let fix = if line.contains(['“', '”', '‘', '’', '„']) {
                "; replace the curly quotes with straight ones"
            } else if line.contains(|c: char| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}".contains(c))) {
                "; the line holds a non-breaking or invisible space: type it again"
            } else if line.starts_with("```") {
                "; remove the lines of backticks, which are Markdown"
            } else if error.message().contains("escape") {
                "; put text with backslashes in 'single quotes'"
            } else {
                ""
            };
            let column = before.chars().count() + 1;
            let message = format!("not valid TOML at column {column}: {}{fix}", error.message());
            self.error(Some(offset), leading_key(line), message)
        })
    }

    pub(super) fn line(&self, offset: usize) -> usize {
        let ends = self.line_ends.get_or_init(|| self.text.match_indices('\n').map(|(at, _)| at).collect());
        ends.partition_point(|&end| end < offset) + 1
    }

    pub(super) fn error(&self, offset: Option<usize>, key: &str, message: String) -> ConfigError {
        let origin = offset.and_then(|at| self.origins.borrow().get(at.checked_sub(self.text.len() + 1)?).copied());
        let line = offset.filter(|_| origin.is_none()).map(|offset| self.line(offset));
        ConfigError { file: origin.unwrap_or(self.file).into(), line, key: key.into(), message }
    }

    pub(super) fn warn(&self, warning: ConfigError) {
        self.warnings.borrow_mut().push(warning);
    }

    /// In the order of the file.
    pub(super) fn take_warnings(&self) -> Vec<String> {
        let mut warnings = self.warnings.take();
        warnings.sort_by_key(|warning| warning.line);
        // Some values are read more than once.
        let distinct: IndexSet<String> = warnings.iter().map(ToString::to_string).collect();
        distinct.into_iter().collect()
    }
}

/// The bare key that a line starts with, if it is clearly one and not a stray piece of base64.
fn leading_key(line: &str) -> &str {
    let key = line.split_once(" =").map_or("", |(key, _)| key.trim());
    if key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte)) { key } else { "" }
}
