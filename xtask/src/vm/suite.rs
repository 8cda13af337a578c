//! Which tests run on which kernel, and the script that runs them.

use std::env;
use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::Kernel;
use crate::cargo::target_directory;
use crate::harness::Harness;

/// The programs of this machine that a guest has, besides tte, the tests and busybox.
const PROGRAMS: &str = "sh ip tc ethtool nft setpriv unshare vtysh /usr/lib/frr/zebra /usr/lib/frr/isisd";

/// Tests that take long, and show nothing on the oldest kernel that they do not show on the other.
const ON_ONE_KERNEL: &str = "ring::";

/// Options of the test harness that still matter once the tests are chosen.
const OUTPUT_OPTIONS: [&str; 3] = ["--nocapture", "--no-capture", "--show-output"];

/// What tests read from their environment.
const VARIABLES: [&str; 3] = ["CI", "RUST_BACKTRACE", "PROPTEST_CASES"];

/// A test binary of `tte` that a guest can run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Suite {
    Packets,
    Kernel,
    Lab,
    Vm,
}

/// The tests that filters choose from.
#[derive(Clone, Copy)]
pub enum Scope {
    /// Those that show something on a kernel that they do not show on this machine's.
    Usual,
    /// All of one suite.
    Only(Suite),
}

impl Scope {
    /// The parts of names that select its tests from a suite.
    fn parts(self, suite: Suite, kernel: Kernel) -> &'static [&'static str] {
        const ALL: &[&str] = &[""];
        match (self, suite, kernel) {
            (Self::Only(only), ..) if suite == only => ALL,
            (Self::Usual, Suite::Vm, _) => ALL,
            // Its drivers do not tell whether they take redirected frames, it has no tcx, and a signal stops its verifier.
            (Self::Usual, Suite::Lab, Kernel::Oldest) => &[
                "hooks::filters::what_a_filter_on_the_backup",
                "hooks::losses::tc_takes_over",
                "hooks::others::",
                "reload::signals_do_not",
            ],
            _ => &[],
        }
    }

    fn includes(self, suite: Suite) -> bool {
        Kernel::value_variants().iter().any(|&kernel| !self.parts(suite, kernel).is_empty())
    }
}

/// A compiled suite.
pub struct Binary {
    suite: Suite,
    harness: Harness,
}

/// What one guest does.
pub struct Job {
    /// A shell script that fails if a test does.
    pub script: String,
    /// What it may start, by name or by path, and the directories that it reads.
    pub programs: Vec<PathBuf>,
    /// How many tests it runs.
    pub tests: usize,
    /// Whether any of them uses emulated NICs.
    pub needs_nics: bool,
}

/// Compiles the suites that `scope` draws on.
pub fn build(scope: Scope) -> Result<Vec<Binary>> {
    let suites = Suite::value_variants().iter().filter(|&&suite| scope.includes(suite));
    let targets =
        suites.filter_map(Suite::to_possible_value).map(|name| format!("--test={}", name.get_name()));
    let binary =
        |harness: Harness| Some(Binary { suite: Suite::from_str(&harness.name, false).ok()?, harness });
    let mut binaries: Vec<_> = Harness::build(targets)?.into_iter().filter_map(binary).collect();
    binaries.sort_by_key(|binary| binary.suite);
    Ok(binaries)
}

/// The job that runs the tests in `scope` that `filters` select.
pub fn job(binaries: &[Binary], kernel: Kernel, scope: Scope, filters: &[OsString]) -> Result<Job> {
    let programs = PROGRAMS.split(' ').map(PathBuf::from).chain([target_directory()?.join("debug/tte")]);
    let mut job = Job { script: String::new(), programs: programs.collect(), tests: 0, needs_nics: false };
    for (name, value) in VARIABLES.iter().filter_map(|name| Some((name, env::var(name).ok()?))) {
        writeln!(job.script, "export {name}={}", quote(value))?;
    }
    let options = OUTPUT_OPTIONS.into_iter().filter(|option| filters.iter().any(|filter| filter == option));
    let options = options.collect::<Vec<_>>().join(" ");
    for binary in binaries {
        let mut names = binary.select(scope.parts(binary.suite, kernel), filters)?;
        if matches!((scope, kernel), (Scope::Usual, Kernel::Oldest)) {
            names.retain(|name| !name.starts_with(ON_ONE_KERNEL));
        }
        if !names.is_empty() {
            let path = quote(binary.harness.path.display());
            writeln!(job.script, "{path} --color=never {options} --exact {} || status=1", names.join(" "))?;
            job.programs.push(binary.harness.path.clone());
            job.tests += names.len();
        }
        job.needs_nics |= names.iter().any(|name| name.starts_with("nics::"));
        if names.iter().any(|name| name.starts_with("captures::")) {
            job.programs.extend(for_captures());
        }
    }
    job.script += "exit ${status:-0}\n";
    Ok(job)
}

/// tshark, which is larger than all the rest, the captures, and the directory from which the lab finds them.
fn for_captures() -> [PathBuf; 3] {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("");
    ["tshark".into(), workspace.with_file_name("shared/data/packets"), workspace.join("bench/lab")]
}

impl Binary {
    /// The tests that `filters` select among those whose names have one of `parts`.
    fn select(&self, parts: &[&str], filters: &[OsString]) -> Result<Vec<String>> {
        let all = self.harness.list(&[])?;
        for part in parts {
            ensure!(all.iter().any(|name| name.contains(part)), "{} has no test {part}", self.harness.name);
        }
        let mut names = self.harness.list(filters)?;
        names.retain(|name| parts.iter().any(|part| name.contains(part)));
        Ok(names)
    }
}

/// Text as one word of a shell script.
fn quote(text: impl ToString) -> String {
    format!("'{}'", text.to_string().replace('\'', r"'\''"))
}
