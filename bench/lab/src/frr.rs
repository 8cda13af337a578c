//! FRR's zebra and its isisd, ospfd or bgpd in a namespace.

use std::fmt::{self, Write};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Namespace, Outcome, Process, wait_for};

const DAEMONS: &str = "/usr/lib/frr";

/// A daemon that changes its user loses its parent-death signal, so it runs under a shell that is the first
/// process of a PID namespace, and ends with that. The mounts keep its state off the machine.
const SUPERVISOR: &str =
    "for d in /var/tmp/frr /run/frr; do mkdir -p $d; mount -t tmpfs tmpfs $d; done; \"$@\"; exit";

/// zebra and a protocol's daemon, which are killed when this is dropped.
#[derive(Debug)]
pub struct Frr {
    protocol: Option<Process>,
    _zebra: Process,
    directory: TempDir,
}

impl Frr {
    /// Starts zebra and isisd, and gives them `config`.
    pub fn start(namespace: &Namespace, config: &IsisConfig) -> Result<Self> {
        let mut frr = Self::start_zebra(namespace, &config.hostname)?;
        frr.start_isisd(namespace, config)?;
        Ok(frr)
    }

    /// Starts zebra and ospfd, and gives them lines of configuration.
    pub fn start_ospf(namespace: &Namespace, hostname: &str, config: &str) -> Result<Self> {
        Self::start_with("ospfd", namespace, hostname, config)
    }

    /// The same with bgpd.
    pub fn start_bgp(namespace: &Namespace, hostname: &str, config: &str) -> Result<Self> {
        Self::start_with("bgpd", namespace, hostname, config)
    }

    fn start_with(daemon: &str, namespace: &Namespace, hostname: &str, config: &str) -> Result<Self> {
        let mut frr = Self::start_zebra(namespace, hostname)?;
        frr.protocol = Some(launch(daemon, namespace, frr.directory.path())?);
        frr.configure(config).map(|()| frr)
    }

    fn start_zebra(namespace: &Namespace, hostname: &str) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("tte-frr-").tempdir()?;
        // The daemons make their sockets as the user frr.
        fs::set_permissions(&directory, Permissions::from_mode(0o1777))?;
        // vtysh does not pass a host name on to the daemons.
        fs::write(directory.path().join("frr.conf"), format!("hostname {hostname}\n"))?;
        let zebra = launch("zebra", namespace, directory.path())?;
        Ok(Self { protocol: None, _zebra: zebra, directory })
    }

    /// Kills isisd, which says no goodbye.
    pub fn kill_isisd(&mut self) -> Result<()> {
        self.protocol = None;
        wait_for("isisd to end", || {
            ensure!(
                UnixStream::connect(self.directory.path().join("isisd.vty")).is_err(),
                "it still listens"
            );
            Ok(())
        })
    }

    /// Runs `work` while zebra is stopped, which then finds the kernel's news waiting for it.
    pub fn while_zebra_is_stopped<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // Its own file has the id that it has in its PID namespace.
        let vty = UnixStream::connect(self.directory.path().join("zebra.vty"))?;
        let zebra = Pid::from_raw(getsockopt(&vty, sockopt::PeerCredentials)?.pid());
        ensure!(zebra.as_raw() > 0, "zebra has no process id here");
        kill(zebra, Signal::SIGSTOP)?;
        let result = work();
        kill(zebra, Signal::SIGCONT)?;
        result
    }

    /// Starts isisd again, with an empty database.
    pub fn start_isisd(&mut self, namespace: &Namespace, config: &IsisConfig) -> Result<()> {
        self.protocol = Some(launch("isisd", namespace, self.directory.path())?);
        self.configure(&config.to_string())
    }

    /// Starts pathd as a PCC with `config`, until the result is dropped.
    pub fn start_pathd(&self, namespace: &Namespace, config: &str) -> Result<Process> {
        let file = self.directory.path().join("pathd.conf");
        fs::write(&file, config)?;
        // FRR 8.4 drops the argument of the long option.
        launch_with("pathd", namespace, &file, &["-M", "pathd_pcep"])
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
        let mut vtysh = Command::new("vtysh");
        vtysh.arg("--vty_socket").arg(self.directory.path()).args([option, value]);
        vtysh.env("VTYSH_HISTFILE", "/dev/null");
        Outcome::of(vtysh)?.success()
    }
}

fn launch(daemon: &str, namespace: &Namespace, directory: &Path) -> Result<Process> {
    launch_with(daemon, namespace, &directory.join("frr.conf"), &[])
}

fn launch_with(daemon: &str, namespace: &Namespace, config: &Path, options: &[&str]) -> Result<Process> {
    let directory = config.parent().context("the configuration is in no directory")?;
    let program = Path::new(DAEMONS).join(daemon);
    ensure!(program.exists(), "{} is missing: install frr, as `cargo xtask test` does", program.display());
    let log_path = directory.join("frr.log");
    let log = File::options().create(true).append(true).open(&log_path)?;
    let mut command = namespace.command("unshare");
    command.args(["--pid", "--fork", "--kill-child", "sh", "-ec", SUPERVISOR, "sh"]).arg(program);
    command.args(["--vty_port", "0", "--log", "stdout", "--log-level", "info"]);
    command.arg("--config_file").arg(config).args(options);
    command.arg("--pid_file").arg(directory.join(format!("{daemon}.pid")));
    command.arg("--socket").arg(directory.join("zserv.api")).arg("--vty_socket").arg(directory);
    command.stdout(log.try_clone()?).stderr(log);
    let process = Process::spawn(command)?;
    wait_for(daemon, || Ok(UnixStream::connect(directory.join(format!("{daemon}.vty")))?))
        .with_context(|| fs::read_to_string(log_path).unwrap_or_default())?;
    Ok(process)
}

/// The configuration of an IS-IS router of level 2 that converges within seconds.
#[derive(Clone, Debug)]
pub struct IsisConfig {
    number: u16,
    hostname: String,
    router: String,
    interfaces: String,
}

impl IsisConfig {
    /// The name of the routing process, as in `router isis lab`.
    pub const PROCESS: &str = "lab";

    /// A router whose system ID ends in `number`, and which advertises the addresses of `lo`.
    pub fn new(number: u16, hostname: &str) -> Self {
        let config =
            Self { number, hostname: hostname.into(), router: String::new(), interfaces: String::new() };
        config.interface("lo", "isis passive")
    }

    /// Its system ID, such as `0000.0000.0001`.
    pub fn system_id(&self) -> String {
        format!("0000.0000.{:04}", self.number)
    }

    /// Runs IS-IS point-to-point on an interface.
    pub fn link(self, interface: &str, metric: u32) -> Self {
        self.interface(interface, &format!("isis network point-to-point\nisis metric {metric}"))
    }

    /// Runs IS-IS on an interface, with further lines. It may be named more than once.
    pub fn interface(mut self, interface: &str, lines: &str) -> Self {
        let process = Self::PROCESS;
        let _ = writeln!(
            self.interfaces,
            "interface {interface}\nip router isis {process}\nipv6 router isis {process}\n\
             isis hello-interval 1\nisis csnp-interval 2\nisis psnp-interval 1\n{lines}\nexit"
        );
        self
    }

    /// Adds lines under `router isis`.
    pub fn router(mut self, lines: &str) -> Self {
        let _ = writeln!(self.router, "{lines}");
        self
    }
}

impl fmt::Display for IsisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { router, interfaces, .. } = self;
        writeln!(f, "router isis {}", Self::PROCESS)?;
        writeln!(f, "is-type level-2-only\nlsp-gen-interval 1\nspf-interval 1")?;
        write!(f, "net 49.0001.{}.00\n{router}exit\n{interfaces}", self.system_id())
    }
}
