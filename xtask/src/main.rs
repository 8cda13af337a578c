//! `cargo xtask`: sets up, builds, tests and runs tte.

mod cargo;
mod deploy;
mod fuzz;
mod harness;
mod package;
mod setup;
mod shell;
mod tasks;
mod vm;

use std::ffi::OsString;
use std::fmt;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

/// Sets up, builds, tests and runs tte. Each task first installs what it needs and the machine lacks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Show tte at work on real traffic, in network namespaces
    Demo {
        /// What to show
        #[arg(value_enum, default_value_t)]
        scenario: Scenario,
    },
    /// Check formatting, run clippy and run every test
    Test {
        /// Run only the tests whose names contain one of these, and no lints; options go to the test harness
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        filters: Vec<OsString>,
    },
    /// Run only the tests on Debian's kernels, under QEMU
    Vm {
        /// Boot only this kernel
        #[arg(long, value_enum)]
        kernel: Option<vm::Kernel>,
        /// Take the tests from this suite [default with a filter: vm]
        #[arg(long, value_enum, value_name = "SUITE")]
        test: Option<vm::Suite>,
        /// Run only the tests whose names contain one of these
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        filters: Vec<OsString>,
    },
    /// Build target/release/tte
    Build,
    /// Build, then run `tte run ARGS` on this machine
    Run {
        /// For example: -- --config tte.toml
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Run benchmarks beside their baselines and print the ratios
    Bench {
        /// A benchmark's name, --list or --json
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Make a .deb and a tarball in target/dist
    Package(package::Options),
    /// Install, upgrade or remove tte on other machines over ssh, one at a time
    Deploy(deploy::Options),
    /// Install the last commit with `cargo install --git`, and test the result in the lab
    CheckInstall,
    /// Fuzz the parsers, guided by coverage
    Fuzz {
        /// Only these targets, such as config or isis
        targets: Vec<String>,
        /// How long each runs
        #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
        seconds: u32,
    },
    /// Install what any of the other tasks would
    Setup {
        /// Only say what is missing
        #[arg(long)]
        dry_run: bool,
    },
}

/// A demonstration, which `tte-demo` in bench/lab knows by the same name.
#[derive(Clone, Copy, Default, ValueEnum)]
enum Scenario {
    /// A surge overloads a link, and tte relieves it
    #[default]
    Surge,
    /// Routers that run FRR: tte learns a backup, and the port that it shares, from IS-IS
    Igp,
    /// Routers that run plain OSPF: tte computes a backup, and leaves it when its link is costed out
    Ospf,
    /// A BGP edge with two providers: tte overflows to the second, for the prefixes that it announces
    Bgp,
    /// An office that masquerades on two uplinks: new downloads spill over to the second
    Nat,
}

/// As the context of an error, it blames an argument, and makes the exit status 2.
#[derive(Debug)]
struct BadInput(String);

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Demo { scenario } => tasks::demo(scenario),
        Task::Test { filters } => tasks::test(&filters),
        Task::Vm { kernel, test, filters } => tasks::vm(kernel, test, &filters),
        Task::Build => tasks::build(),
        Task::Run { args } => tasks::run(&args),
        Task::Bench { args } => tasks::bench(&args),
        Task::Package(options) => package::run(&options),
        Task::Deploy(options) => deploy::run(&options),
        Task::CheckInstall => tasks::check_install(),
        Task::Fuzz { targets, seconds } => fuzz::fuzz(&targets, seconds),
        Task::Setup { dry_run } => tasks::setup(dry_run),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            if error.is::<BadInput>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}
