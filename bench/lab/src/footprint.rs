//! What a process holds of the machine.

use std::fs;

use anyhow::{Context, Result};

/// A process's memory, descriptors and threads at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// Its heap and stacks. The pages of its binary and of its eBPF maps are not among them.
    pub own_bytes: u64,
    /// What the kernel holds for its eBPF programs and maps.
    pub kernel_bytes: u64,
    /// Its open files and sockets.
    pub descriptors: u64,
    pub threads: u64,
}

impl Footprint {
    pub fn of(id: u32) -> Result<Self> {
        let status = fs::read_to_string(format!("/proc/{id}/status"))?;
        let descriptors: Vec<_> = fs::read_dir(format!("/proc/{id}/fdinfo"))?
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok())
            .collect();
        Ok(Self {
            own_bytes: field(&status, "RssAnon:").context("the process has ended")? * 1024,
            kernel_bytes: descriptors.iter().filter_map(|info| field(info, "memlock:")).sum(),
            descriptors: descriptors.len() as u64,
            threads: field(&status, "Threads:").context("the kernel reports no threads")?,
        })
    }
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}
