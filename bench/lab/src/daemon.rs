//! The real `tte` binary, driven as an operator drives it.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Namespace, Process, wait_for};

/// The binary, and a temporary directory for its configuration, socket and log.
#[derive(Debug)]
pub struct Installation {
    binary: PathBuf,
    directory: TempDir,
    run_options: Vec<String>,
    is_pce: bool,
    max_files: Option<u32>,
}

impl Installation {
    /// Prepares to run `binary` with `config`, as for [`Self::configure`].
    pub fn new(binary: impl AsRef<Path>, config: &str) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("tte-lab-").tempdir()?;
        // As in /run, only the socket's own mode keeps other users out.
        fs::set_permissions(&directory, Permissions::from_mode(0o755))?;
        let installation = Self {
            binary: binary.as_ref().to_owned(),
            directory,
            run_options: Vec::new(),
            is_pce: false,
            max_files: None,
        };
        installation.configure(config)?;
        Ok(installation)
    }

    #[must_use]
    pub fn run_with(self, options: &[&str]) -> Self {
        Self { run_options: options.iter().map(|&option| option.into()).collect(), ..self }
    }

    /// Starts tte with a soft and hard limit on its descriptors.
    #[must_use]
    pub fn with_max_files(self, count: u32) -> Self {
        Self { max_files: Some(count), ..self }
    }

    /// Runs `tte pce` in place of `tte run`.
    #[must_use]
    pub fn for_pce(self) -> Self {
        Self { is_pce: true, ..self }
    }

    /// Writes the configuration file: one line that sets `socket`, then `config`.
    pub fn configure(&self, config: &str) -> Result<()> {
        Ok(fs::write(self.config(), format!("socket = {:?}\n{config}", self.socket()))?)
    }

    pub fn config(&self) -> PathBuf {
        self.directory.path().join("tte.toml")
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("tte.sock")
    }

    /// `tte ARGS --config FILE` in a namespace.
    pub fn command(&self, namespace: &Namespace, args: &[&str]) -> Command {
        let mut command = namespace.command(&self.binary);
        if let Some(count) = self.max_files {
            command = namespace.command("prlimit");
            command.arg(format!("--nofile={count}")).arg(&self.binary);
        }
        command.args(args).arg("--config").arg(self.config());
        command
    }

    fn log(&self) -> PathBuf {
        self.directory.path().join("tte.log")
    }
}

/// A `tte run`, which is killed when this is dropped.
#[derive(Debug)]
pub struct Daemon {
    process: Process,
    pub installation: Installation,
}

impl Daemon {
    /// Starts the daemon, and waits until it is ready.
    pub fn start(installation: Installation, namespace: &Namespace) -> Result<Self> {
        let mut daemon = Self { process: launch(&installation, namespace)?, installation };
        daemon.wait_until_ready()?;
        Ok(daemon)
    }

    /// Starts the daemon again, among whatever the last one left behind.
    pub fn restart(&mut self, namespace: &Namespace) -> Result<()> {
        self.process = launch(&self.installation, namespace)?;
        self.wait_until_ready()
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process.signal(signal)
    }

    /// Sends a signal, and waits for the daemon to end.
    pub fn end(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.process.signal(signal)?;
        self.process.wait()
    }

    /// Runs `tte ARGS --socket PATH`.
    pub fn ask(&self, args: &[&str]) -> Result<Outcome> {
        let mut command = Command::new(&self.installation.binary);
        command.args(args).arg("--socket").arg(self.installation.socket());
        Outcome::of(command)
    }

    pub fn status(&self) -> Result<Value> {
        self.ask(&["status", "--json"])?.json()
    }

    /// The entry of `tte status --json` for one link.
    pub fn link(&self, interface: &str) -> Result<Value> {
        let links = list(&self.status()?, "links")?;
        let link = links.into_iter().find(|link| link["interface"] == interface);
        link.with_context(|| format!("the status has no link {interface}"))
    }

    /// The entries of `tte show flows --json`.
    pub fn flows(&self) -> Result<Vec<Value>> {
        list(&self.ask(&["show", "flows", "--json"])?.json()?, "flows")
    }

    /// The entries of `tte show events --json`.
    pub fn events(&self) -> Result<Vec<Value>> {
        list(&self.ask(&["show", "events", "--json"])?.json()?, "events")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.installation.log()).unwrap_or_else(|error| format!("(no log: {error})"))
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        let ended = wait_for("tte to be ready", || match self.process.exit_status()? {
            Some(status) => Ok(Some(status)),
            None if self.installation.is_pce => self.ask(&["show", "lsps"])?.success().map(|_| None),
            None => self.status().map(|_| None),
        });
        match ended.with_context(|| self.log())? {
            Some(status) => bail!("tte run ended with {status}:\n{}", self.log()),
            None => Ok(()),
        }
    }
}

fn launch(installation: &Installation, namespace: &Namespace) -> Result<Process> {
    let log = File::options().create(true).append(true).open(installation.log())?;
    let mut command = installation.command(namespace, &[if installation.is_pce { "pce" } else { "run" }]);
    command.args(&installation.run_options).stdout(log.try_clone()?).stderr(log);
    Process::spawn(command)
}

fn list(object: &Value, key: &str) -> Result<Vec<Value>> {
    object[key].as_array().cloned().with_context(|| format!("no list {key:?} in {object}"))
}

#[derive(Debug)]
pub struct Outcome {
    /// The exit status, or `None` after a signal.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Runs a command to its end, and fails if that does not come.
    pub fn of(mut command: Command) -> Result<Self> {
        let (stdout, stderr) = (tempfile::NamedTempFile::new()?, tempfile::NamedTempFile::new()?);
        command.stdout(stdout.reopen()?).stderr(stderr.reopen()?);
        let status = Process::spawn(command)?.wait();
        let (stdout, stderr) = (fs::read_to_string(stdout)?, fs::read_to_string(stderr)?);
        Ok(Self { code: status.with_context(|| stderr.clone())?.code(), stdout, stderr })
    }

    /// The standard output of a command that must have succeeded.
    pub fn success(self) -> Result<String> {
        ensure!(self.code == Some(0), "{self}");
        Ok(self.stdout)
    }

    /// The one JSON object that a successful command printed.
    pub fn json(self) -> Result<Value> {
        let text = self.success()?;
        let object: Value = serde_json::from_str(&text).with_context(|| format!("not JSON: {text}"))?;
        ensure!(object["schema"] == 1, "not of schema 1: {object}");
        Ok(object)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exit status {:?}\n{}{}", self.code, self.stdout, self.stderr)
    }
}
