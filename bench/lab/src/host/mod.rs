//! A machine to install on: systemd as process 1, with a root of its own in memory.

mod sshd;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

pub use self::sshd::Sshd;
use crate::{Namespace, Outcome, Process, wait_for};

const BOOT: &str = include_str!("boot.sh");
const ENTER: &str = r#"echo $$ > "$0/cgroup.procs" && exec "$@""#;

/// It sees this machine's `/usr`, `/etc` and `/var`, and no home directory or checkout. Nothing that it writes or
/// starts outlasts it.
#[derive(Debug)]
pub struct Host {
    init: Pid,
    // These are dropped in this order.
    _unshare: Process,
    _cgroup: Cgroup,
    _directory: TempDir,
}

impl Host {
    /// Boots on the interfaces of `namespace`. `packages` has the unpacked programs that this machine lacks.
    pub fn boot(namespace: &Namespace, packages: &Path) -> Result<Self> {
        ensure!(packages.exists(), "{} is missing: run `cargo xtask setup`", packages.display());
        let (cgroup, directory) = (Cgroup::new()?, tempfile::tempdir()?);
        let (root, log) = (directory.path().join("root"), directory.path().join("log"));
        fs::create_dir(&root)?;
        let mut boot = Command::new("setpriv");
        boot.args(["--pdeathsig=KILL", "sh", "-c", ENTER]).arg(&cgroup.0);
        boot.arg("nsenter").arg(format!("--net={}", namespace.path().display()));
        boot.args(["unshare", "--pid", "--mount", "--cgroup", "--uts", "--ipc", "--kill-child"]);
        boot.args(["sh", "-c", BOOT, "boot.sh"]).arg(root).arg(packages);
        boot.stdin(Stdio::null()).stdout(Stdio::null()).stderr(fs::File::create(&log)?);
        let unshare = Process::spawn(boot)?;

        let booted = wait_for("systemd to start", || {
            let init = child_of(unshare.id())?;
            // Until then, its root is still this machine's.
            ensure!(fs::read_to_string(format!("/proc/{init}/comm"))? == "systemd\n", "it is yet to run");
            Ok(init)
        });
        let init = booted.with_context(|| fs::read_to_string(&log).unwrap_or_default())?;
        let host = Self { init, _unshare: unshare, _cgroup: cgroup, _directory: directory };
        wait_for("the host to boot", || host.sh("systemctl is-active multi-user.target"))?;
        Ok(host)
    }

    /// Runs a shell script as root, up to its first failing line.
    pub fn run(&self, script: &str) -> Result<Outcome> {
        let mut shell = Command::new("nsenter");
        shell.args(["--mount", "--net", "--pid", "--uts", "--ipc", "--target", &self.init.to_string()]);
        shell.args(["sh", "-ec", script]).stdin(Stdio::null()).env_clear();
        shell.env("PATH", "/usr/local/bin:/usr/sbin:/usr/bin");
        Outcome::of(shell)
    }

    /// The standard output of a script that must succeed.
    pub fn sh(&self, script: &str) -> Result<String> {
        self.run(script)?.success().with_context(|| format!("`{script}` failed on the host"))
    }

    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        // From outside, an absolute link on the way to `path` would lead into this machine's own files.
        fs::write(format!("/proc/{}/root/.upload", self.init), contents)?;
        self.sh(&format!("install -D -m 644 /.upload '{path}'; rm /.upload")).map(drop)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if let Ok(journal) = self.sh("journalctl --no-pager --lines=200") {
            println!("the host's journal:\n{journal}");
        }
        let _ = kill(self.init, Signal::SIGKILL);
    }
}

fn child_of(parent: u32) -> Result<Pid> {
    let is_child = |pid: &i32| {
        let status = fs::read_to_string(format!("/proc/{pid}/status"));
        status.is_ok_and(|status| status.contains(&format!("\nPPid:\t{parent}\n")))
    };
    let mut pids = fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.find(is_child).map(Pid::from_raw).context("it has not started, or has ended")
}

/// A new control group below this process's own, which is all that the host's systemd sees of them.
#[derive(Debug)]
struct Cgroup(PathBuf);

impl Cgroup {
    fn new() -> Result<Self> {
        let (mounts, own) = (fs::read_to_string("/proc/mounts")?, fs::read_to_string("/proc/self/cgroup")?);
        let mount =
            mounts.lines().find(|line| line.contains(" cgroup2 ")).and_then(|it| it.split(' ').nth(1));
        let own = own.lines().find_map(|line| line.strip_prefix("0::"));
        let (mount, own) = mount.zip(own).context("systemd needs cgroup2, which is not mounted")?;
        Ok(Self(tempfile::Builder::new().prefix("tte-lab-").tempdir_in(format!("{mount}{own}"))?.keep()))
    }

    fn remove(path: &Path) -> Result<()> {
        for entry in fs::read_dir(path)?.flatten().filter(|entry| entry.path().is_dir()) {
            Self::remove(&entry.path())?;
        }
        Ok(fs::remove_dir(path)?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = wait_for("the host's processes to end", || Self::remove(&self.0));
    }
}
