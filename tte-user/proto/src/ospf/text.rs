//! Finds values by their labels in what the daemons print.

use std::str::FromStr;

/// Some lines of a listing.
#[derive(Clone, Copy, Debug)]
pub(super) struct Text<'a>(pub &'a str);

impl<'a> Text<'a> {
    /// What follows each `label`, up to the next.
    pub fn sections(self, label: &'a str) -> impl Iterator<Item = Self> {
        self.0.split(label).skip(1).map(Self)
    }

    /// All that follows the first `label`.
    pub fn after(self, label: &str) -> Option<Self> {
        self.0.split_once(label).map(|(_, rest)| Self(rest))
    }

    pub fn first_word(self) -> &'a str {
        self.0.split_whitespace().next().unwrap_or_default()
    }

    /// The word after `label`.
    pub fn value<T: FromStr>(self, label: &str) -> Option<T> {
        self.after(label)?.first_word().parse().ok()
    }

    pub fn hex(self, label: &str) -> Option<u32> {
        u32::from_str_radix(self.after(label)?.first_word().trim_start_matches("0x"), 16).ok()
    }

    /// Whether the word after `label`, such as `--|R|E|V6`, lists `flag`.
    pub fn lists(self, label: &str, flag: &str) -> Option<bool> {
        Some(self.after(label)?.first_word().split('|').any(|it| it == flag))
    }
}
