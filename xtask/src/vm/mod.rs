//! Tests on Debian's kernels, under QEMU.
//!
//! A guest runs copies of this machine's test binaries and tools from its memory. It has no disk, and its NICs
//! lead only to each other.

mod image;
mod qemu;
mod suite;
mod tools;

use std::ffi::OsString;
use std::fs::{self, File};
use std::{env, fmt, thread};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use self::image::Image;
pub use self::suite::{Scope, Suite};
use self::tools::Tools;
use crate::cargo::target_directory;

/// A series of Linux that Debian packages.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kernel {
    /// The oldest that tte supports: no tcx, and drivers do not tell what XDP can do
    #[value(name = "6.1")]
    Oldest,
    /// A recent one
    #[value(name = "6.12")]
    Recent,
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Runs the tests that `filters` select on all `kernels` at once. A kernel with nothing to run is not booted.
///
/// Returns how many tests ran.
pub fn test(kernels: &[Kernel], scope: Scope, filters: &[OsString]) -> Result<usize> {
    let binaries = suite::build(scope)?;
    let cache = target_directory()?.join("vm");
    fs::create_dir_all(&cache)?;
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    let mut guests = Vec::new();
    for &kernel in kernels {
        let job = suite::job(&binaries, kernel, scope, filters)?;
        if job.tests == 0 {
            continue;
        }
        match Image::fetch(kernel, &cache)? {
            Some(image) => guests.push((image, job)),
            None => {
                let reason = format!("apt has no Linux {kernel} for amd64, as it has on Debian 12");
                ensure!(!env::var("CI").is_ok_and(|ci| ci == "true"), "CI cannot skip tests: {reason}");
                eprintln!("xtask: skipped {} tests: {reason}", job.tests);
            }
        }
    }
    if guests.is_empty() {
        return Ok(0);
    }
    let tools = Tools::fetch(&cache)?;
    guests.iter().try_for_each(|(image, _)| image.pack(&tools))?;
    drop(lock);
    let failures: Vec<_> = thread::scope(|scope| {
        let runs: Vec<_> =
            guests.iter().map(|(image, job)| scope.spawn(|| qemu::run(&tools, image, job))).collect();
        let results = runs.into_iter().map(|run| run.join().expect("running QEMU does not panic"));
        results.filter_map(Result::err).map(|error| format!("{error:#}")).collect()
    });
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(guests.iter().map(|(_, job)| job.tests).sum())
}
