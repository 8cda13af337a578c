//! The bytes that the links carry, as the wire counts them.

use std::fs::File;
use std::io::{Seek, read_to_string};

use anyhow::{Context, Result};

use crate::{Link, Topology};

/// The columns of /proc/net/dev.
const RECEIVED_BYTES: usize = 0;
const SENT_BYTES: usize = 8;

/// Reads the counters of a [`Topology`]'s wire, without starting a process.
#[derive(Debug)]
pub struct Meter {
    counters: File,
}

/// The bytes of a link so far, with Ethernet headers.
#[derive(Clone, Copy, Debug)]
pub struct Carried {
    /// What the router has sent.
    pub offered: u64,
    /// What has reached the receiver.
    pub delivered: u64,
}

impl Meter {
    pub fn new(lab: &Topology) -> Result<Self> {
        // The path of a thread's own file stops working when the thread ends, but an open file does not.
        Ok(Self { counters: lab.wire.enter(|| File::open("/proc/thread-self/net/dev"))? })
    }

    pub fn read(&self, link: Link) -> Result<Carried> {
        (&self.counters).rewind()?;
        let table = read_to_string(&self.counters)?;
        let counter = |end: &str, column: usize| {
            let head = format!("{}-{end}:", link.name);
            let row = table.lines().find_map(|line| line.trim_start().strip_prefix(&head));
            let count = row.and_then(|row| row.split_whitespace().nth(column)?.parse().ok());
            count.with_context(|| format!("the wire has no counter for {head}"))
        };
        Ok(Carried { offered: counter("near", RECEIVED_BYTES)?, delivered: counter("far", SENT_BYTES)? })
    }
}
