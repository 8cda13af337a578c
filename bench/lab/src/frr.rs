//! FRR's zebra and its routing daemons in a namespace.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::{IsisConfig, Namespace, Outcome, Process, wait_for};

/// A daemon that changes its user loses its parent-death signal, so it runs under a shell that is the first
/// process of a PID namespace, and ends with that. The mounts keep its state off the machine, and let the daemons of one
/// router find each other in `/run/frr`.
const SUPERVISOR: &str = "for d in /var/tmp/frr /var/lib/frr; do mkdir -p $d; mount -t tmpfs tmpfs $d; done; \
                          mkdir -p /run/frr; mount --bind \"$0\" /run/frr; \"$@\"; exit";

/// Which FRR to run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum FrrRelease {
    #[default]
    Installed,
    /// FRR 10, which xtask has unpacked into this directory with the libraries that it needs.
    Unpacked(PathBuf),
}

impl FrrRelease {
    /// The words that start the program at `path`.
    fn program(&self, path: &str) -> Result<Vec<PathBuf>> {
        let Self::Unpacked(root) = self else {
            let program = Path::new("/").join(path);
            ensure!(
                program.exists(),
                "{} is missing: install frr, as `cargo xtask test` does",
                program.display()
            );
            return Ok(vec![program]);
        };
        let libraries = root.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
        let mut files = fs::read_dir(&libraries)?.flatten();
        let loader =
            files.find(|it| it.file_name().to_string_lossy().starts_with("ld-linux")).context("no loader")?;
        let search = format!("{0}:{0}/frr", libraries.display());
        Ok(vec![loader.path(), "--library-path".into(), search.into(), root.join(path)])
    }
}

/// zebra and other daemons, which are killed when this is dropped.
#[derive(Debug)]
pub struct Frr {
    release: FrrRelease,
    daemons: Vec<(&'static str, Process)>,
    directory: TempDir,
}

impl Frr {
    /// Starts zebra and isisd, and gives them `config`.
    pub fn start(namespace: &Namespace, config: &IsisConfig) -> Result<Self> {
        Self::start_with(FrrRelease::Installed, &["isisd"], namespace, &config.hostname, &config.to_string())
    }

    /// Starts zebra and bgpd, and gives them lines of configuration.
    pub fn start_bgp(namespace: &Namespace, hostname: &str, config: &str) -> Result<Self> {
        Self::start_with(FrrRelease::Installed, &["bgpd"], namespace, hostname, config)
    }

    /// The same with any `daemons` of any release.
    pub fn start_with(
        release: FrrRelease,
        daemons: &[&'static str],
        namespace: &Namespace,
        hostname: &str,
        config: &str,
    ) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("tte-frr-").tempdir()?;
        // The daemons make their sockets as the user frr.
        fs::set_permissions(&directory, Permissions::from_mode(0o1777))?;
        // vtysh does not pass a host name on to the daemons.
        fs::write(
            directory.path().join("frr.conf"),
            format!(
                "hostname {hostname}
"
            ),
        )?;
        // Since FRR 10, zebra is configured through mgmtd.
        let has_mgmtd = release.program("usr/lib/frr/mgmtd").is_ok();
        let mut frr = Self { release, daemons: Vec::new(), directory };
        for daemon in has_mgmtd.then_some("mgmtd").into_iter().chain(["zebra"]).chain(daemons.iter().copied())
        {
            frr.start_daemon(daemon, namespace)?;
        }
        frr.configure(config).map(|()| frr)
    }

    /// Starts a daemon with no configuration.
    pub fn start_daemon(&mut self, daemon: &'static str, namespace: &Namespace) -> Result<()> {
        self.daemons
            .push((daemon, self.launch(daemon, namespace, &self.directory.path().join("frr.conf"), &[])?));
        Ok(())
    }

    /// Kills a daemon, which says no goodbye.
    pub fn kill(&mut self, daemon: &str) -> Result<()> {
        self.daemons.retain(|(name, _)| *name != daemon);
        wait_for("the daemon to end", || {
            ensure!(self.process_id(daemon).is_err(), "it still listens");
            Ok(())
        })
    }

    /// A daemon's own file has the id that it has in its PID namespace.
    pub fn process_id(&self, daemon: &str) -> Result<u32> {
        let vty = UnixStream::connect(self.directory.path().join(format!("{daemon}.vty")))?;
        let id = getsockopt(&vty, sockopt::PeerCredentials)?.pid();
        ensure!(id > 0, "{daemon} has no process id here");
        Ok(id.cast_unsigned())
    }

    /// Runs `work` while zebra is stopped, which then finds the kernel's news waiting for it.
    pub fn while_zebra_is_stopped<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let zebra = Pid::from_raw(self.process_id("zebra")?.cast_signed());
        kill(zebra, Signal::SIGSTOP)?;
        let result = work();
        kill(zebra, Signal::SIGCONT)?;
        result
    }

    /// Starts pathd as a PCC with `config`, until the result is dropped.
    pub fn start_pathd(&self, namespace: &Namespace, config: &str) -> Result<Process> {
        let file = self.directory.path().join("pathd.conf");
        fs::write(&file, config)?;
        // FRR 8.4 drops the argument of the long option.
        self.launch("pathd", namespace, &file, &["-M", "pathd_pcep"])
    }

    pub fn configure(&self, lines: &str) -> Result<()> {
        let path = self.directory.path().join("change.conf");
        fs::write(&path, format!("{lines}\n"))?;
        self.vtysh("--inputfile", &path.to_string_lossy()).map(drop)
    }

    pub fn show(&self, what: &str) -> Result<String> {
        self.vtysh("--command", &format!("show {what}"))
    }

    pub fn show_json(&self, what: &str) -> Result<Value> {
        let text = self.show(&format!("{what} json"))?;
        serde_json::from_str(&text).with_context(|| format!("not JSON: {text}"))
    }

    pub fn vty_directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("frr.log")).unwrap_or_default()
    }

    fn vtysh(&self, option: &str, value: &str) -> Result<String> {
        let program = self.release.program("usr/bin/vtysh")?;
        let mut vtysh = Command::new(&program[0]);
        vtysh.args(&program[1..]);
        vtysh.arg("--vty_socket").arg(self.directory.path()).args([option, value]);
        vtysh.env("VTYSH_HISTFILE", "/dev/null");
        Outcome::of(vtysh)?.success()
    }

    fn launch(
        &self,
        daemon: &str,
        namespace: &Namespace,
        config: &Path,
        options: &[&str],
    ) -> Result<Process> {
        let (directory, program) =
            (self.directory.path(), self.release.program(&format!("usr/lib/frr/{daemon}"))?);
        let log_path = directory.join("frr.log");
        let log = File::options().create(true).append(true).open(&log_path)?;
        let mut command = namespace.command("unshare");
        command
            .args(["--pid", "--fork", "--kill-child", "sh", "-ec", SUPERVISOR])
            .arg(directory)
            .args(program);
        command.args(["--vty_port", "0", "--log", "stdout", "--log-level", "info"]);
        if daemon != "mgmtd" {
            command.arg("--config_file").arg(config).args(options);
        }
        command.arg("--pid_file").arg(directory.join(format!("{daemon}.pid")));
        command.arg("--socket").arg(directory.join("zserv.api")).arg("--vty_socket").arg(directory);
        command.stdout(log.try_clone()?).stderr(log);
        let process = Process::spawn(command)?;
        wait_for(daemon, || Ok(UnixStream::connect(directory.join(format!("{daemon}.vty")))?))
            .with_context(|| fs::read_to_string(log_path).unwrap_or_default())?;
        Ok(process)
    }
}
