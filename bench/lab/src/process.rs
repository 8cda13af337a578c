//! Child processes that end with the lab.

#![allow(unsafe_code, reason = "a child enters its namespace between fork and exec")]

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::pacer::prioritise_this_thread;
use crate::wait_for;

/// A background process, killed when this is dropped or when the lab's own process dies.
#[derive(Debug)]
pub struct Process {
    child: Child,
    /// The parent-death signal follows the thread that forked, which waits for this to close.
    _parent: mpsc::Sender<()>,
}

impl Process {
    /// Starts a command from [`crate::Namespace::command`], at the priority of the lab's traffic.
    pub fn spawn(mut command: Command) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let (started, child) = mpsc::channel();
        let (parent, released) = mpsc::channel();
        thread::spawn(move || {
            prioritise_this_thread();
            let _ = started.send(command.spawn());
            drop(command);
            let _ = released.recv();
        });
        let child = child.recv()?.with_context(|| format!("cannot start {program}"))?;
        Ok(Self { child, _parent: parent })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, unless the process has ended and its id may belong to another.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.exit_status()?.is_none() {
            kill(Pid::from_raw(self.id().try_into()?), signal)?;
        }
        Ok(())
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("the process to end", || self.exit_status()?.context("it is still running"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Makes `command` run in the network namespace `handle`, and die with the thread that starts it.
pub(crate) fn confine(command: &mut Command, handle: Arc<File>) {
    const NONE: Option<&str> = None;
    let prepare = move || {
        set_pdeathsig(Signal::SIGKILL)?;
        setns(&handle, CloneFlags::CLONE_NEWNET)?;
        // sysfs shows the interfaces of the namespace that mounted it.
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
        let _ = umount2("/sys", MntFlags::MNT_DETACH);
        mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)?;
        Ok(())
    };
    // SAFETY: the closure only makes system calls. It takes no lock, and nix copies paths this
    // short to the stack, so it does not allocate.
    unsafe { command.pre_exec(prepare) };
}
