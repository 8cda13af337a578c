//! The scenarios of `cargo xtask demo`, which builds tte and then starts this as root.

mod surge;

use std::env;
use std::path::Path;
use std::process::ExitCode;

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().skip(1).collect();
    let result = match args.as_slice() {
        [scenario, tte] if scenario == "surge" => surge::run(Path::new(tte)),
        _ => {
            eprintln!("usage: tte-demo surge PATH-OF-TTE");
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
