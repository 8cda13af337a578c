//! How a failure becomes an exit status.

use std::fmt;

use tte_core::config::ConfigError;

/// A failure that the operator's file or arguments caused. Anywhere in an error's chain, it means exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(String);

impl BadInput {
    /// The message should name the file, the line or key, the cause and the remedy.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }
}

/// Whether `error` comes from a [`BadInput`], a [`ConfigError`] or a trace, under any amount of context.
pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadInput>()
        || error.chain().any(|cause| {
            cause.is::<BadInput>() || cause.is::<ConfigError>() || cause.is::<tte_replay::Error>()
        })
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn bad_input_is_recognised_as_cause_and_as_context() {
        assert!(is_bad_input(&anyhow!(BadInput::new("no such link")).context("reloading")));
        assert!(is_bad_input(&anyhow!("not found").context(BadInput::new("no file")).context("reloading")));
        assert!(!is_bad_input(&anyhow!("out of memory").context("reloading")));
    }
}
