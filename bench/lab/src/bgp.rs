//! GoBGP, BIRD and ExaBGP in a namespace.

use std::fs::{self, File};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::{Namespace, Outcome, Process, wait_for};

/// Where GoBGP takes commands, on the namespace's own loopback.
const API_PORT: &str = "50051";

#[derive(Clone, Copy, Debug)]
pub struct Peering {
    /// That of the speaker which the lab starts, and its identifier if it is IPv4.
    pub address: IpAddr,
    /// That speaker's AS.
    pub asn: u32,
    /// That of its neighbour.
    pub neighbor: IpAddr,
    pub neighbor_asn: u32,
}

/// A speaker with its files, which is killed when this is dropped.
#[derive(Debug)]
struct Speaker {
    _process: Process,
    directory: TempDir,
}

impl Speaker {
    /// Runs `command` with the path of `config` as its last argument.
    fn start(mut command: Command, config: &str) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("tte-bgp-").tempdir()?;
        let (path, log) = (Self::config_path(&directory), File::create(Self::log_path(&directory))?);
        fs::write(&path, config)?;
        command.arg(path).current_dir(&directory).stdout(log.try_clone()?).stderr(log);
        let process = Process::spawn(command)
            .context("install gobgpd, bird2 and exabgp, as `cargo xtask test` does")?;
        Ok(Self { _process: process, directory })
    }

    fn config_path(directory: &TempDir) -> PathBuf {
        directory.path().join("config")
    }

    fn log_path(directory: &TempDir) -> PathBuf {
        directory.path().join("log")
    }

    fn log(&self) -> String {
        fs::read_to_string(Self::log_path(&self.directory)).unwrap_or_default()
    }
}

/// gobgpd, which waits at port 179 for its neighbour.
#[derive(Debug)]
pub struct GoBgp<'a> {
    namespace: &'a Namespace,
    speaker: Speaker,
}

impl<'a> GoBgp<'a> {
    /// Starts it with `families` such as `ipv4-flowspec`, and further `lines` of `[neighbors.config]`.
    pub fn start(namespace: &'a Namespace, peering: Peering, families: &[&str], lines: &str) -> Result<Self> {
        let Peering { address, asn, neighbor, neighbor_asn } = peering;
        let family = |name: &&str| format!("[[neighbors.afi-safis]]\nconfig.afi-safi-name = '{name}'\n");
        let config = format!(
            "[global.config]\nas = {asn}\nrouter-id = '{address}'\nlocal-address-list = ['{address}']\n\
             [[neighbors]]\n[neighbors.config]\nneighbor-address = '{neighbor}'\npeer-as = {neighbor_asn}\n{lines}\n\
             [neighbors.transport.config]\npassive-mode = true\n{}",
            families.iter().map(family).collect::<String>()
        );
        Self::with_config(namespace, &config, neighbor)
    }

    /// Starts it, and waits until it knows `neighbor`.
    pub fn with_config(namespace: &'a Namespace, config: &str, neighbor: IpAddr) -> Result<Self> {
        let mut command = namespace.command("gobgpd");
        command.args([
            "--pprof-disable",
            "--log-plain",
            "--api-hosts",
            &format!("127.0.0.1:{API_PORT}"),
            "-f",
        ]);
        let gobgp = Self { namespace, speaker: Speaker::start(command, config)? };
        wait_for("gobgpd", || gobgp.run(&format!("neighbor {neighbor}"))).with_context(|| gobgp.log())?;
        Ok(gobgp)
    }

    pub fn run(&self, words: &str) -> Result<String> {
        let mut command = self.namespace.command("gobgp");
        command.args(["--host", "127.0.0.1", "--port", API_PORT]).args(words.split_whitespace());
        Outcome::of(command)?.success()
    }

    pub fn log(&self) -> String {
        self.speaker.log()
    }
}

#[derive(Debug)]
pub struct Bird(Speaker);

impl Bird {
    pub fn start(namespace: &Namespace, config: &str) -> Result<Self> {
        let mut command = namespace.command("bird");
        command.args(["-f", "-s", "bird.ctl", "-c"]);
        let bird = Self(Speaker::start(command, config)?);
        wait_for("BIRD", || bird.run("show status")).with_context(|| bird.0.log())?;
        Ok(bird)
    }

    /// Holds its control socket.
    pub fn directory(&self) -> &Path {
        self.0.directory.path()
    }

    pub fn run(&self, words: &str) -> Result<String> {
        let mut command = Command::new("birdc");
        command.arg("-s").arg(self.directory().join("bird.ctl")).arg(words);
        Outcome::of(command)?.success()
    }

    /// Changes what differs, and keeps the other sessions.
    pub fn configure(&self, config: &str) -> Result<()> {
        fs::write(Speaker::config_path(&self.0.directory), config)?;
        let answer = self.run("configure")?;
        ensure!(answer.contains("Reconfigur"), "{answer}");
        Ok(())
    }
}

/// ExaBGP, which connects to port 179 of its neighbour.
#[derive(Debug)]
pub struct ExaBgp(Speaker);

impl ExaBgp {
    /// Starts it with rules for IPv4 and IPv6, each the statements of its `match` and of its `then`.
    pub fn start(namespace: &Namespace, peering: Peering, rules: &[(&str, &str)]) -> Result<Self> {
        let Peering { address, asn, neighbor, neighbor_asn } = peering;
        let route = |(filter, actions): &(&str, &str)| {
            format!("route {{\nmatch {{\n{filter}\n}}\nthen {{\n{actions}\n}}\n}}\n")
        };
        let config = format!(
            "neighbor {neighbor} {{\nrouter-id {address};\nlocal-address {address};\nlocal-as {asn};\n\
             peer-as {neighbor_asn};\nfamily {{\nipv4 flow;\nipv6 flow;\n}}\nflow {{\n{}}}\n}}\n",
            rules.iter().map(route).collect::<String>().replace("; ", ";\n")
        );
        let mut command = namespace.command("exabgp");
        // A process that changes its user loses its parent-death signal.
        command.envs([
            ("exabgp_daemon_user", "root"),
            ("exabgp_daemon_drop", "false"),
            ("exabgp_api_cli", "false"),
        ]);
        Speaker::start(command, &config).map(Self)
    }

    pub fn log(&self) -> String {
        self.0.log()
    }
}
