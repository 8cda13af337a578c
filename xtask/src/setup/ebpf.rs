//! The compiler and the linker for eBPF. `tte-user/build.rs` chooses a compiler in the same order.

use std::env;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::apt::Package;
use crate::cargo::cargo;
use crate::shell::{Run, command, is_installed, search_path};

/// The other way to a toolchain.
pub const WITHOUT_DEBIAN: &str = "\
In place of Debian's compiler and LLVM, tte can use `rustup toolchain install nightly --component rust-src` \
and a prebuilt bpf-linker, as from `cargo binstall bpf-linker`.";

const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_COMPILER: &str = "rustc-web";
const DEBIAN_CORE: &str = "libstd-rust-web-dev-bpf";

/// From the LLVM that Debian 12 and 13 package to the newest that [`Linker::VERSION`] builds with.
const LLVM_VERSIONS: RangeInclusive<u32> = 22..=23;

/// A bpf-linker that is yet to be compiled.
pub struct Linker {
    llvm: u32,
}

/// Adds the packages that are missing, and returns the linker if that is.
pub fn plan(packages: &mut Vec<Package>) -> Result<Option<Linker>> {
    let compiler = describe_compiler();
    if compiler.is_none() {
        packages.push(Package::new(DEBIAN_COMPILER, "compiles eBPF; the rest is built by your own Rust"));
        packages.push(Package::new(DEBIAN_CORE, "Rust's core library for eBPF"));
    }
    if is_installed("bpf-linker") {
        return Ok(None);
    }
    let linker = Linker::for_compiler(compiler.as_deref())?;
    if !linker.llvm_directory().join("include/llvm-c").exists() {
        packages.push(Package::new(&format!("llvm-{}-dev", linker.llvm), "bpf-linker is built on it"));
    }
    Ok(Some(linker))
}

/// Whether [`WITHOUT_DEBIAN`] makes a package needless.
pub fn is_toolchain(package: &str) -> bool {
    [DEBIAN_COMPILER, DEBIAN_CORE].contains(&package) || package.starts_with("llvm-")
}

impl Linker {
    pub const VERSION: &str = "0.13.0";

    /// LLVM reads the bitcode of its own and of older versions, so the linker's must be no older than the compiler's.
    fn for_compiler(description: Option<&str>) -> Result<Self> {
        let llvm = description.and_then(llvm_version).unwrap_or_default().max(*LLVM_VERSIONS.start());
        ensure!(
            LLVM_VERSIONS.contains(&llvm),
            "the eBPF compiler uses LLVM {llvm}, which bpf-linker {} cannot read; \
             install a newer one, as with `cargo binstall bpf-linker`",
            Self::VERSION
        );
        Ok(Self { llvm })
    }

    pub fn install(&self) -> Result<()> {
        // Its build finds LLVM by the first llvm-config in PATH.
        let path = env::join_paths([self.llvm_directory().join("bin")].into_iter().chain(search_path()))?;
        cargo("install")
            .args(["bpf-linker", "--version", Self::VERSION, "--locked", "--no-default-features"])
            .arg(format!("--features=llvm-{}", self.llvm))
            .env("PATH", path)
            .run()
    }

    fn llvm_directory(&self) -> PathBuf {
        format!("/usr/lib/llvm-{}", self.llvm).into()
    }
}

/// What `rustc --version --verbose` says of the compiler that can build eBPF, if there is one.
fn describe_compiler() -> Option<String> {
    describe_if_it_has(&[DEBIAN_RUSTC], "bpfel-unknown-none")
        .or_else(|| describe_if_it_has(&["rustup", "run", "nightly", "rustc"], "src/rust/library/core"))
}

fn describe_if_it_has(invocation: &[&str], library: &str) -> Option<String> {
    let rustc = || -> Command {
        let mut rustc = command(invocation[0]);
        // cargo points this at the libraries of its own compiler.
        rustc.args(&invocation[1..]).env_remove("LD_LIBRARY_PATH");
        rustc
    };
    let sysroot = rustc().args(["--print", "sysroot"]).probe()?;
    Path::new(sysroot.trim()).join("lib/rustlib").join(library).exists().then_some(())?;
    rustc().args(["--version", "--verbose"]).probe()
}

fn llvm_version(description: &str) -> Option<u32> {
    description.lines().find_map(|line| line.strip_prefix("LLVM version: "))?.split('.').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_linker_has_an_llvm_that_reads_the_compilers_output() {
        let llvm_for = |version: &str| {
            let description = format!("release: 1.97.0-nightly\nLLVM version: {version}\n");
            Linker::for_compiler(Some(&description)).ok().map(|linker| linker.llvm)
        };
        assert_eq!(llvm_for("21.1.8"), Some(22));
        assert_eq!(llvm_for("23.1.0"), Some(23));
        assert_eq!(llvm_for("24.1.0"), None);
        assert_eq!(Linker::for_compiler(None).unwrap().llvm, 22);
    }
}
