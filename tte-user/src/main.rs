//! The `tte` binary.

fn main() -> std::process::ExitCode {
    tte::cli::main()
}
