//! Writing a recording without ever making the control loop wait.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{mem, thread};

use rustc_hash::FxHashMap;
use tte_core::control::{Input, Move};

use super::{Entry, MAGIC, MAX_BLOCK_BYTES, Subject, VERSION, digest};
use crate::input::Timestamp;

/// A block ends with each sample, and at this size when routes are loaded.
const BLOCK_BYTES: usize = 256 << 10;
/// How far the disk may fall behind: several full routing tables, or half a minute of the busiest samples.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// How long the last blocks may hold up the daemon's exit.
const LAST_WAIT: Duration = Duration::from_secs(2);

/// Why a recording ended early. What was written can be replayed.
#[derive(Debug, thiserror::Error)]
pub enum Stopped {
    #[error("the disk fell {} MiB behind", MAX_QUEUED_BYTES >> 20)]
    TooSlow,
    #[error("it cannot be written: {0}")]
    Failed(io::Error),
}

/// Encodes entries, and hands them to a thread that writes them.
#[derive(Debug)]
pub struct Recorder {
    block: Vec<u8>,
    names: FxHashMap<Subject, String>,
    has_samples: bool,
    /// `None` once the recording has ended.
    queue: Option<Sender<Vec<u8>>>,
    queued_bytes: Arc<AtomicUsize>,
    failure: Receiver<io::Error>,
    stopped: Option<Stopped>,
}

impl Recorder {
    /// Starts to record a controller that has this `seed`, and has been told nothing yet.
    pub fn start(file: impl Write + Send + 'static, seed: u64) -> io::Result<Self> {
        let ((queue, blocks), (fail, failure)) = (channel(), channel());
        let queued_bytes = Arc::new(AtomicUsize::new(0));
        let shared = Arc::clone(&queued_bytes);
        thread::Builder::new()
            .name("recorder".into())
            .spawn(move || write_blocks(file, &blocks, &shared).or_else(|error| fail.send(error)))?;
        let mut recorder = Self {
            block: Vec::new(),
            names: FxHashMap::default(),
            has_samples: false,
            queue: Some(queue),
            queued_bytes,
            failure,
            stopped: None,
        };
        recorder.push(&Entry::Seed(seed));
        Ok(recorder)
    }

    /// Records what something is called, if that is news.
    pub fn name(&mut self, subject: Subject, name: &str) {
        if self.stopped.is_none() && self.names.get(&subject).is_none_or(|old| old != name) {
            self.names.insert(subject, name.into());
            self.push(&Entry::Name(subject, name.into()));
        }
    }

    /// Records an input that the controller took, and the `moves` that came of it.
    pub fn input(&mut self, input: &Input, moves: &[Move]) {
        if self.stopped.is_some() {
            return;
        }
        if let Input::Sample(sample) = input
            && !mem::replace(&mut self.has_samples, true)
        {
            let date = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128;
            self.push(&Entry::Origin(Timestamp(date - i128::from(sample.now.as_nanos()))));
        }
        self.push(&Entry::Input(input.clone(), digest(moves)));
        // The routing table waits for the first sample, so that a start that fails leaves nothing.
        let full = if self.has_samples { BLOCK_BYTES } else { MAX_QUEUED_BYTES / 2 };
        if matches!(input, Input::Sample(_)) || self.block.len() >= full {
            self.end_block();
        }
    }

    pub fn stopped(&self) -> Option<&Stopped> {
        self.stopped.as_ref()
    }

    fn push(&mut self, entry: &Entry) {
        match postcard::to_extend(entry, mem::take(&mut self.block)) {
            Ok(block) => self.block = block,
            Err(error) => self.stop(Stopped::Failed(io::Error::other(error))),
        }
    }

    fn end_block(&mut self) {
        let block = mem::take(&mut self.block);
        let queued = self.queued_bytes.fetch_add(block.len(), Ordering::Relaxed);
        if let Ok(error) = self.failure.try_recv() {
            self.stop(Stopped::Failed(error));
        } else if queued > MAX_QUEUED_BYTES || block.len() > MAX_BLOCK_BYTES {
            // Leaving out a block and going on would record a controller that never was.
            self.stop(Stopped::TooSlow);
        } else if let Some(queue) = &self.queue {
            // If the thread has just failed, the next block finds that out.
            let _ = queue.send(block);
        }
    }

    fn stop(&mut self, cause: Stopped) {
        (self.queue, self.names) = Default::default();
        self.stopped.get_or_insert(cause);
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // A daemon that could not start leaves its file empty, so that the next start may use it.
        if self.has_samples && !self.block.is_empty() {
            self.end_block();
        }
        self.queue = None;
        // The channel closes when the thread ends.
        let _ = self.failure.recv_timeout(LAST_WAIT);
    }
}

fn write_blocks(
    mut file: impl Write,
    blocks: &Receiver<Vec<u8>>,
    queued_bytes: &AtomicUsize,
) -> io::Result<()> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    for block in blocks {
        bytes.extend([block.len() as u32, crc32fast::hash(&block)].map(u32::to_le_bytes).as_flattened());
        bytes.extend(&block);
        file.write_all(&bytes)?;
        bytes.clear();
        queued_bytes.fetch_sub(block.len(), Ordering::Relaxed);
    }
    file.flush()
}

#[cfg(test)]
mod tests {
    use tte_core::units::PathId;

    use super::*;

    #[test]
    fn a_recording_that_has_ended_keeps_nothing() {
        let mut recorder = Recorder::start(io::sink(), 0).unwrap();
        recorder.end_block();
        recorder.stop(Stopped::TooSlow);
        recorder.name(Subject::Path(PathId(1)), "a new backup");
        recorder.input(&Input::Observe(true), &[]);
        assert_eq!((recorder.block.len(), recorder.names.len()), (0, 0));
    }
}
