//! Reads one section. Every section names its keys, so that a misspelt or misplaced one is found first.

use std::fmt;

use toml::de::DeTable;

use super::SECTIONS;
use super::error::{ConfigError, Place, Result};
use super::source::Source;
use super::value::Value;
use crate::text::{closest, quoted};

pub(super) struct Section {
    /// How messages name it, such as `[control]` or `[[link]]`.
    pub title: &'static str,
    /// Its keys, in groups that sections can share.
    pub keys: &'static [&'static [&'static str]],
}

impl Section {
    pub fn keys(&self) -> impl Iterator<Item = &'static str> {
        self.keys.iter().copied().flatten().copied()
    }

    fn has(&self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }

    fn remedy_for_unknown(&self, key: &str) -> String {
        let homes: Vec<_> = SECTIONS.iter().filter(|other| other.has(key)).map(|other| other.title).collect();
        if !homes.is_empty() {
            format!("it belongs in {}", homes.join(" or "))
        } else if let Some(meant) = closest(key, self.keys()) {
            format!("did you mean \"{meant}\"?")
        } else {
            format!("use one of {}", self.keys().collect::<Vec<_>>().join(", "))
        }
    }
}

pub(super) struct Table<'a> {
    source: &'a Source,
    entries: &'a DeTable<'a>,
    place: Place,
    /// Starts every message, such as `link "eth1": `.
    scope: String,
}

impl<'a> Table<'a> {
    pub fn new(source: &'a Source, entries: &'a DeTable<'a>, place: Place) -> Self {
        Self { source, entries, place, scope: String::new() }
    }

    /// Refuses the first key that `section` does not have.
    pub fn holding(self, section: &Section) -> Result<Self> {
        let unknown = self.entries.keys().filter(|key| !section.has(key.get_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let (name, remedy) = (quoted(key.get_ref()), section.remedy_for_unknown(key.get_ref()));
        Err(self
            .source
            .place(key.span().start)
            .error(format!("unknown key {name} in {}; {remedy}", section.title)))
    }

    /// Names the section in later messages.
    pub fn called(self, name: impl fmt::Display) -> Self {
        Self { scope: format!("{name}: "), ..self }
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    pub fn get(&self, key: &'static str) -> Option<Value<'_>> {
        self.entries.get(key).map(|value| Value::new(self.source, &self.scope, key, value))
    }

    pub fn optional<T>(
        &self,
        key: &'static str,
        read: impl FnOnce(Value<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Reads `key`, or gives `default` if it is absent.
    pub fn read_or<T>(
        &self,
        key: &'static str,
        default: T,
        read: impl FnOnce(Value<'_>) -> Result<T>,
    ) -> Result<T> {
        self.get(key).map_or(Ok(default), read)
    }

    /// The value of a key that must be there. `example` shows how to write it.
    pub fn required(&self, key: &'static str, example: &str) -> Result<Value<'_>> {
        self.get(key)
            .ok_or_else(|| self.error(format!("{key} is missing; add a line such as {key} = {example}")))
    }

    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        self.error_at(&[], message)
    }

    /// A fault on the line of the first of `keys` that is there, or else of the section.
    pub fn error_at(&self, keys: &[&'static str], message: impl fmt::Display) -> ConfigError {
        let place =
            keys.iter().find_map(|key| self.get(key)).map_or(self.place.clone(), |value| value.place());
        place.error(format!("{}{message}", self.scope))
    }
}
