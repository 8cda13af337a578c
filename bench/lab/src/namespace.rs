//! Network namespaces that cannot leak.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{panic, process, thread};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::process::confine;

/// A network namespace with its loopback interface up.
///
/// It has no entry in `/run/netns`, only a descriptor in this process, so labs cannot collide and
/// even `kill -9` leaves nothing behind. Dropping it ends every process that is still inside.
#[derive(Debug)]
pub struct Namespace {
    name: String,
    handle: Arc<File>,
}

impl Namespace {
    /// Makes a namespace. The name only labels error messages.
    pub fn new(name: &str) -> Result<Self> {
        let handle = on_new_thread(|| -> Result<File> {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace: the lab needs root, as `cargo xtask` arranges")?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let namespace = Self { name: name.to_owned(), handle: Arc::new(handle) };
        // Duplicate address detection would hold back every IPv6 address for a second.
        namespace.sysctl("net.ipv6.conf.all.accept_dad", "0")?;
        namespace.sysctl("net.ipv6.conf.default.accept_dad", "0")?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// A path that other processes can open, as in `ip link set DEV netns PATH` or `nsenter --net=PATH`.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", process::id(), self.handle.as_raw_fd()).into()
    }

    /// Runs `work` on a thread inside the namespace, and passes on its result or its panic.
    ///
    /// Sockets opened and threads started there stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            setns(&self.handle, CloneFlags::CLONE_NEWNET).expect("whoever made a namespace can enter it");
            work()
        })
    }

    /// A command that runs inside the namespace and sees its interfaces in `/sys`.
    ///
    /// It is killed when the thread that started it ends; [`crate::Process`] outlives its thread.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.stdin(Stdio::null());
        confine(&mut command, Arc::clone(&self.handle));
        command
    }

    /// Runs a shell script up to its first failing line, and returns its standard output.
    pub fn sh(&self, script: &str) -> Result<String> {
        let output = self.command("sh").args(["-ec", script]).output().context("cannot start sh")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "in {}: `{script}` failed: {}", self.name, complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Runs `ip` commands, one a line and without the leading `ip`, in a single process.
    pub fn ip(&self, commands: &str) -> Result<String> {
        let batch = tempfile::NamedTempFile::new()?;
        fs::write(&batch, format!("{commands}\n"))?;
        let output = self.command("ip").arg("-batch").arg(batch.path()).output();
        let output = output.context("cannot start ip: install iproute2")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "in {}: `ip {commands:.2000}`: {}", self.name, complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Like [`Self::ip`], but goes on past the commands that the kernel refuses.
    pub fn ip_regardless(&self, commands: &str) -> Result<()> {
        self.sh(&format!("ip -force -batch - <<END || true\n{commands}\nEND")).map(drop)
    }

    /// Sets a kernel parameter such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/{}", key.replace('.', "/"));
        self.enter(|| fs::write(path, value)).with_context(|| format!("in {}: cannot set {key}", self.name))
    }

    /// The other processes in this namespace.
    fn residents(&self) -> Vec<Pid> {
        let (Ok(own), Ok(processes)) = (self.handle.metadata(), fs::read_dir("/proc")) else {
            return Vec::new();
        };
        let is_inside = |pid: &Pid| {
            fs::metadata(format!("/proc/{pid}/ns/net"))
                .is_ok_and(|theirs| (theirs.dev(), theirs.ino()) == (own.dev(), own.ino()))
        };
        processes
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .map(Pid::from_raw)
            .filter(|pid| *pid != Pid::this() && is_inside(pid))
            .collect()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // A daemon that forks or changes its user has lost its parent-death signal.
        for pid in self.residents() {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }
}

pub(crate) fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|payload| panic::resume_unwind(payload))
}
