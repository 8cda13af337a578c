//! Finding and running programs.

use std::env;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// `PATH`, then the places where `cargo install` and apt put tools but which a user's `PATH` may lack.
pub fn search_path() -> Vec<PathBuf> {
    let mut path: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let cargo_home =
        env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    path.extend(cargo_home.map(|home| home.join("bin")));
    path.extend(["/usr/sbin", "/sbin"].map(PathBuf::from));
    path
}

pub fn is_installed(program: &str) -> bool {
    search_path().iter().any(|directory| directory.join(program).is_file())
}

/// A command that is found in, and passes on, the [`search_path`].
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    if let Ok(path) = env::join_paths(search_path()) {
        command.env("PATH", path);
    }
    command
}

/// Whether becoming root takes sudo. If so, says what for.
pub fn needs_sudo(purpose: &str) -> Result<bool> {
    if Path::new("/proc/self").metadata().context("tte needs Linux, with /proc mounted")?.uid() == 0 {
        return Ok(false);
    }
    ensure!(is_installed("sudo"), "it takes root to {purpose}: install sudo, or run this as root");
    eprintln!("xtask: using sudo to {purpose}");
    Ok(true)
}

pub trait Run {
    /// Shows the command and its output, and fails if it does.
    fn run(&mut self) -> Result<()>;

    /// Its standard output, if it exists and succeeds. Shows nothing.
    fn probe(&mut self) -> Option<String>;

    /// Its standard output. Shows nothing, and fails with what it has complained of.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let line = line(self);
        eprintln!("xtask: {line}");
        let status = self.status().with_context(|| format!("cannot start `{line}`"))?;
        ensure!(status.success(), "`{line}` failed ({status})");
        Ok(())
    }

    fn probe(&mut self) -> Option<String> {
        self.read().ok()
    }

    fn read(&mut self) -> Result<String> {
        let line = line(self);
        let output = self.stdin(Stdio::null()).output().with_context(|| format!("cannot start `{line}`"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{line}` failed ({}): {}", output.status, complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

fn line(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_name().unwrap_or_default();
    let words: Vec<_> = [program].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy).collect();
    words.join(" ")
}
