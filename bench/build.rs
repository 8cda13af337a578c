//! Builds the eBPF object of the baselines.

fn main() -> std::process::ExitCode {
    tte_ebpf_builder::build("baselines", "tte-baselines-programs")
}
