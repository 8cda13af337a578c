//! The files that are installed, and where.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Binary, notices, roff};
use crate::cargo::checkout;
use crate::shell::{Run, command};

const COPIES: [(&str, &str); 8] = [
    ("xtask/packaging/sysusers.conf", "lib/sysusers.d/tte.conf"),
    ("xtask/packaging/tmpfiles.conf", "lib/tmpfiles.d/tte.conf"),
    ("xtask/packaging/tte.toml", "share/doc/tte/examples/tte.toml"),
    ("README.md", "share/doc/tte/README.md"),
    ("CHANGELOG.md", "share/doc/tte/CHANGELOG.md"),
    ("docs", "share/doc/tte/docs"),
    ("LICENSE-APACHE", "share/doc/tte/LICENSE-APACHE"),
    ("LICENSE-MIT", "share/doc/tte/LICENSE-MIT"),
];

/// A directory that holds what belongs under `/usr` or `/usr/local`.
pub struct Tree {
    root: PathBuf,
}

impl Tree {
    /// The files for `/usr`, of which dpkg keeps track.
    pub fn system(binary: &Binary, root: &Path) -> Result<Self> {
        let tree = Self::fill(binary, root, "/usr", "share/zsh/vendor-completions/_tte")?;
        tree.write("share/doc/tte/copyright", source("LICENSE-MIT")?)?;
        tree.finish()
    }

    /// The files for `/usr/local`, and a list of them by which they are replaced and removed.
    pub fn local(binary: &Binary, root: &Path) -> Result<Self> {
        const LIST: &str = "share/tte/files";
        let tree = Self::fill(binary, root, "/usr/local", "share/zsh/site-functions/_tte")?;
        tree.write(LIST, "")?;
        tree.write(LIST, tree.files()?.join("\n") + "\n")?;
        tree.finish()
    }

    /// The paths of its files, from its root.
    pub fn files(&self) -> Result<Vec<String>> {
        let found =
            command("find").args([".", "-type", "f", "-printf", "%P\n"]).current_dir(&self.root).read()?;
        let mut files: Vec<_> = found.lines().map(str::to_owned).collect();
        files.sort();
        Ok(files)
    }

    fn fill(binary: &Binary, root: &Path, prefix: &str, zsh_completions: &str) -> Result<Self> {
        let tree = Self { root: root.to_owned() };
        tree.copy(&binary.path, "bin/tte")?;
        COPIES.iter().try_for_each(|(from, to)| tree.copy(&checkout().join(from), to))?;
        tree.write("share/doc/tte/THIRD-PARTY-NOTICES", notices()?)?;
        for name in ["tte.service", "tte-pce.service"] {
            let unit = source(&format!("xtask/packaging/{name}"))?;
            tree.write(
                &format!("lib/systemd/system/{name}"),
                unit.replace("=/usr/bin/", &format!("={prefix}/bin/")),
            )?;
        }
        for (shell, path) in [
            ("bash", "share/bash-completion/completions/tte"),
            ("fish", "share/fish/vendor_completions.d/tte.fish"),
            ("zsh", zsh_completions),
        ] {
            tree.write(path, command(&binary.path).args(["completions", shell]).read()?)?;
        }
        tree.add_manual(binary)?;
        Ok(tree)
    }

    fn add_manual(&self, binary: &Binary) -> Result<()> {
        let page = roff::configuration_page(&source("docs/configuration.md")?, &binary.version);
        self.write("share/man/man5/tte.toml.5", page)?;
        let commands = self.root.join("share/man/man8");
        fs::create_dir_all(&commands)?;
        command(&binary.path).arg("manual").arg(commands).read()?;
        command("gzip")
            .args(["--best", "--no-name", "--recursive"])
            .arg(self.root.join("share/man"))
            .read()?;
        Ok(())
    }

    /// Takes the builder's umask out of the modes.
    fn finish(self) -> Result<Self> {
        command("chmod").args(["--recursive", "a-s,u=rwX,go=rX"]).arg(&self.root).read()?;
        Ok(self)
    }

    fn copy(&self, from: &Path, to: &str) -> Result<()> {
        command("cp").args(["--recursive", "--dereference"]).arg(from).arg(self.place(to)?).read().map(drop)
    }

    fn write(&self, path: &str, text: impl AsRef<[u8]>) -> Result<()> {
        fs::write(self.place(path)?, text).with_context(|| format!("cannot write {path}"))
    }

    fn place(&self, path: &str) -> Result<PathBuf> {
        let path = self.root.join(path);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        Ok(path)
    }
}

pub fn source(path: &str) -> Result<String> {
    fs::read_to_string(checkout().join(path)).with_context(|| format!("cannot read {path}"))
}
