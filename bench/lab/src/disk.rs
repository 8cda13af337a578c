//! A disk that can be filled.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::namespace::on_new_thread;

/// A small file system that is mounted nowhere on the machine. Only a descriptor of this process holds it.
#[derive(Debug)]
pub(crate) struct Disk(File);

impl Disk {
    pub fn new(mebibytes: u32) -> Result<Self> {
        const NONE: Option<&str> = None;
        let directory = tempfile::tempdir()?;
        let root = on_new_thread(|| -> Result<File> {
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
            let size = format!("size={mebibytes}m");
            mount(Some("tmpfs"), directory.path(), Some("tmpfs"), MsFlags::empty(), Some(&*size))?;
            Ok(File::open(&directory)?)
        });
        root.map(Self).context("cannot make a small disk")
    }

    /// The path of a file on it, which other processes can use too.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/fd/{}/{name}", process::id(), self.0.as_raw_fd()).into()
    }

    /// Takes all the room that is left.
    pub fn fill(&self) -> io::Result<()> {
        match io::copy(&mut io::repeat(0), &mut File::create(self.path("ballast"))?) {
            Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
            other => other.map(drop),
        }
    }
}
