//! The binary that goes into a package.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::cargo::release_binary;
use crate::shell::{Run, command};
use crate::{BadInput, tasks};

#[derive(Args)]
pub struct BinaryOption {
    /// Take this tte, in place of a new release build
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

/// A tte that runs on this machine.
pub struct Binary {
    pub path: PathBuf,
    pub version: String,
}

impl BinaryOption {
    /// Builds the binary, unless one is named.
    pub fn get(&self) -> Result<Binary> {
        let path = match &self.binary {
            Some(path) => {
                path.canonicalize().with_context(|| BadInput(format!("--binary: {}", path.display())))?
            }
            None => tasks::build().and_then(|()| release_binary())?,
        };
        let answer = command(&path).arg("--version").probe().unwrap_or_default();
        let version = answer.trim().strip_prefix("tte ").with_context(|| {
            BadInput(format!("{} is not a tte that runs on this machine; leave --binary out", path.display()))
        })?;
        Ok(Binary { version: version.to_owned(), path })
    }
}
