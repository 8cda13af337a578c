//! Calls to cargo.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{command, needs_sudo};

/// What tests read from their environment, which sudo would clear.
pub const TEST_VARIABLES: &str = "CI,CARGO_MANIFEST_DIR,RUST_BACKTRACE,RUST_TEST_THREADS,PROPTEST_CASES";

/// `cargo SUBCOMMAND`, by the cargo that started xtask and in the caller's directory.
pub fn cargo(subcommand: &str) -> Command {
    let mut cargo = command(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.arg(subcommand);
    cargo
}

/// Like [`cargo`], but what it has compiled runs as root. The compiler does not.
pub fn cargo_as_root(subcommand: &str, purpose: &str) -> Result<Command> {
    let mut cargo = cargo(subcommand);
    if needs_sudo(purpose)? {
        cargo.arg(format!("--config=target.'cfg(unix)'.runner=['sudo','--preserve-env={TEST_VARIABLES}']"));
    }
    Ok(cargo)
}

pub fn checkout() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// Where a release build leaves `tte`.
pub fn release_binary() -> Result<PathBuf> {
    Ok(target_directory()?.join("release/tte"))
}

/// The directory above xtask's own profile, wherever that is.
pub fn target_directory() -> Result<PathBuf> {
    let xtask = env::current_exe()?;
    let target = xtask.parent().and_then(Path::parent).context("xtask is not in a target directory")?;
    Ok(target.to_owned())
}
