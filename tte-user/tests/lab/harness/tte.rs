//! The daemon under test.

use std::ops::{Deref, DerefMut};
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;
use tte_lab::{Daemon, Installation, Link, Outcome, wait_for};

use super::{Config, Lab};

pub const BINARY: &str = env!("CARGO_BIN_EXE_tte");

/// A [`Daemon`] whose log and status become part of the output of a test that fails.
pub struct Tte(Daemon);

impl Tte {
    pub fn start(lab: &Lab, config: &Config) -> Result<Self> {
        Daemon::start(Installation::new(BINARY, &config.to_string())?, &lab.router).map(Self)
    }

    /// Gives `options` to `tte run`.
    pub fn start_with(lab: &Lab, config: &Config, options: &[&str]) -> Result<Self> {
        let installation = Installation::new(BINARY, &config.to_string())?.run_with(options);
        Daemon::start(installation, &lab.router).map(Self)
    }

    /// Waits for a status of which a condition holds.
    pub fn until(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for(what, || {
            let status = self.status()?;
            ensure!(holds(&status), "it is not so in the status");
            Ok(status)
        })
    }

    /// Waits for a link's status of which a condition holds.
    pub fn until_link(&self, link: Link, what: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for(what, || {
            let status = self.link(link.name)?;
            ensure!(holds(&status), "{status}");
            Ok(status)
        })
    }

    /// Waits until the first backup is usable, or is not, and returns its status.
    pub fn until_backup(&self, usable: bool) -> Result<Value> {
        let what = format!("a backup with usable = {usable}");
        Ok(self.until(&what, |status| status["backups"][0]["usable"] == usable)?["backups"][0].take())
    }

    /// Waits until the ingress interface has a native XDP program, or until no interface has any.
    pub fn until_xdp(&self, attached: bool) -> Result<()> {
        wait_for(&format!("XDP attached = {attached}"), || {
            let hooks = self.hooks()?;
            let native = hooks.contains(&format!("{} xdp-native", Link::INGRESS.name));
            ensure!(
                if attached { native } else { !hooks.iter().any(|hook| hook.contains(" xdp")) },
                "{hooks:?}"
            );
            Ok(())
        })
    }

    /// Waits until a counter has grown.
    pub fn until_counted(&self, name: &str) -> Result<()> {
        let before = self.counter(name)?;
        wait_for(&format!("the counter {name} to grow"), || {
            ensure!(self.counter(name)? > before, "it stays at {before}");
            Ok(())
        })
    }

    /// Waits until the log has some text.
    pub fn until_logged(&self, text: &str) -> Result<()> {
        wait_for(&format!("{text:?} in the log"), || {
            ensure!(self.log().contains(text), "it is not there");
            Ok(())
        })
    }

    /// Each hook as `INTERFACE HOOK`.
    pub fn hooks(&self) -> Result<Vec<String>> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let status = self.status()?;
        let hooks = status["hooks"].as_array().into_iter().flatten();
        Ok(hooks.map(|hook| text(&hook["interface"]) + " " + &text(&hook["hook"])).collect())
    }

    pub fn counter(&self, name: &str) -> Result<u64> {
        Ok(self.status()?["counters"][name].as_u64().unwrap_or_default())
    }

    pub fn moves(&self) -> Result<f64> {
        Ok(number(&self.status()?["moves"]))
    }

    /// Limits how many descriptors it may have. Those that it has stay open.
    pub fn allow_files(&self, count: u32) -> Result<()> {
        let mut prlimit = Command::new("prlimit");
        prlimit.args([format!("--pid={}", self.id()), format!("--nofile={count}:")]);
        Outcome::of(prlimit)?.success().map(drop)
    }

    /// Writes the file again, and says nothing to the daemon.
    pub fn configure(&self, config: &Config) -> Result<()> {
        self.installation.configure(&config.to_string())
    }
}

impl From<Daemon> for Tte {
    fn from(daemon: Daemon) -> Self {
        Self(daemon)
    }
}

impl Deref for Tte {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.0
    }
}

impl DerefMut for Tte {
    fn deref_mut(&mut self) -> &mut Daemon {
        &mut self.0
    }
}

impl Drop for Tte {
    fn drop(&mut self) {
        println!("tte's log:\n{}", self.log());
        if let Ok(status) = self.status() {
            println!("tte's status: {status}");
        }
    }
}

/// A JSON number, or NaN, which fails every comparison.
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}
