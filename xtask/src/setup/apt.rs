//! Debian packages.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::ebpf;
use crate::shell::{Run, command, needs_sudo};

pub struct Package {
    pub name: String,
    pub purpose: &'static str,
    /// The service that installing it starts and enables, which nobody asked for.
    pub service: Option<&'static str>,
}

impl Package {
    pub fn new(name: &str, purpose: &'static str) -> Self {
        Self { name: name.to_owned(), purpose, service: None }
    }
}

/// Installs packages, unless that would remove others.
pub fn install(packages: &[Package]) -> Result<()> {
    let sudo = needs_sudo("install packages")?;
    update(sudo);
    let names: Vec<_> = packages.iter().map(|package| package.name.as_str()).collect();
    if let Err(error) = rehearse(&names) {
        let hint = if names.iter().any(|name| ebpf::is_toolchain(name)) { ebpf::WITHOUT_DEBIAN } else { "" };
        bail!("nothing was installed: {error:#}\n{hint}");
    }
    let installed =
        apt_get(sudo).args(["install", "--yes", "--no-install-recommends", "--no-remove"]).args(names).run();
    // An installation that fails half-way may have started them too.
    let mut services = packages.iter().filter_map(|package| package.service);
    let stopped = services.try_for_each(|service| switch_off(service, sudo));
    installed.and(stopped)
}

/// These two commands work with systemd, with other init systems, and in a container that has none.
fn switch_off(service: &str, sudo: bool) -> Result<()> {
    as_root(sudo).args(["invoke-rc.d", service, "stop"]).run()?;
    as_root(sudo).args(["update-rc.d", service, "disable"]).run()
}

fn as_root(sudo: bool) -> Command {
    command(if sudo { "sudo" } else { "env" })
}

pub fn update_package_lists() -> Result<()> {
    needs_sudo("update the lists of packages").map(update)
}

fn update(sudo: bool) {
    // One unreachable source fails the update, although the others may have all that is wanted.
    if let Err(error) = apt_get(sudo).arg("update").run() {
        eprintln!("xtask: {error}; going on with the package lists at hand");
    }
}

/// Downloads packages into `directory`, in place of what it held, and returns their files.
pub fn download(names: &[String], directory: &Path) -> Result<Vec<PathBuf>> {
    let _ = fs::remove_dir_all(directory);
    fs::create_dir_all(directory)?;
    // apt's own user may not be able to write there.
    let options = ["--option=APT::Sandbox::User=root", "--option=Acquire::Retries=3"];
    apt_get(false).args(options).arg("download").args(names).current_dir(directory).run()?;
    fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect()
}

/// The packages that installing `names` would add.
pub fn missing_for(names: &[&str]) -> Result<Vec<String>> {
    Ok(packages_after(&["Inst "], &simulate(names)?).into_iter().map(str::to_owned).collect())
}

fn rehearse(names: &[&str]) -> Result<()> {
    let removed = removals(&simulate(names)?).join(", ");
    ensure!(
        removed.is_empty(),
        "these packages conflict with {removed}, which apt would remove. If you can do without, remove \
         them yourself and try again."
    );
    Ok(())
}

fn simulate(names: &[&str]) -> Result<String> {
    let mut simulation = apt_get(false);
    simulation.args(["install", "--simulate", "--no-install-recommends"]).args(names);
    let output = simulation.output().context("cannot start apt-get")?;
    let transcript = String::from_utf8_lossy(&output.stdout);
    ensure!(
        output.status.success(),
        "apt cannot provide these packages. Debian 12 and 13 need their updates and security sources \
         enabled.\n{transcript}{}",
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(transcript.into_owned())
}

/// The packages that a simulated run removes.
fn removals(transcript: &str) -> Vec<&str> {
    packages_after(&["Remv ", "Purg "], transcript)
}

pub(super) fn packages_after<'a>(verbs: &[&str], transcript: &'a str) -> Vec<&'a str> {
    let lines = transcript.lines().filter_map(|line| verbs.iter().find_map(|verb| line.strip_prefix(verb)));
    lines.filter_map(|line| line.split_whitespace().next()).collect()
}

fn apt_get(sudo: bool) -> Command {
    const UNATTENDED: &str = "DEBIAN_FRONTEND=noninteractive";
    let mut apt_get = as_root(sudo);
    // On a fresh machine, automatic upgrades often hold the lock.
    apt_get.args([UNATTENDED, "apt-get", "--quiet", "--option=DPkg::Lock::Timeout=300"]);
    apt_get
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_is_named_by_the_packages_that_would_go() {
        let transcript = "The following packages will be REMOVED:\n  cargo rustc\n\
                          Remv cargo [0.66.0+ds1-1]\nRemv rustc [1.63.0+dfsg1-2]\n\
                          Inst rustc-web (1.96.0+dfsg1-1~deb12u2 Debian:12 [amd64])\n";
        assert_eq!(removals(transcript), ["cargo", "rustc"]);
        assert!(removals("Inst ethtool (1:6.1-1 Debian:12 [amd64])\n").is_empty());
    }
}
