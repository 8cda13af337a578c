//! What each task does.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::cargo::{cargo, cargo_as_root, checkout, release_binary, target_directory};
use crate::harness::Harness;
use crate::package::notices;
use crate::setup::{Need, Plan, missing_for, unpack, unpack_frr_10};
use crate::shell::{Run, command};
use crate::vm::{self, Kernel, Scope, Suite};
use crate::{BadInput, Scenario};

const EVERYTHING: &[Need] =
    &[Need::Ebpf, Need::Lints, Need::Lab, Need::LabTests, Need::Frr, Need::Bird, Need::Vm, Need::Packaging];
const DENY_WARNINGS: [&str; 3] = ["--", "-D", "warnings"];
/// What the lab's hosts have besides the programs of this machine.
const HOST_PACKAGES: [&str; 5] = ["man-db", "openssh-server", "sudo", "systemd", "zsh"];
/// The firewalls whose rules the lab tests, and a bus for firewalld.
const FIREWALL_PACKAGES: [&str; 4] = ["dbus-daemon", "firewalld", "ipset", "ufw"];
const LAB_PURPOSE: &str = "load eBPF programs and make network namespaces";

pub fn setup(dry_run: bool) -> Result<()> {
    let plan = Plan::new(&[EVERYTHING, &[Need::Fuzz]].concat())?;
    if plan.is_empty() {
        eprintln!("xtask: nothing is missing");
    } else if dry_run {
        eprint!("xtask: would install\n{plan}");
    } else {
        plan.install()?;
    }
    if dry_run { Ok(()) } else { unpack_host_packages() }
}

/// Installing them would start sshd and firewalld on this machine.
fn unpack_host_packages() -> Result<()> {
    // One package of each is named in any case, since apt refuses to download nothing.
    for (directory, packages, one) in
        [("host", &HOST_PACKAGES[..], "sudo"), ("firewalls", &FIREWALL_PACKAGES, "ufw")]
    {
        let names = || Ok([missing_for(packages)?, vec![one.to_owned()]].concat());
        unpack(&target_directory()?.join(directory), names)?;
    }
    unpack_frr_10(&target_directory()?.join("frr-10"))
}

pub fn build() -> Result<()> {
    Plan::new(&[Need::Ebpf])?.install()?;
    cargo("build").args(["--release", "--package=tte"]).run()?;
    eprintln!("xtask: built {}", release_binary()?.display());
    Ok(())
}

pub fn run(args: &[OsString]) -> Result<()> {
    build()?;
    // Taking this process's place gives tte the signals and the caller its exit status.
    let error = cargo_as_root("run", "attach eBPF programs")?
        .args(["--quiet", "--release", "--package=tte", "--", "run"])
        .args(args)
        .exec();
    Err(error).context("cannot start cargo")
}

pub fn test(filters: &[OsString]) -> Result<()> {
    if names_tests(filters) {
        return test_matching(filters);
    }
    Plan::new(EVERYTHING)?.install()?;
    unpack_host_packages()?;
    notices()?;
    cargo("fmt").args(["--all", "--check"]).run()?;
    cargo("clippy").args(["--workspace", "--all-targets"]).args(DENY_WARNINGS).run()?;
    cargo("clippy")
        .args(["--package=tte-ebpf", "--package=tte-baselines", "--features=programs"])
        .args(DENY_WARNINGS)
        .run()?;
    cargo("clippy").args(["--workspace", "--test=vm"]).args(DENY_WARNINGS).run()?;
    cargo("clippy")
        .args(["--workspace", "--bin=tte-fuzz", "--features=tte-fuzz/libfuzzer"])
        .args(DENY_WARNINGS)
        // A check links nothing, so libFuzzer's C++ need not be compiled.
        .env("CUSTOM_LIBFUZZER_PATH", "/unused/libfuzzer.a")
        .run()?;
    let here = cargo_as_root("test", LAB_PURPOSE)?
        .args(["--workspace", "--no-fail-fast", "--"])
        .args(filters)
        .env("RUST_TEST_THREADS", test_threads())
        .run();
    let in_guests = vm::test(Kernel::value_variants(), Scope::Usual, filters);
    here.and(in_guests.map(drop))
}

/// Whether any argument is a filter rather than an option of the test harness.
fn names_tests(filters: &[OsString]) -> bool {
    filters.iter().any(|filter| !filter.as_encoded_bytes().starts_with(b"-"))
}

/// Runs the tests that `filters` select, and installs only what their suites need.
fn test_matching(filters: &[OsString]) -> Result<()> {
    Plan::new(&[Need::Ebpf])?.install()?;
    let mut matching = Vec::new();
    for harness in Harness::build(["--tests", "--test=vm"].map(String::from))? {
        if !harness.list(filters)?.is_empty() {
            matching.push(harness);
        }
    }
    ensure!(
        !matching.is_empty(),
        BadInput(format!("no test matches {}", filters.join(" ".as_ref()).display()))
    );
    if matching.iter().any(Harness::needs_root) {
        Plan::new(EVERYTHING)?.install()?;
        unpack_host_packages()?;
        // Tests that make packages run as root, who may have no cargo to list the licences.
        notices()?;
    }
    let mut result = Ok(());
    for harness in matching.iter().filter(|harness| harness.name != "vm") {
        result = result
            .and(harness.command(LAB_PURPOSE)?.args(filters).env("RUST_TEST_THREADS", test_threads()).run());
    }
    if matching.iter().any(|harness| ["vm", "lab"].contains(&&*harness.name)) {
        result = result.and(vm::test(Kernel::value_variants(), Scope::Usual, filters).map(drop));
    }
    result
}

/// Twice the cores, since tests in the lab mostly wait.
fn test_threads() -> OsString {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    env::var_os("RUST_TEST_THREADS").unwrap_or_else(|| (2 * cores).to_string().into())
}

/// It takes a release build, for which `cargo xtask test` has no time.
pub fn check_install() -> Result<()> {
    Plan::new(&[Need::Ebpf, Need::Lab])?.install()?;
    let target = target_directory()?;
    cargo("install")
        .args(["--force", "--locked", "tte", "--git"])
        .arg(format!("file://{}", checkout().canonicalize()?.display()))
        .arg("--root")
        .arg(target.join("installed"))
        .arg("--target-dir")
        .arg(&target)
        .run()?;
    cargo_as_root("test", LAB_PURPOSE)?
        .args(["--workspace", "--test=lab", "--", "--ignored", "from_git"])
        .run()
}

pub fn vm(kernel: Option<Kernel>, suite: Option<Suite>, filters: &[OsString]) -> Result<()> {
    Plan::new(&[Need::Ebpf, Need::Lab, Need::LabTests, Need::Frr, Need::Vm])?.install()?;
    let kernels = if kernel.is_some() { kernel.as_slice() } else { Kernel::value_variants() };
    let suite = suite.or(names_tests(filters).then_some(Suite::Vm));
    let scope = suite.map_or(Scope::Usual, Scope::Only);
    ensure!(vm::test(kernels, scope, filters)? > 0, "no test ran");
    Ok(())
}

pub fn bench(args: &[OsString]) -> Result<()> {
    Plan::new(&[Need::Ebpf, Need::Lab, Need::Frr, Need::Bird])?.install()?;
    cargo("build").args(["--release", "--package=tte", "--package=tte-bench"]).run()?;
    let error = command(release_binary()?.with_file_name("tte-bench")).args(args).exec();
    Err(error).context("cannot start the benchmarks")
}

pub fn demo(scenario: Scenario) -> Result<()> {
    let peers: &[Need] = match scenario {
        Scenario::Surge | Scenario::Nat => &[],
        Scenario::Igp | Scenario::Ospf => &[Need::Frr],
        Scenario::Bgp => &[Need::Frr, Need::Bird],
    };
    Plan::new(&[&[Need::Ebpf, Need::Lab], peers].concat())?.install()?;
    build()?;
    let scenario = scenario.to_possible_value().context("the scenario has no name")?;
    cargo_as_root("run", "make network namespaces")?
        .args(["--package=tte-lab", "--bin=tte-demo", "--", scenario.get_name()])
        .arg(release_binary()?)
        .run()
}
