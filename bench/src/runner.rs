//! Choosing benchmarks, and running each in a process of its own.

use std::env;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use nix::unistd::Uid;
use serde::Serialize;

use crate::{Figure, table};

const EXIT_BAD_USAGE: u8 = 2;

/// A question, and the way to measure its answer.
#[derive(Debug, Clone, Copy)]
pub struct Benchmark {
    /// Its name on the command line.
    pub name: &'static str,
    /// What it measures, in a line.
    pub about: &'static str,
    /// Whether it loads programs or makes network namespaces.
    pub needs_root: bool,
    /// Measures. It gives no figures if its data set is absent, and prints only to standard error.
    pub run: fn() -> Result<Vec<Figure>>,
}

/// Runs benchmarks beside their baselines and prints the ratios.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Only the benchmark of this name, or else those whose names contain it
    name: Option<String>,
    /// Print one JSON object instead of tables
    #[arg(long)]
    json: bool,
    /// Name the benchmarks and run none
    #[arg(long, conflicts_with = "json")]
    list: bool,
    /// Run the benchmark here, and print its figures for the parent
    #[arg(long, hide = true, requires = "name")]
    child: bool,
    /// Options of the benchmark, if it has any: `paths -- --help` lists those of `paths`
    #[arg(last = true, requires = "name")]
    own: Vec<String>,
}

#[derive(Serialize)]
struct Finding {
    name: &'static str,
    about: &'static str,
    figures: Vec<Figure>,
    error: Option<String>,
}

/// Runs those of `all` that the arguments name. A missed target is reported; only an error is a failure.
pub fn main(all: &[Benchmark]) -> ExitCode {
    let options = Options::parse();
    let name = options.name.as_deref().unwrap_or_default();
    let is_exact = all.iter().any(|benchmark| benchmark.name == name);
    let chosen: Vec<_> =
        all.iter().filter(|b| if is_exact { b.name == name } else { b.name.contains(name) }).collect();
    let Some(first) = chosen.first() else {
        eprintln!("there is no benchmark {name:?}; --list names them");
        return ExitCode::from(EXIT_BAD_USAGE);
    };
    if options.list {
        chosen.iter().for_each(|benchmark| println!("{:20} {}", benchmark.name, benchmark.about));
        return ExitCode::SUCCESS;
    }
    match if options.child { run_here(first) } else { run_all(&chosen, &options) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

/// The running benchmark's own options, which follow `--` on the command line.
///
/// # Errors
/// They are wrong, or ask for help.
pub fn own_options<T: Parser>() -> Result<T> {
    Ok(T::try_parse_from(Options::parse().own)?)
}

fn run_here(benchmark: &Benchmark) -> Result<()> {
    println!("{}", serde_json::to_string(&(benchmark.run)()?)?);
    Ok(())
}

fn run_all(chosen: &[&Benchmark], &Options { json, ref own, .. }: &Options) -> Result<()> {
    let mut findings = Vec::new();
    for &&Benchmark { name, about, needs_root, .. } in chosen {
        if !json {
            println!("{name}: {about}");
        }
        let (figures, error) = match run_apart(name, needs_root, own) {
            Ok(figures) => (figures, None),
            Err(error) => (Vec::new(), Some(format!("{name}: {error:#}"))),
        };
        if !json {
            println!("{}\n", table::lines(&figures).join("\n"));
        }
        findings.push(Finding { name, about, figures, error });
    }
    if json {
        println!("{}", serde_json::json!({ "schema": 1, "benchmarks": findings }));
    }
    let errors: Vec<_> = findings.into_iter().filter_map(|finding| finding.error).collect();
    ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}

/// A fresh process keeps one benchmark's heap, and its privileges, from the next.
fn run_apart(name: &str, needs_root: bool, own: &[String]) -> Result<Vec<Figure>> {
    let mut command = Command::new(env::current_exe()?);
    if needs_root && !Uid::effective().is_root() {
        eprintln!("using sudo to load eBPF programs and make network namespaces");
        command = Command::new("sudo");
        command.arg(env::current_exe()?);
    }
    let output = command.args(["--child", name, "--"]).args(own).stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start {}", command.get_program().display()))?;
    ensure!(output.status.success(), "it failed ({})", output.status);
    serde_json::from_slice(&output.stdout).context("it printed something other than its figures")
}
