//! Reads one value as the type that its key needs.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use jiff::SignedDuration;
use toml::Spanned;
use toml::de::DeValue;

use super::error::{ConfigError, Place, Result};
use super::source::Source;
use super::table::{Section, Table};
use super::{MAX_LIST_ENTRIES, interface};
use crate::text::{guess, printable, quoted};

/// A smaller number without a unit is far more likely megabits or a percentage than bits a second.
const MIN_BARE_RATE: f64 = 1e6;

/// A value, which knows its key and line.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    source: &'a Source,
    scope: &'a str,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub fn new(
        source: &'a Source,
        scope: &'a str,
        key: &'static str,
        value: &'a Spanned<DeValue<'a>>,
    ) -> Self {
        Self { source, scope, key, value }
    }

    pub fn place(self) -> Place {
        self.source.place(self.value.span().start)
    }

    pub fn error(self, message: impl Display) -> ConfigError {
        self.place().error(format!("{}{}: {message}", self.scope, self.key))
    }

    fn expected(self, what: impl Display) -> ConfigError {
        let found = match self.value.get_ref() {
            DeValue::String(text) => format!("the text {}", quoted(text)),
            DeValue::Integer(number) => format!("the number {number}"),
            DeValue::Float(number) => format!("the number {number}"),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(_) => "a date or time".into(),
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a single section".into(),
        };
        self.error(format!("found {found}; write {what}"))
    }

    /// Text, without the spaces around it. `example` shows how to write it.
    pub fn text(self, example: &str) -> Result<&'a str> {
        self.untrimmed_text(example).map(str::trim)
    }

    /// Text that is more than spaces.
    pub fn untrimmed_text(self, example: &str) -> Result<&'a str> {
        let text = self.value.get_ref().as_str().filter(|text| !text.trim().is_empty());
        text.ok_or_else(|| self.expected(format!("text in quotes, such as \"{example}\"")))
    }

    /// Text that can be printed as it is.
    pub fn name(self, example: &str, max_bytes: usize) -> Result<&'a str> {
        match self.text(example)? {
            name if name.len() > max_bytes => {
                Err(self.error(format!("{} is too long; use at most {max_bytes} bytes", quoted(name))))
            }
            name if printable(name) != name => {
                Err(self.error(format!("{} has a control or invisible character; remove it", quoted(name))))
            }
            name => Ok(name),
        }
    }

    pub fn interface(self) -> Result<String> {
        interface::read(self)
    }

    /// The parts of a text between `separator`s, unless the value is no text.
    pub fn split(self, separator: char) -> Option<Vec<&'a str>> {
        Some(self.value.get_ref().as_str()?.split(separator).map(str::trim).collect())
    }

    /// Text that `T` can parse. Its error must give the remedy.
    pub fn parsed<T: FromStr<Err: Display>>(self, example: &str) -> Result<T> {
        self.text(example)?.parse().map_err(|error| self.error(error))
    }

    /// Like [`Value::parsed`], for a type that also takes a bare number as bits a second.
    pub fn rate<T: FromStr<Err: Display>>(self, example: &str) -> Result<T> {
        let text = self.words(example)?;
        if text.parse().is_ok_and(|bare: f64| bare < MIN_BARE_RATE) {
            return Err(self.error(format!("{text} has no unit; write it like \"{example}\"")));
        }
        text.parse().map_err(|error| self.error(error))
    }

    /// The one of `choices` that is named, in any letter case.
    pub fn one_of<T: Copy + Display>(self, choices: &[T]) -> Result<T> {
        let names: Vec<_> = choices.iter().map(T::to_string).collect();
        let word = self.text(&names[0])?;
        if let Some(index) = names.iter().position(|name| name.eq_ignore_ascii_case(word)) {
            return Ok(choices[index]);
        }
        let (word, guess) = (quoted(word), guess(word, names.iter().map(String::as_str)));
        Err(self.error(format!("{word} is unknown{guess}; use one of {}", names.join(", "))))
    }

    pub fn boolean(self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn integer<T: TryFrom<i128> + PartialOrd + Display>(self, range: RangeInclusive<T>) -> Result<T> {
        let number = self.whole_number().and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            self.expected(format!("a whole number from {} to {}, without quotes", range.start(), range.end()))
        })
    }

    fn whole_number(self) -> Option<i128> {
        let number = self.value.get_ref().as_integer()?;
        i128::from_str_radix(number.as_str(), number.radix()).ok()
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let duration = self.value.get_ref().as_str().and_then(parse_duration);
        duration.filter(|duration| range.contains(duration)).ok_or_else(|| {
            self.expected(format!(
                "a time with its unit, from \"{:?}\" to \"{:?}\"",
                range.start(),
                range.end()
            ))
        })
    }

    /// A time for a protocol that counts in whole seconds.
    pub fn seconds(self, range: RangeInclusive<u32>) -> Result<u32> {
        let [least, most] = [range.start(), range.end()].map(|&seconds| Duration::from_secs(seconds.into()));
        match self.duration(least..=most)? {
            time if time.subsec_nanos() == 0 => Ok(time.as_secs() as u32),
            time => Err(self.error(format!("{time:?} has a fraction of a second; write whole seconds"))),
        }
    }

    pub fn list<T>(self, read: impl FnMut(Self) -> Result<T>) -> Result<Vec<T>> {
        self.entries(MAX_LIST_ENTRIES, "a list in brackets, [\"like\", \"this\"]")?.map(read).collect()
    }

    pub fn one_or_more<T>(self, mut read: impl FnMut(Self) -> Result<T>) -> Result<Vec<T>> {
        if self.value.get_ref().is_array() { self.filled_list(read) } else { Ok(vec![read(self)?]) }
    }

    /// Text, or the digits of a whole number.
    pub fn words(self, example: &str) -> Result<String> {
        self.whole_number().map_or_else(|| self.text(example).map(String::from), |n| Ok(n.to_string()))
    }

    /// A list whose absence has a meaning of its own, so that an empty one is ambiguous.
    pub fn filled_list<T>(self, read: impl FnMut(Self) -> Result<T>) -> Result<Vec<T>> {
        let list = self.list(read)?;
        if list.is_empty() {
            Err(self.error("the list is empty; fill it, or remove the key"))
        } else {
            Ok(list)
        }
    }

    fn entries(self, limit: usize, form: &str) -> Result<impl Iterator<Item = Self> + use<'a>> {
        let entries = self.value.get_ref().as_array().ok_or_else(|| self.expected(form))?;
        if let Some(value) = entries.get(limit) {
            let message = format!("there are {} entries; use at most {limit}", entries.len());
            return Err(Self { value, ..self }.error(message));
        }
        Ok(entries.iter().map(move |value| Self { value, ..self }))
    }

    /// A section such as `[control]`.
    pub fn table(self, section: &Section) -> Result<Table<'a>> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.expected(section.title))?;
        Ok(Table::new(self.source, entries, self.place()).holding(section)?.called(section.title))
    }

    /// Up to `limit` sections such as `[[link]]`.
    pub fn tables(self, section: &Section, limit: usize) -> Result<Vec<Table<'a>>> {
        let form = format!("{}, with double brackets", section.title);
        self.entries(limit, &form)?.map(|entry| entry.table(section)).collect()
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    // The zero admits ".5s".
    format!("0{}", text.trim().to_lowercase()).parse::<SignedDuration>().ok()?.try_into().ok()
}
