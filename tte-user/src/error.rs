//! What kind of failure an error is.

use std::{fmt, io};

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

/// The failed system call in the chain of `error`.
pub fn os_error(error: &anyhow::Error) -> Option<&io::Error> {
    error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>()).find(|it| it.raw_os_error().is_some())
}

/// Whether the machine was short of memory or descriptors, so that another try may succeed.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::ENOBUFS | libc::EMFILE | libc::ENFILE))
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
