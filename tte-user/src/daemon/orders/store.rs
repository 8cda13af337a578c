//! Saves orders on a thread of its own, so that a slow disk delays no sample.

use std::{fs, io, thread};

use tokio::sync::{mpsc, oneshot};
use tte_engine::orders::Orders;

use super::file::OrdersFile;
use crate::api::{Ordered, Reply};

/// The answer to an order, which waits until the order is on the disk.
pub struct Acknowledgement {
    pub ordered: Ordered,
    pub client: oneshot::Sender<Reply>,
}

struct Job {
    file: OrdersFile,
    orders: Orders,
    acknowledgement: Option<Acknowledgement>,
}

pub struct Store {
    file: OrdersFile,
    jobs: mpsc::UnboundedSender<Job>,
    outcomes: mpsc::UnboundedReceiver<Option<String>>,
    /// Jobs whose outcome has not been taken.
    unfinished: usize,
}

impl Store {
    pub fn start(file: OrdersFile) -> io::Result<Self> {
        let ((jobs, mut queue), (report, outcomes)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let mut written = file.clone();
        thread::Builder::new().name("orders".into()).spawn(move || {
            while let Some(job) = queue.blocking_recv() {
                let _ = report.send(perform(job, &mut written));
            }
        })?;
        Ok(Self { file, jobs, outcomes, unfinished: 0 })
    }

    pub fn save(&mut self, orders: &Orders, acknowledgement: Option<Acknowledgement>) {
        let job = Job { file: self.file.clone(), orders: orders.clone(), acknowledgement };
        self.unfinished += usize::from(self.jobs.send(job).is_ok());
    }

    /// Takes the orders to `file`, unless they are there.
    pub fn move_to(&mut self, file: OrdersFile, orders: &Orders) {
        if std::mem::replace(&mut self.file, file) != self.file {
            self.save(orders, None);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.unfinished == 0
    }

    /// Waits for a save to end, and gives the warning if it failed.
    pub async fn outcome(&mut self) -> Option<Option<String>> {
        let outcome = self.outcomes.recv().await?;
        self.unfinished -= 1;
        Some(outcome)
    }
}

/// `written` is the file that has held the orders so far.
fn perform(Job { file, orders, acknowledgement }: Job, written: &mut OrdersFile) -> Option<String> {
    let warning = file.save(&orders).err().map(|error| {
        format!(
            "{}: cannot save the orders: {error}; they hold now, but a restart would forget them. Make the \
             directory writable, or set state-directory",
            file.path().display()
        )
    });
    if warning.is_none() && *written != file {
        // Left there, they would come back with the old configuration, although they may have ended since.
        if fs::canonicalize(written.path()).ok() != fs::canonicalize(file.path()).ok() {
            let _ = fs::remove_file(written.path());
        }
        *written = file;
    }
    if let Some(Acknowledgement { mut ordered, client }) = acknowledgement {
        ordered.warnings.extend(warning.clone());
        let _ = client.send(Reply::Ordered(ordered));
    }
    warning
}
