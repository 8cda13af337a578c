//! What the packages hold, and that it works away from the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use tte_lab::{Daemon, Family, Installation, Outcome};

use super::{CONFIG, assert_replayed, boot, built, install, package};
use crate::harness::{Lab, SURGE, Tte, is_relieved, settle_and_hold};

fn relieve_and_replay(binary: &Path) -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let _tte = Tte::from(Daemon::start(Installation::new(binary, &lab.config().to_string())?, &lab.router)?);
    settle_and_hold(&lab.send(lab.load(SURGE))?, "relief", is_relieved)?;
    let mut replay = Command::new(binary);
    replay.args(["replay", "--example", "--json"]).current_dir("/").env_clear();
    assert_replayed(Outcome::of(replay)?)
}

#[test]
fn the_unpacked_deb_relieves_a_link_and_replays() -> Result<()> {
    let elsewhere = tempfile::tempdir()?;
    let mut unpack = Command::new("dpkg-deb");
    unpack.arg("--extract").arg(package(".deb")?).arg(elsewhere.path());
    Outcome::of(unpack)?.success()?;
    relieve_and_replay(&elsewhere.path().join("usr/bin/tte"))
}

#[test]
#[ignore = "needs a release build: cargo xtask check-install"]
fn an_install_from_git_relieves_a_link_and_replays() -> Result<()> {
    relieve_and_replay(&built("installed/bin/tte"))
}

#[test]
fn the_tarball_installs_as_the_manual_says() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (host, tarball) = (boot(&lab)?, package(".tar.gz")?);
    host.write(&format!("/root/{}", tarball.file_name().unwrap().display()), fs::read(&tarball)?)?;
    let manual = include_str!("../../../../docs/installing.md");
    let steps = manual.split("```sh\n").find(|block| block.starts_with("tar ")).unwrap();
    host.sh(&format!("cd /root\n{}", steps.split("```").next().unwrap()))?;
    host.sh(&format!("tte init > {CONFIG}; systemctl enable --now tte; systemctl reload tte"))?;
    assert_eq!(host.run("tte status --json")?.json()?["mode"], "observe");
    Ok(())
}

#[test]
fn the_manual_the_completions_and_the_example_are_usable() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let host = install(&lab)?;
    assert_eq!(host.sh("dpkg --verify tte")?, "");
    let maintainer = host.sh("dpkg-query --show --showformat='${Maintainer}' tte")?;
    assert!(
        maintainer.contains(" <") && maintainer.contains('@') && maintainer.ends_with('>'),
        "{maintainer}"
    );
    let notices = host.sh("cat /usr/share/doc/tte/THIRD-PARTY-NOTICES")?;
    let listed = ["tokio", "aya-ebpf", "proptest"].map(|name| notices.contains(&format!("\n{name} ")));
    assert!(listed == [true, true, false] && notices.contains("Tokio Contributors"), "{listed:?}");

    for (page, words) in [
        ("tte", "tte.toml(5)"),
        ("tte-drain", "for maintenance"),
        ("tte-show-events", "--follow"),
        ("tte.toml", "high-samples (default: 3)"),
    ] {
        let man = host.run(&format!("MANWIDTH=200 LC_ALL=C.UTF-8 man --warnings {page}"))?;
        assert!(man.stdout.contains(words) && man.stderr.is_empty(), "{page}: {man}");
    }

    let complete = "source /usr/share/bash-completion/completions/tte
        COMP_WORDS=(tte show ev); COMP_CWORD=2; _tte tte ev show; echo ${COMPREPLY[*]}";
    assert_eq!(host.sh(&format!("bash -c '{complete}'"))?, "events\n");
    assert_eq!(
        host.sh("zsh -fc 'autoload compinit; compinit -D; autoload +X _tte; echo $_comps[tte]'")?,
        "_tte\n"
    );

    lab.router
        .ip("link add eth1 up type veth peer eth2\nlink set eth2 up\naddress add 192.0.2.2/24 dev eth2")?;
    host.sh("groupadd --force netops")?;
    let example = host.sh("cat /usr/share/doc/tte/examples/tte.toml")?;
    let uncomment =
        |line: &str| line.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(line).to_owned();
    for config in [example.lines().map(uncomment).collect::<Vec<_>>().join("\n"), example] {
        host.write(CONFIG, config)?;
        host.sh("tte check")?;
    }
    Ok(())
}
