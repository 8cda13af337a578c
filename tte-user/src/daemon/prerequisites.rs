//! What tte needs of the process and the kernel before it can load anything.

use std::fs;

use anyhow::{Result, bail, ensure};
use aya::util::KernelVersion;

use crate::kernel::version;

/// The oldest kernel that the programs are tested on, as `(major, minor)`.
const OLDEST_KERNEL: (u8, u8) = (6, 1);

const CAP_SYS_ADMIN: u32 = 21;

/// Each capability's bit and name. Without CAP_PERFMON the verifier forbids comparing packet pointers.
const NEEDED: [(u32, &str); 3] = [(12, "CAP_NET_ADMIN"), (39, "CAP_BPF"), (38, "CAP_PERFMON")];

pub fn kernel() -> Result<()> {
    version().map_or(Ok(()), check_kernel)
}

pub fn privileges() -> Result<()> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    // Without /proc, the system calls will have to tell.
    effective.map_or(Ok(()), check_capabilities)
}

fn check_kernel(version: KernelVersion) -> Result<()> {
    let (major, minor) = OLDEST_KERNEL;
    ensure!(
        version >= KernelVersion::new(major, minor, 0),
        "Linux {version} is too old; boot {major}.{minor} or later"
    );
    Ok(())
}

fn check_capabilities(effective: u64) -> Result<()> {
    let has = |bit: u32| effective >> bit & 1 != 0;
    let implied = |bit: u32| bit > CAP_SYS_ADMIN && has(CAP_SYS_ADMIN);
    let missing: Vec<&str> =
        NEEDED.iter().filter(|&&(bit, _)| !has(bit) && !implied(bit)).map(|&(_, name)| name).collect();
    if !missing.is_empty() {
        bail!(
            "missing privileges: {}; run tte as root (sudo), or grant it these capabilities",
            missing.join(", ")
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_kernel_is_named_with_the_remedy() {
        let error = check_kernel(KernelVersion::new(5, 15, 3)).unwrap_err();
        assert_eq!(error.to_string(), "Linux 5.15.3 is too old; boot 6.1 or later");
        check_kernel(KernelVersion::new(6, 1, 0)).unwrap();
    }

    #[test]
    fn only_the_missing_capabilities_are_named() {
        let error = check_capabilities(1 << 12 | 1 << 38).unwrap_err().to_string();
        assert!(error.starts_with("missing privileges: CAP_BPF;"), "{error}");
        check_capabilities(1 << 12 | 1 << 21).unwrap();
        check_capabilities(1 << 21).unwrap_err();
    }
}
