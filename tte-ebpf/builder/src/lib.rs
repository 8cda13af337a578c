//! Compiles eBPF programs from a build script.
//!
//! `aya-build` insists on a nightly toolchain with `rust-src`. Debian's compiler comes with a prebuilt `core`
//! for BPF, so this crate takes whichever the machine has.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

const TARGET: &str = "bpfel-unknown-none";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const LINKER: &str = "bpf-linker (`cargo binstall bpf-linker`)";
const COMPILER: &str = "a Rust compiler for eBPF (`rustup toolchain install nightly --component rust-src`, \
                        or Debian's rustc-web and libstd-rust-web-dev-bpf)";

/// Builds `binary` of the package in `directory`, which is relative to the caller's, with its feature `programs`.
/// The caller finds the object at `env!("TTE_EBPF_OBJECT")`.
pub fn build(directory: &str, binary: &str) -> ExitCode {
    match compile(directory, binary) {
        Ok(object) => {
            println!("cargo::rustc-env=TTE_EBPF_OBJECT={}", object.display());
            ExitCode::SUCCESS
        }
        Err(message) => {
            println!("cargo::error={message}");
            ExitCode::FAILURE
        }
    }
}

fn compile(directory: &str, binary: &str) -> Result<PathBuf, String> {
    let variable = |name: &str| env::var(name).map_err(|error| format!("{name}: {error}"));
    let source = Path::new(&variable("CARGO_MANIFEST_DIR")?).join(directory);
    let out_dir = PathBuf::from(variable("OUT_DIR")?);
    // Every profile and set of features has an OUT_DIR of its own, and all of them want the same object.
    let profile_dir =
        out_dir.ancestors().find(|directory| directory.ends_with("build")).and_then(Path::parent);
    let target_dir = profile_dir.and_then(Path::parent).unwrap_or(&out_dir).join("ebpf");
    println!("cargo::rerun-if-changed={}", source.display());

    let has_linker = output(Command::new("bpf-linker").arg("--version")).is_some();
    let mut cargo = match (cargo_for_bpf(&variable("CARGO")?), has_linker) {
        (Some(cargo), true) => cargo,
        (Some(_), false) => return Err(install_first(LINKER)),
        (None, true) => return Err(install_first(COMPILER)),
        (None, false) => return Err(install_first(&format!("{LINKER} and {COMPILER}"))),
    };
    let arch = variable("CARGO_CFG_TARGET_ARCH")?;
    // The daemon and the programs share structures, so they must agree on byte order.
    if variable("CARGO_CFG_TARGET_ENDIAN")? != "little" {
        return Err("tte runs on little-endian machines only".to_owned());
    }
    let flags = [
        format!("--cfg=bpf_target_arch=\"{arch}\""),
        // Version 3 of the instruction set has 32-bit jumps and atomics that return a value.
        "-Ctarget-cpu=v3".to_owned(),
        "-Clink-arg=--btf".to_owned(),
    ];
    let built = cargo
        .args(["--features=programs", "--profile=ebpf", "--bin", binary])
        .args(["--target", TARGET, "--target-dir"])
        .arg(&target_dir)
        .current_dir(&source)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        // Under clippy this names its driver, which belongs to another compiler.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("LD_LIBRARY_PATH")
        .status()
        .map_err(|error| format!("cannot run cargo: {error}"))?;
    if !built.success() {
        return Err("the eBPF programs did not compile".to_owned());
    }
    let object = out_dir.join(binary);
    fs::copy(target_dir.join(TARGET).join("ebpf").join(binary), &object)
        .map_err(|error| format!("cannot write {}: {error}", object.display()))?;
    Ok(object)
}

fn install_first(missing: &str) -> String {
    format!("first install {missing}, or run `cargo xtask setup` in a checkout of tte")
}

/// `cargo build` with a compiler that has, or can make, `core` for BPF.
fn cargo_for_bpf(own_cargo: &str) -> Option<Command> {
    let has = |rustc: &mut Command, path: &str| {
        output(rustc.args(["--print", "sysroot"]))
            .is_some_and(|root| Path::new(root.trim()).join("lib/rustlib").join(path).exists())
    };
    if has(&mut Command::new(DEBIAN_RUSTC), TARGET) {
        let mut cargo = Command::new(own_cargo);
        cargo.arg("build").env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1");
        return Some(cargo);
    }
    if has(Command::new("rustup").args(["run", "nightly", "rustc"]), "src/rust/library/core") {
        let mut cargo = Command::new("rustup");
        cargo.args(["run", "nightly", "cargo", "build", "-Zbuild-std=core"]).env_remove("RUSTC");
        return Some(cargo);
    }
    None
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.env_remove("LD_LIBRARY_PATH").output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}
