//! QEMU and busybox, unpacked from Debian's packages.
//!
//! They are not installed, because they conflict with packages that machines often have: `busybox`, and a newer
//! `qemu-utils`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::setup::{missing_for, unpack};
use crate::shell::{command, is_installed};

const QEMU: &str = "qemu-system-x86_64";
const LIBRARIES: [&str; 2] = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"];

/// The unpacked files.
pub struct Tools {
    root: PathBuf,
}

impl Tools {
    /// Unpacks busybox into `cache`, and unless this machine has QEMU, that too with the libraries that it lacks.
    pub fn fetch(cache: &Path) -> Result<Self> {
        let tools = Self { root: cache.join("tools") };
        unpack(&tools.root, Self::packages)?;
        Ok(tools)
    }

    /// A busybox that needs no libraries.
    pub fn busybox(&self) -> PathBuf {
        let merged = self.root.join("usr/bin/busybox");
        if merged.exists() { merged } else { self.root.join("bin/busybox") }
    }

    /// A QEMU that ends with the thread that starts it, even if xtask is killed.
    pub fn qemu(&self) -> Command {
        let mut qemu = command("setpriv");
        qemu.arg("--pdeathsig=KILL");
        let unpacked = self.root.join("usr/bin").join(QEMU);
        if !unpacked.exists() {
            qemu.arg(QEMU);
            return qemu;
        }
        let libraries = LIBRARIES.map(|directory| self.root.join(directory).into_os_string());
        qemu.arg(unpacked).env("LD_LIBRARY_PATH", libraries.join(OsStr::new(":")));
        qemu.env("QEMU_MODULE_DIR", self.root.join(LIBRARIES[0]).join("qemu"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            qemu.arg("-L").arg(self.root.join(firmware));
        }
        qemu
    }

    fn packages() -> Result<Vec<String>> {
        let mut names = if is_installed(QEMU) { Vec::new() } else { missing_for(&["qemu-system-x86"])? };
        names.push("busybox-static".to_owned());
        Ok(names)
    }
}
