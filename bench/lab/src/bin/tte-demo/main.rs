//! The scenarios of `cargo xtask demo`, which builds tte and then starts this as root.

mod bgp;
mod igp;
mod nat;
mod ospf;
mod surge;

use std::env;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use tte_lab::Daemon;

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().skip(1).collect();
    let result = match args.as_slice() {
        [scenario, tte] if scenario == "surge" => surge::run(Path::new(tte)),
        [scenario, tte] if scenario == "igp" => igp::run(Path::new(tte)),
        [scenario, tte] if scenario == "ospf" => ospf::run(Path::new(tte)),
        [scenario, tte] if scenario == "bgp" => bgp::run(Path::new(tte)),
        [scenario, tte] if scenario == "nat" => nat::run(Path::new(tte)),
        _ => {
            eprintln!("usage: tte-demo surge|igp|ospf|bgp|nat PATH-OF-TTE");
            return ExitCode::from(2);
        }
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("the demo failed: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn heading(text: &str) {
    println!("\n== {text}\n");
}

fn show(daemon: &Daemon, args: &[&str]) -> Result<()> {
    heading(&format!("tte {}", args.join(" ")));
    print!("{}", daemon.ask(args)?.success()?);
    Ok(())
}
