//! Debian packages that are unpacked into a directory, and never installed.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::apt::{download, update_package_lists};
use crate::shell::{Run, command};

/// Unpacks the packages that `names` gives into `root`, unless that exists. As on Debian, `/usr` holds all programs.
pub fn unpack(root: &Path, names: impl Fn() -> Result<Vec<String>>) -> Result<()> {
    unpack_with(root, |downloads| {
        let fetch = || download(&names()?, downloads);
        fetch().or_else(|_| update_package_lists().and_then(|()| fetch()))
    })
}

/// The same with the packages that `fetch` puts into the directory that it is given.
pub fn unpack_with(root: &Path, fetch: impl FnOnce(&Path) -> Result<Vec<PathBuf>>) -> Result<()> {
    if root.exists() {
        return Ok(());
    }
    let (downloads, unfinished) = (root.with_extension("download"), root.with_extension("unfinished"));
    let packages = fetch(&downloads)?;
    let _ = fs::remove_dir_all(&unfinished);
    for name in ["bin", "lib", "sbin"] {
        fs::create_dir_all(unfinished.join("usr").join(name))?;
        symlink(Path::new("usr").join(name), unfinished.join(name))?;
    }
    for package in packages {
        let extract =
            r#"dpkg-deb --fsys-tarfile "$0" > "$0.tar" && tar -xf "$0.tar" --keep-directory-symlink -C "$1""#;
        command("sh").args(["-c", extract]).arg(package).arg(&unfinished).read()?;
    }
    fs::rename(unfinished, root)?;
    Ok(fs::remove_dir_all(downloads)?)
}
