//! OpenSSH on a [`Host`], with keys that are made for the occasion.

use std::fs;
use std::net::IpAddr;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use super::Host;
use crate::Outcome;

const SET_UP: &str = "
    id sshd || useradd --system sshd
    useradd --create-home --shell /bin/sh --password '*' ops
    useradd --create-home --shell /bin/sh --password '*' guest
    usermod --password '*' root
    mkdir -p /run/sshd /etc/sudoers.d
    printf '%s\n' 'ops ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/ops
    printf '%s\n' 'AuthorizedKeysFile /etc/ssh/keys' 'PasswordAuthentication no' > /etc/ssh/sshd_config
    ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
    systemd-run --unit=sshd --service-type=notify /usr/sbin/sshd -D";

/// A running sshd. It admits `root`, `ops`, who may sudo, and `guest`, who may not.
#[derive(Debug)]
pub struct Sshd {
    client: TempDir,
}

impl Sshd {
    pub fn start(host: &Host, address: IpAddr) -> Result<Self> {
        let client = tempfile::tempdir()?;
        let directory = client.path();
        let mut keygen = Command::new("ssh-keygen");
        keygen.args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(directory.join("key"));
        Outcome::of(keygen)?.success()?;
        host.write("/etc/ssh/keys", fs::read(directory.join("key.pub"))?)?;
        host.sh(SET_UP)?;

        let host_key = host.sh("cat /etc/ssh/ssh_host_ed25519_key.pub")?;
        fs::write(directory.join("known"), format!("{address} {host_key}"))?;
        let config = format!(
            "HostName {address}\nUser ops\nBatchMode yes\nIdentityAgent none\nIdentitiesOnly yes\n\
             IdentityFile {0}/key\nUserKnownHostsFile {0}/known\n",
            directory.display()
        );
        fs::write(directory.join("config"), config)?;
        Ok(Self { client })
    }

    /// A command line of ssh by which every name leads to this host, as `ops` unless it says otherwise.
    pub fn client(&self) -> String {
        format!("ssh -F {}/config", self.client.path().display())
    }
}
