//! A daemon's standard error, which never makes it wait for a reader that has stalled.
//!
//! A line that the reader has room for is written at once, so that a crash loses none. The others wait for a thread.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// What may wait, besides as much again that the thread has in hand. Further lines are dropped.
const MAX_WAITING_BYTES: usize = 1 << 20;

/// Each write to it is one whole line.
#[derive(Clone, Debug)]
pub(super) struct Spool(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    file: File,
    backlog: Mutex<Backlog>,
    drained: Condvar,
    /// Is told of dropped lines. What it writes takes their place.
    on_loss: fn(u64),
}

#[derive(Debug, Default)]
struct Backlog {
    text: Vec<u8>,
    /// The lines that came after `text`.
    dropped: u64,
    has_thread: bool,
}

impl Spool {
    pub fn new(file: File, on_loss: fn(u64)) -> Self {
        Self(Arc::new(Shared { file, backlog: Mutex::default(), drained: Condvar::new(), on_loss }))
    }

    /// Gives the reader up to `patience` to take what waits.
    pub fn finish(&self, patience: Duration) {
        drop(self.0.drained.wait_timeout_while(self.0.backlog(), patience, |backlog| backlog.has_thread));
    }

    fn put(&self, line: &[u8]) -> io::Result<()> {
        let mut backlog = self.0.backlog();
        if !backlog.has_thread && backlog.text.is_empty() && has_room(&self.0.file, line) {
            return (&self.0.file).write_all(line);
        }
        if backlog.dropped > 0 || backlog.text.len() + line.len() > MAX_WAITING_BYTES {
            backlog.dropped += 1;
        } else {
            backlog.text.extend(line);
        }
        if !backlog.has_thread {
            let shared = Arc::clone(&self.0);
            thread::Builder::new().name("tte-log".into()).spawn(move || shared.drain())?;
            backlog.has_thread = true;
        }
        Ok(())
    }
}

impl Shared {
    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn drain(&self) {
        loop {
            let mut backlog = self.backlog();
            let (text, dropped) = (mem::take(&mut backlog.text), mem::take(&mut backlog.dropped));
            if text.is_empty() && dropped == 0 {
                backlog.has_thread = false;
                return self.drained.notify_all();
            }
            drop(backlog);
            if dropped > 0 {
                (self.on_loss)(dropped);
            }
            // With the reader gone, there is nobody to tell.
            let _ = (&self.file).write_all(&text);
        }
    }
}

impl Write for Spool {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.put(line).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Asks, since making the file non-blocking would do so for every process that shares it.
fn has_room(file: &File, line: &[u8]) -> bool {
    line.len() <= libc::PIPE_BUF
        && poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(1)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::fd::OwnedFd;
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;

    #[test]
    fn line_that_fits_is_there_when_the_write_returns() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let spool = Spool::new(file.reopen().unwrap(), |_| {});
        spool.put(b"ready\n").unwrap();
        assert_eq!(fs::read_to_string(&file).unwrap(), "ready\n");
    }

    #[test]
    fn stalled_reader_later_gets_whole_lines_in_order_and_the_rest_are_counted() {
        const LINES: u64 = 40_000;
        static DROPPED: AtomicU64 = AtomicU64::new(0);
        let (reader, writer) = io::pipe().unwrap();
        let spool =
            Spool::new(OwnedFd::from(writer).into(), |lines| _ = DROPPED.fetch_add(lines, Ordering::Relaxed));
        (0..LINES).for_each(|number| spool.put(format!("{number:099}\n").as_bytes()).unwrap());
        spool.finish(Duration::from_millis(1));
        drop(spool);

        let text = io::read_to_string(reader).unwrap();
        let numbers: Vec<u64> = text.lines().map(|line| line.parse().unwrap()).collect();
        assert!(numbers.is_sorted() && text.len() == 100 * numbers.len());
        assert!((MAX_WAITING_BYTES..3 * MAX_WAITING_BYTES).contains(&text.len()), "{}", text.len());
        assert_eq!(numbers.len() as u64 + DROPPED.load(Ordering::Relaxed), LINES);
    }
}
