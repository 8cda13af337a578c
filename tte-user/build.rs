//! Builds the eBPF object that the binary embeds.

fn main() -> std::process::ExitCode {
    tte_ebpf_builder::build("../tte-ebpf", "tte-programs")
}
