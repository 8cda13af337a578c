//! Saves one kind of state on a thread of its own, so that a slow disk delays no sample.

use std::{fs, io, thread};

use tokio::sync::mpsc;

use super::{State, StateFile};

/// What to do once a save has ended, with the warning if it failed.
type Sequel = Box<dyn FnOnce(Option<String>) + Send>;

struct Job<T> {
    file: StateFile,
    state: T,
    sequel: Sequel,
}

pub struct Store<T> {
    /// The warning that the file could not be read.
    pub unread: Option<String>,
    /// The warning that the last save failed.
    unsaved: Option<String>,
    file: StateFile,
    jobs: mpsc::UnboundedSender<Job<T>>,
    outcomes: mpsc::UnboundedReceiver<Option<String>>,
    /// Jobs whose outcome has not been taken.
    unfinished: usize,
}

impl<T: State> Store<T> {
    pub fn start(file: StateFile) -> io::Result<Self> {
        let ((jobs, mut queue), (report, outcomes)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let mut written = file.clone();
        thread::Builder::new().name(T::FILE.into()).spawn(move || {
            while let Some(job) = queue.blocking_recv() {
                let _ = report.send(perform(job, &mut written));
            }
        })?;
        Ok(Self { unread: None, unsaved: None, file, jobs, outcomes, unfinished: 0 })
    }

    pub fn file(&self) -> &StateFile {
        &self.file
    }

    /// What the last run has saved, or the default with a warning.
    pub fn load(&mut self) -> T {
        self.file.load().map_err(|warning| self.unread = Some(warning)).unwrap_or_default()
    }

    pub fn save(&mut self, state: T) {
        self.save_then(state, drop);
    }

    pub fn save_then(&mut self, state: T, sequel: impl FnOnce(Option<String>) + Send + 'static) {
        let job = Job { file: self.file.clone(), state, sequel: Box::new(sequel) };
        self.unfinished += usize::from(self.jobs.send(job).is_ok());
    }

    /// Has later saves go to `file`. Returns whether that is another one.
    pub fn move_to(&mut self, file: StateFile) -> bool {
        std::mem::replace(&mut self.file, file) != self.file
    }

    /// Whether the last save failed, and no other is under way.
    pub fn needs_retry(&self) -> bool {
        self.unsaved.is_some() && self.unfinished == 0
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.unread.iter().chain(&self.unsaved).cloned()
    }

    /// Waits for a save to end.
    pub async fn outcome(&mut self) -> Option<()> {
        self.unsaved = self.outcomes.recv().await?;
        self.unfinished -= 1;
        Some(())
    }

    /// Waits for all saves to end.
    pub async fn flush(&mut self) {
        while self.unfinished > 0 && self.outcome().await.is_some() {}
    }
}

/// `written` is the file that has held the state so far.
fn perform<T: State>(Job { file, state, sequel }: Job<T>, written: &mut StateFile) -> Option<String> {
    let warning = file.save(&state).err().map(|error| {
        format!(
            "{}: cannot save the {}: {error}; they hold now, but a restart would forget them. Make the \
             directory writable, or set state-directory",
            file.path().display(),
            T::NOUN
        )
    });
    if warning.is_none() && *written != file {
        // Left there, it would come back with the old configuration, although it is out of date.
        if fs::canonicalize(written.path()).ok() != fs::canonicalize(file.path()).ok() {
            let _ = fs::remove_file(written.path());
        }
        *written = file;
    }
    sequel(warning.clone());
    warning
}
