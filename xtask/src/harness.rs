//! Compiled tests, which can be listed and started without cargo.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::cargo::{TEST_VARIABLES, cargo};
use crate::shell::{Run, command, needs_sudo};

pub struct Harness {
    pub name: String,
    pub path: PathBuf,
    directory: PathBuf,
}

impl Harness {
    /// Compiles the `targets`, such as `--test=lab`.
    pub fn build(targets: impl IntoIterator<Item = String>) -> Result<Vec<Self>> {
        let mut cargo = cargo("test");
        // With the whole workspace, dependencies have the features that the other tests compiled them with.
        cargo.args(["--workspace", "--no-run", "--message-format=json-render-diagnostics"]).args(targets);
        let output = cargo.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "the tests did not compile");
        let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
        Ok(messages.filter_map(|message| Self::announced_by(&message.ok()?)).collect())
    }

    fn announced_by(message: &Value) -> Option<Self> {
        (message["profile"]["test"] == true).then_some(Self {
            name: message["target"]["name"].as_str()?.into(),
            path: message["executable"].as_str()?.into(),
            directory: PathBuf::from(message["manifest_path"].as_str()?).parent()?.into(),
        })
    }

    /// The names of the tests that `filters` select.
    pub fn list(&self, filters: &[OsString]) -> Result<Vec<String>> {
        let listing = command(&self.path).arg("--list").args(filters).read();
        let listing = listing.with_context(|| format!("cannot list the tests of {}", self.name))?;
        Ok(listing.lines().filter_map(|line| line.strip_suffix(": test")).map(str::to_owned).collect())
    }

    /// Whether its package has tests that load eBPF programs or make network namespaces.
    pub fn needs_root(&self) -> bool {
        ["tte-user", "bench", "bench/lab"].iter().any(|package| self.directory.ends_with(package))
    }

    /// Starts it as cargo would, and as root if it needs that for `purpose`.
    pub fn command(&self, purpose: &str) -> Result<Command> {
        let mut test = command(&self.path);
        if self.needs_root() && needs_sudo(purpose)? {
            test = command("sudo");
            test.arg(format!("--preserve-env={TEST_VARIABLES}")).arg(&self.path);
        }
        test.current_dir(&self.directory).env("CARGO_MANIFEST_DIR", &self.directory);
        Ok(test)
    }
}
