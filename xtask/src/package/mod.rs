//! `cargo xtask package`: a .deb and a tarball of the same files.

mod binary;
mod deb;
mod notices;
mod roff;
mod tree;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Args;

pub use self::binary::{Binary, BinaryOption};
pub use self::notices::notices;
pub use self::tree::Tree;
use crate::cargo::target_directory;
use crate::setup::{Need, Plan};
use crate::shell::{Run, command};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    binary: BinaryOption,
    /// Where to leave the packages [default: target/dist]
    #[arg(long, value_name = "DIRECTORY")]
    output: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    Plan::new(&[Need::Packaging])?.install()?;
    let binary = options.binary.get()?;
    let output = options.output.clone().map_or_else(|| target_directory().map(|it| it.join("dist")), Ok)?;
    fs::create_dir_all(&output).with_context(|| format!("cannot create {}", output.display()))?;
    for package in [tarball(&binary, &output)?, deb::build(&binary, &output)?] {
        println!("{}", package.display());
    }
    Ok(())
}

fn tarball(binary: &Binary, output: &Path) -> Result<PathBuf> {
    let name = format!("tte-{}-{}-linux", binary.version, env::consts::ARCH);
    let stage = tempfile::tempdir()?;
    Tree::local(binary, &stage.path().join(&name))?;
    let tarball = output.join(format!("{name}.tar.gz"));
    archive(stage.path(), &[&name], &tarball)?;
    Ok(tarball)
}

/// Packs `names` of `directory` as root's, compressed if the name of `tarball` says so.
pub fn archive(directory: &Path, names: &[&str], tarball: &Path) -> Result<()> {
    let mut tar = command("tar");
    tar.args([
        "--create",
        "--auto-compress",
        "--force-local",
        "--sort=name",
        "--owner=root:0",
        "--group=root:0",
    ]);
    tar.arg("--file").arg(tarball).arg("--directory").arg(directory).args(names).read().map(drop)
}
