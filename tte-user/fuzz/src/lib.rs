//! A fuzz target for each parser of tte. `cargo xtask fuzz` runs them under libFuzzer, and `tests/brief.rs` without.
//!
//! A target feeds its bytes to a parser and to whatever uses the result, and panics if a promise is broken. Its
//! seeds are made here, by tte's encoders and by the builders of its tests.

mod builders;
mod parts;
mod targets;

use std::fmt::Display;

pub use targets::TARGETS;
use tte_core::text::printable;

#[derive(Debug, Clone, Copy)]
pub struct Target {
    pub name: &'static str,
    /// Tries one input, and tells whether the parser made use of it.
    pub run: fn(&[u8]) -> bool,
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// The value, after checking that a refusal is one line that is safe on a terminal.
#[track_caller]
fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    if let Err(error) = &result {
        let message = error.to_string();
        assert!(!message.is_empty() && printable(&message) == message, "unsafe to print: {message:?}");
    }
    result.ok()
}

fn texts<T: Into<Vec<u8>>>(texts: impl IntoIterator<Item = T>) -> Vec<Vec<u8>> {
    texts.into_iter().map(Into::into).collect()
}
