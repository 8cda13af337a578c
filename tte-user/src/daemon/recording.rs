//! `tte run --record`: the file, and what the operator hears of it.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tte_replay::recording::Recorder;

use crate::error::BadInput;

/// A file that is safe to record into.
pub struct Destination {
    name: String,
    file: File,
}

pub struct Recording {
    name: String,
    pub recorder: Recorder,
}

impl Destination {
    /// Takes a new or empty file, or a pipe, and never one that holds data.
    pub fn open(path: &Path) -> Result<Self, BadInput> {
        let name = path.display().to_string();
        let refuse = |fault: &str| BadInput::new(format!("--record: {name} {fault}; name another file"));
        let unwritable = |error: io::Error| refuse(&format!("cannot be written: {error}"));
        // A blocking open of a named pipe with no reader would hang.
        let file = OpenOptions::new().create(true).append(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = file.map_err(unwritable)?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND)).map_err(|errno| unwritable(errno.into()))?;
        let metadata = file.metadata().map_err(unwritable)?;
        if metadata.len() > 0 || metadata.file_type().is_block_device() {
            return Err(refuse("already holds data, which tte does not overwrite"));
        }
        if metadata.is_file() && matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return Err(refuse("is in use by another tte"));
        }
        Ok(Self { name, file })
    }

    pub fn start(self, seed: u64) -> Result<Recording> {
        Ok(Recording {
            name: self.name,
            recorder: Recorder::start(self.file, seed).context("cannot start to record")?,
        })
    }
}

impl Recording {
    pub fn warning(&self) -> Option<String> {
        let (name, cause) = (&self.name, self.recorder.stopped()?);
        Some(format!("{name}: the recording has ended, because {cause}; what it holds can be replayed"))
    }
}
