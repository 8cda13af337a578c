//! `cargo xtask deploy`: puts tte on other machines, one at a time.
//!
//! All that happens to a host is one run of `host.sh` there, so that it ends well even if the connection does not.

mod ssh;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use self::ssh::Ssh;
use crate::BadInput;
use crate::package::{BinaryOption, Tree, archive};

const SCRIPT: &str = include_str!("host.sh");
const HOST_PLACEHOLDER: &str = "{host}";

#[derive(Args)]
#[command(args_override_self = true)]
pub struct Options {
    /// As ssh takes them. The user there is root, or may sudo without a password
    #[arg(required = true, value_name = "HOST", value_parser = ssh::destination)]
    hosts: Vec<String>,
    /// The configuration. In its name, {host} stands for each HOST without its user
    #[arg(long, value_name = "FILE", required_unless_present = "remove")]
    config: Option<String>,
    /// Check each host and say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Stop tte, and remove all of it but its configuration
    #[arg(long)]
    remove: bool,
    /// How long tte must stay healthy before a host counts as done
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    watch: u32,
    /// The command that reaches a host, such as "ssh -p 2222"
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    ssh: Ssh,
    #[command(flatten)]
    binary: BinaryOption,
}

pub fn run(options: &Options) -> Result<()> {
    // A missing file must stop the work before the first host, not half-way through the fleet.
    let configs: Vec<_> = options.hosts.iter().map(|host| options.config_for(host)).collect::<Result<_>>()?;
    let stage = tempfile::tempdir()?;
    fs::write(stage.path().join("host.sh"), SCRIPT)?;
    if !options.remove {
        Tree::local(&options.binary.get()?, &stage.path().join("new"))?;
    }

    let mut failed = Vec::new();
    for (index, (host, config)) in options.hosts.iter().zip(configs).enumerate() {
        let Err(error) = options.visit(host, stage.path(), config) else { continue };
        if !options.dry_run {
            let (done, untouched) = (list(&options.hosts[..index]), list(&options.hosts[index + 1..]));
            bail!("{host}: {error:#}\nDone: {done}. Not touched: {untouched}.");
        }
        eprintln!("xtask: {host}: {error:#}");
        failed.push(host.clone());
    }
    ensure!(failed.is_empty(), "it would fail on {}", list(&failed));
    Ok(())
}

impl Options {
    fn config_for(&self, host: &str) -> Result<Option<Vec<u8>>> {
        let Some(pattern) = self.config.as_ref().filter(|_| !self.remove) else { return Ok(None) };
        let name = host.rsplit('@').next().unwrap_or(host);
        let path = PathBuf::from(pattern.replace(HOST_PLACEHOLDER, name));
        fs::read(&path)
            .map(Some)
            .with_context(|| BadInput(format!("--config: cannot read {}", path.display())))
    }

    fn visit(&self, host: &str, stage: &Path, config: Option<Vec<u8>>) -> Result<()> {
        let (action, names): (_, &[_]) = match config {
            Some(config) => {
                fs::write(stage.join("tte.toml"), config)?;
                ("install", &["host.sh", "tte.toml", "new"])
            }
            None => ("remove", &["host.sh"]),
        };
        let payload = stage.join("payload.tar");
        archive(stage, names, &payload)?;
        let words = [action, &self.dry_run.to_string(), env::consts::ARCH, &self.watch.to_string()];
        self.ssh.run(host, &fs::read(payload)?, &words)
    }
}

fn list(hosts: &[String]) -> String {
    if hosts.is_empty() { "none".to_owned() } else { hosts.join(", ") }
}
