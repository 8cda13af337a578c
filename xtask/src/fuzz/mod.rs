//! Runs the targets of `tte-user/fuzz` under libFuzzer.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::cargo::{cargo, target_directory};
use crate::setup::{Need, Plan};
use crate::shell::{Run, command};

const WRAPPER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/fuzz/instrument.sh");
/// An input that takes more time or memory than this is a finding.
const LIMITS: [&str; 3] = ["-max_len=4096", "-timeout=10", "-rss_limit_mb=1024"];

pub fn fuzz(names: &[String], seconds: u32) -> Result<()> {
    Plan::new(&[Need::Ebpf, Need::Fuzz])?.install()?;
    cargo("build")
        .args(["--workspace", "--bin=tte-fuzz", "--features=tte-fuzz/libfuzzer"])
        .env("RUSTC_WORKSPACE_WRAPPER", WRAPPER)
        .run()?;
    let target = target_directory()?;
    let binary = target.join("debug/tte-fuzz");
    let listed = command(&binary).probe().context("the fuzzer does not list its targets")?;
    let all: Vec<_> = listed.lines().collect();
    for name in names {
        ensure!(all.contains(&name.as_str()), "there is no target {name}; name one of {}", all.join(", "));
    }
    let mut failed = Vec::new();
    for name in all.into_iter().filter(|name| names.is_empty() || names.iter().any(|it| it == name)) {
        if !run(&binary, name, &target.join("fuzz").join(name), seconds)? {
            failed.push(name);
        }
    }
    ensure!(failed.is_empty(), "inputs were found that break {}", failed.join(", "));
    Ok(())
}

/// Returns whether it found nothing.
fn run(binary: &Path, name: &str, directory: &Path, seconds: u32) -> Result<bool> {
    let (corpus, log) = (directory.join("corpus"), directory.join("log"));
    fs::create_dir_all(&corpus)?;
    let status = command(binary)
        .args(LIMITS)
        .arg(format!("-max_total_time={seconds}"))
        .arg(format!("-artifact_prefix={}/", directory.display()))
        .arg(&corpus)
        .env("TTE_FUZZ_TARGET", name)
        .env("TTE_FUZZ_CORPUS", &corpus)
        .stderr(File::create(&log)?)
        .status()?;
    let said = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
    let progress = said.lines().rfind(|line| line.starts_with('#') && line.contains(" cov: "));
    println!("{name:16}{}", progress.unwrap_or_default());
    if !status.success() {
        let input = said.lines().find_map(|line| Some(line.split_once("Test unit written to ")?.1));
        println!("  {} says what failed. To repeat it:", log.display());
        println!("  TTE_FUZZ_TARGET={name} {} {}", binary.display(), input.unwrap_or_default());
    }
    Ok(status.success())
}
