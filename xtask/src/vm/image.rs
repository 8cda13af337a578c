//! A kernel and an initramfs, made from a Debian package that is unpacked and never installed.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::Kernel;
use super::suite::Job;
use super::tools::Tools;
use crate::setup::{download, update_package_lists};
use crate::shell::{Run, command, is_installed};

const INIT: &str = include_str!("init.sh");
const FILL: &str = include_str!("fill.sh");
const PACK: &str = include_str!("pack.sh");

pub struct Image {
    pub kernel: Kernel,
    /// `target/vm/SERIES`. Remove it to get the newest package of the series.
    pub directory: PathBuf,
}

impl Image {
    /// Downloads the kernel's package, unless `cache` has it. `None` if apt has no such kernel.
    pub fn fetch(kernel: Kernel, cache: &Path) -> Result<Option<Self>> {
        let image = Self { kernel, directory: cache.join(kernel.to_string()) };
        if image.package().exists() || image.download().unwrap_or(false) {
            return Ok(Some(image));
        }
        // Debian withdraws a kernel when it publishes the next.
        if is_installed("apt-get") {
            update_package_lists()?;
        }
        Ok(image.download()?.then_some(image))
    }

    /// Unpacks the kernel and its modules, unless the same script has done so.
    pub fn pack(&self, tools: &Tools) -> Result<()> {
        let stamp = self.directory.join("recipe");
        if !fs::read_to_string(&stamp).is_ok_and(|recipe| recipe == PACK) {
            fs::write(self.directory.join("pack.sh"), PACK)?;
            command("sh").arg("pack.sh").arg(tools.busybox()).current_dir(&self.directory).run()?;
            fs::write(stamp, PACK)?;
        }
        Ok(())
    }

    /// Makes an initramfs in `scratch` that holds the modules and all that `job` needs.
    ///
    /// A guest must never wait for the host, since its clock leaps ahead whenever it is idle.
    pub fn initramfs(&self, tools: &Tools, job: &Job, scratch: &Path) -> Result<PathBuf> {
        let (root, initramfs) = (scratch.join("root"), scratch.join("initramfs"));
        fs::create_dir_all(&root)?;
        fs::copy(self.directory.join("initramfs"), &initramfs)?;
        fs::write(root.join("job"), &job.script)?;
        fs::write(root.join("init"), INIT)?;
        fs::set_permissions(root.join("init"), Permissions::from_mode(0o755))?;
        let mut fill = command("sh");
        fill.args(["-c", FILL, "fill.sh"]).arg(tools.busybox()).args(&job.programs).current_dir(scratch);
        ensure!(fill.status()?.success(), "cannot gather the guest's files");
        Ok(initramfs)
    }

    pub fn executable(&self) -> PathBuf {
        self.directory.join("kernel")
    }

    fn package(&self) -> PathBuf {
        self.directory.join("kernel.deb")
    }

    /// Whether there was a package to download.
    fn download(&self) -> Result<bool> {
        let prefix = format!("linux-image-{}.", self.kernel);
        let names = command("apt-cache").args(["pkgnames", &prefix]).probe().unwrap_or_default();
        let Some(name) = newest(&names, &prefix) else { return Ok(false) };
        let downloads = self.directory.join("download");
        let file = download(&[name.to_owned()], &downloads)?.pop().context("apt-get downloaded nothing")?;
        fs::rename(file, self.package())?;
        fs::remove_dir(downloads)?;
        Ok(true)
    }
}

/// The newest of the packages, one a line, that hold the ordinary flavour of a kernel.
fn newest<'a>(names: &'a str, prefix: &str) -> Option<&'a str> {
    let version = |name: &str| -> Option<Vec<u32>> {
        let version = name.strip_prefix(prefix)?.strip_suffix("-amd64")?.replace("+deb", "-");
        // The other flavours have a word here, such as `rt` or `cloud`.
        version.split(['.', '-', '+']).map(|number| number.parse().ok()).collect()
    };
    names.lines().filter_map(|name| Some((version(name)?, name))).max().map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_ordinary_kernel_of_a_series_is_chosen() {
        let names = "linux-image-6.1.0-9-amd64\nlinux-image-6.1.0-10-amd64\nlinux-image-6.1.0-11-rt-amd64\n\
                     linux-image-6.1.0-11-amd64-dbg\nlinux-image-6.12.100+deb12-amd64\n\
                     linux-image-6.12.99+deb12-amd64\nlinux-image-6.12.101+deb12-cloud-amd64\n";
        assert_eq!(newest(names, "linux-image-6.1."), Some("linux-image-6.1.0-10-amd64"));
        assert_eq!(newest(names, "linux-image-6.12."), Some("linux-image-6.12.100+deb12-amd64"));
        assert_eq!(newest(names, "linux-image-6.6."), None);
    }
}
