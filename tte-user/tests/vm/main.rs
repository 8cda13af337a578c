//! The real `tte` binary on kernels with MPLS, SRv6, VLANs, bonds, VRFs and NICs. `cargo xtask vm` runs these under QEMU.
//!
//! Loading the programs takes an emulator seconds, so a test keeps one daemon and takes it through several cases.

mod bonds;
mod ebtables;
mod fail_open;
#[path = "../lab/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the lab tests use the rest")]
mod harness;
mod labels;
mod nat;
mod nics;
mod oracle;
mod ring;
#[path = "../lab/backups/router.rs"]
#[allow(dead_code, reason = "the lab tests use the rest")]
mod router;
mod srv6;
mod support;
mod tunnels;
mod verifier;
mod vlans;
mod vrfs;
