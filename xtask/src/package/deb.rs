//! The Debian package.

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::tree::source;
use super::{Binary, Tree};
use crate::shell::{Run, command};

const DESCRIPTION: &str = "\
tactical traffic engineering for Linux routers and hosts
 tte runs beside the routing daemon and counts bytes per link and per flow in
 eBPF. When a link runs hot, it moves just enough traffic onto backup paths, and
 moves it back when there is room. It never edits the routing table.
 .
 It needs Linux 6.1 or later.";

const MAINTAINER_NAME: &str = "The tte project";
/// RFC 2606 reserves this domain, so mail to it reaches no stranger.
const MAINTAINER_ADDRESS: &str = "maintainers@tte.example";

/// Leaves the package in `output`, and returns its path.
pub fn build(binary: &Binary, output: &Path) -> Result<PathBuf> {
    let [name, address] = ["DEBFULLNAME", "DEBEMAIL"].map(|key| env::var(key).unwrap_or_default());
    let maintainer = maintainer(&name, &address)?;
    let stage = tempfile::tempdir()?;
    let root = stage.path();
    let tree = Tree::system(binary, &root.join("usr"))?;
    let files: Vec<_> = tree.files()?.iter().map(|file| format!("usr/{file}")).collect();
    let bytes = files.iter().map(|file| Ok(root.join(file).metadata()?.len())).sum::<Result<u64>>()?;

    // To dpkg, only a tilde marks a version that comes before the release.
    let version = binary.version.replace('-', "~");
    let architecture = command("dpkg").arg("--print-architecture").read()?.trim().to_owned();
    let headers = command("objdump").arg("--private-headers").arg(&binary.path).env("LC_ALL", "C").read()?;
    let control = format!(
        "Package: tte\nVersion: {version}\nArchitecture: {architecture}\nMaintainer: {maintainer}\n\
         Installed-Size: {}\nDepends: {}\nSuggests: frr\nSection: net\nPriority: optional\n\
         Description: {DESCRIPTION}\n",
        bytes.div_ceil(1024),
        dependencies(&headers)?
    );

    let debian = root.join("DEBIAN");
    fs::create_dir(&debian)?;
    let add = |name: &str, text: String, mode: u32| {
        fs::write(debian.join(name), text)?;
        fs::set_permissions(debian.join(name), Permissions::from_mode(mode))
    };
    add("control", control, 0o644)?;
    add("md5sums", command("md5sum").args(&files).current_dir(root).read()?, 0o644)?;
    for script in ["postinst", "prerm", "postrm"] {
        add(script, source(&format!("xtask/packaging/{script}"))?, 0o755)?;
    }
    for directory in [root, &debian] {
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
    }

    let package = output.join(format!("tte_{version}_{architecture}.deb"));
    command("dpkg-deb")
        .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
        .arg(root)
        .arg(&package)
        .read()?;
    Ok(package)
}

/// The field of Debian Policy section 5.6.2, from the values of `DEBFULLNAME` and `DEBEMAIL`. As for Debian's own
/// tools, either may be empty, and the second may have the form `NAME <ADDRESS>`.
fn maintainer(name: &str, email: &str) -> Result<String> {
    let with_name = email.trim().strip_suffix('>').and_then(|rest| rest.split_once('<'));
    let (other_name, address) = with_name.unwrap_or(("", email));
    let name =
        [name, other_name].into_iter().map(str::trim).find(|it| !it.is_empty()).unwrap_or(MAINTAINER_NAME);
    let address = Some(address.trim()).filter(|it| !it.is_empty()).unwrap_or(MAINTAINER_ADDRESS);
    let is_plain =
        |text: &str| !text.is_empty() && !text.contains(|c: char| c.is_control() || "<>@,".contains(c));
    ensure!(is_plain(name), "DEBFULLNAME: {name:?} is not a name; write one without <, >, @ or a comma");
    ensure!(
        address.split_once('@').is_some_and(|(user, host)| is_plain(user) && is_plain(host))
            && !address.contains(' '),
        "DEBEMAIL: {address:?} is not an address; write one like {MAINTAINER_ADDRESS}"
    );
    Ok(format!("{name} <{address}>"))
}

/// The packages that a binary needs, from what `objdump --private-headers` says of it.
fn dependencies(headers: &str) -> Result<String> {
    let mut needs_gcc = false;
    for library in headers.lines().filter_map(|line| line.trim().strip_prefix("NEEDED")).map(str::trim) {
        match library.split(['.', '-']).next() {
            Some("libc" | "libm" | "libdl" | "libpthread" | "librt" | "ld") => {}
            Some("libgcc_s") => needs_gcc = true,
            _ => bail!("the binary needs {library}, which a router may lack"),
        }
    }
    let numbers = |version: &str| version.split('.').map(str::parse).collect::<Result<Vec<u32>, _>>().ok();
    let versions = headers.split_whitespace().filter_map(|word| word.strip_prefix("GLIBC_"));
    let glibc =
        versions.max_by_key(|version| numbers(version)).context("the binary is not built for glibc")?;
    Ok(format!("libc6 (>= {glibc}){}", if needs_gcc { ", libgcc-s1" } else { "" }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_maintainer_has_a_name_and_an_address() {
        assert_eq!(maintainer("", "").unwrap(), "The tte project <maintainers@tte.example>");
        for (name, email) in [("Network team", "noc@example.net"), ("", "Network team <noc@example.net>")] {
            assert_eq!(maintainer(name, email).unwrap(), "Network team <noc@example.net>");
        }
        for (name, email) in
            [("", "noc"), ("", "noc@"), ("", "a b@example.net"), ("Team\nEssential: yes", "")]
        {
            assert!(maintainer(name, email).is_err(), "{name} {email}");
        }
    }

    #[test]
    fn the_newest_symbol_sets_the_version_of_libc_and_other_libraries_are_refused() {
        let headers = "  NEEDED   libgcc_s.so.1\n  NEEDED   libc.so.6\n  NEEDED   ld-linux-x86-64.so.2\n\
                       0x0d 0x00 05 GLIBC_2.9\n0x06 0x00 04 GLIBC_2.34\n0x09 0x00 03 GLIBC_2.3.4\n\
                       0x01 0x00 02 GLIBC_PRIVATE\n";
        assert_eq!(dependencies(headers).unwrap(), "libc6 (>= 2.34), libgcc-s1");
        let error = dependencies(&format!("{headers}  NEEDED libLLVM.so.22\n")).unwrap_err();
        assert!(error.to_string().contains("libLLVM.so.22"));
    }
}
