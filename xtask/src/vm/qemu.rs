//! One run of a guest.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{self, Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail};

use super::image::Image;
use super::suite::Job;
use super::tools::Tools;

/// Several times what all tests take, so that only a guest that hangs meets it.
const TIME_LIMIT: Duration = Duration::from_secs(20 * 60);

/// Besides the console, these spare the emulator work: self-tests, hardening, translating each program anew for
/// random addresses, and the calibration of a clock that `-icount` runs at 1 GHz.
const KERNEL_OPTIONS: &str = "console=ttyS0 loglevel=3 panic=-1 mitigations=off cryptomgr.notests \
                              init_on_alloc=0 norandmaps no_timer_check tsc=reliable tsc_early_khz=1000000";

/// The models of NIC for the tests of drivers, each with its number of pairs. virtio sends on a timer of the guest's
/// clock, which would otherwise leap ahead while a thread of QEMU's did the work.
const NICS: [(&str, usize); 3] =
    [("virtio-net-pci,ioeventfd=off,tx=timer,x-txtimer=20000", 3), ("e1000e", 3), ("vmxnet3", 1)];

/// The last words of `init.sh`.
const PASSED: &str = "guest: passed";
const FAILED: &str = "guest: failed";

/// Boots an image, runs a job there and shows its output. Fails unless the job succeeds.
pub fn run(tools: &Tools, image: &Image, job: &Job) -> Result<()> {
    let scratch = image.directory.join(format!("run-{}", process::id()));
    let start = Instant::now();
    let result = image.initramfs(tools, job, &scratch).and_then(|initramfs| {
        let mut guest =
            qemu(tools, image, &initramfs).args(cables(job)).spawn().context("cannot start QEMU")?;
        let result = follow(&mut guest, &format!("{:>4}", image.kernel), TIME_LIMIT);
        let _ = guest.kill();
        guest.wait()?;
        result
    });
    let _ = fs::remove_dir_all(scratch);
    eprintln!("xtask: Linux {} ran for {} s", image.kernel, start.elapsed().as_secs());
    result.with_context(|| format!("on Linux {}", image.kernel))
}

fn qemu(tools: &Tools, image: &Image, initramfs: &Path) -> Command {
    let mut qemu = tools.qemu();
    qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio"])
        .args(["-nic", "none", "-m", "2G"])
        // Emulation works on any host, also one that is itself a guest. The guest's clock counts its
        // instructions, so a slow or busy host delays the tests without upsetting their rates and timeouts.
        .args(["-accel", "tcg", "-icount", "shift=0,sleep=off"])
        .arg("-kernel")
        .arg(image.executable())
        .arg("-initrd")
        .arg(initramfs)
        .args(["-append", KERNEL_OPTIONS])
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    qemu
}

/// Joins NICs in pairs, each through a hub of its own that has no way to the host.
fn cables(job: &Job) -> Vec<String> {
    let pairs =
        NICS.iter().filter(|_| job.needs_nics).flat_map(|&(model, pairs)| std::iter::repeat_n(model, pairs));
    let nic = |hub: usize, end: &str, model: &str| {
        let id = format!("{end}{hub}");
        let (port, device) =
            (format!("hubport,id={id},hubid={hub}"), format!("{model},netdev={id},romfile="));
        ["-netdev".to_owned(), port, "-device".to_owned(), device]
    };
    pairs
        .enumerate()
        .flat_map(|(hub, model)| [nic(hub, "near", model), nic(hub, "far", model)])
        .flatten()
        .collect()
}

/// Shows the console, up to the guest's verdict.
fn follow(guest: &mut Child, label: &str, limit: Duration) -> Result<()> {
    let console = BufReader::new(guest.stdout.take().context("QEMU has no console")?);
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || console.split(b'\n').map_while(Result::ok).try_for_each(|line| sender.send(line)));
    let deadline = Instant::now() + limit;
    loop {
        match lines.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(line) => match String::from_utf8_lossy(&line).trim_end() {
                PASSED => return Ok(()),
                FAILED => bail!("tests failed"),
                line => println!("{label} | {line}"),
            },
            Err(RecvTimeoutError::Timeout) => bail!("the guest was stopped after {limit:?}"),
            Err(RecvTimeoutError::Disconnected) => bail!("the guest ended before its tests did"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(script: &str, limit: Duration) -> Result<(), String> {
        let mut guest = Command::new("sh").args(["-c", script]).stdout(Stdio::piped()).spawn().unwrap();
        let result = follow(&mut guest, "test", limit);
        guest.kill().unwrap();
        guest.wait().unwrap();
        result.map_err(|error| error.to_string())
    }

    #[test]
    fn only_a_guest_that_says_so_has_passed() {
        assert_eq!(verdict(r"printf 'ok\r\nguest: passed\r\n'", TIME_LIMIT), Ok(()));
        assert_eq!(verdict("echo guest: failed", TIME_LIMIT).unwrap_err(), "tests failed");
        assert!(verdict("echo Kernel panic", TIME_LIMIT).unwrap_err().contains("ended before"));
        assert!(verdict("exec sleep 60", Duration::from_millis(10)).unwrap_err().contains("stopped"));
    }
}
