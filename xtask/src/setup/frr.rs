//! FRR 10 from Debian 13, with its own C library, so that the lab can test it beside the FRR that is installed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::apt::{packages_after, update_package_lists};
use super::unpack::unpack_with;
use crate::shell::{Run, command};

const SUITE: &str = "trixie";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Unpacks it into `root`, from the mirror that this machine has Debian from. On another system, the lab does without.
pub fn unpack_frr_10(root: &Path) -> Result<()> {
    if root.exists() {
        return Ok(());
    }
    let Some(mirror) = debian_mirror().or_else(|| update_package_lists().ok().and_then(|()| debian_mirror()))
    else {
        eprintln!("xtask: this machine has no Debian mirror, so the tests against FRR 10 will be skipped");
        return Ok(());
    };
    unpack_with(root, |directory| download(&mirror, directory))
}

fn debian_mirror() -> Option<String> {
    let targets = ["indextargets", "--format=$(REPO_URI)", "Label: Debian", "Created-By: Packages"];
    command("apt-get").args(targets).probe()?.lines().next().map(String::from)
}

/// apt keeps its lists in `directory`, and takes nothing to be installed, so the machine's own are left alone.
fn download(mirror: &str, directory: &Path) -> Result<Vec<PathBuf>> {
    let (_, packages) = (fs::remove_dir_all(directory), directory.join("packages"));
    for part in ["lists/partial", "cache/archives/partial", "sources", "packages"] {
        fs::create_dir_all(directory.join(part))?;
    }
    fs::write(
        directory.join("sources/frr.list"),
        format!("deb [signed-by={KEYRING}] {mirror} {SUITE} main\n"),
    )?;
    fs::write(directory.join("empty"), "")?;
    let apt_get = |verb: &str| {
        let mut apt_get = command("apt-get");
        for (key, part) in [
            ("Dir::Etc::SourceList", "empty"),
            ("Dir::Etc::SourceParts", "sources"),
            ("Dir::State::Lists", "lists"),
            ("Dir::State::Status", "empty"),
            ("Dir::Cache", "cache"),
        ] {
            apt_get.arg(format!("--option={key}={}", directory.join(part).display()));
        }
        apt_get.args(["--quiet", "--option=APT::Sandbox::User=root", "--option=Acquire::Retries=3", verb]);
        apt_get.current_dir(&packages);
        apt_get
    };
    apt_get("update").run()?;
    let plan = apt_get("install").args(["--simulate", "--no-install-recommends", "frr"]).read()?;
    let libraries = packages_after(&["Inst "], &plan).into_iter().filter(|name| name.starts_with("lib"));
    apt_get("download").arg("frr").args(libraries).run()?;
    fs::read_dir(&packages)?.map(|entry| Ok(entry?.path())).collect()
}
