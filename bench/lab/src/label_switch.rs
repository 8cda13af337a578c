//! A penultimate hop, for kernels that do not forward MPLS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;

use crate::pacer::prioritise_this_thread;
use crate::{Mac, Namespace, Tap};

const MPLS: [u8; 2] = [0x88, 0x47];
const IPV4: [u8; 2] = [0x08, 0x00];

/// Pops one label from IPv4 packets that have no other, and sends them on. It stops when it is dropped.
#[derive(Debug)]
pub struct LabelSwitch {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl LabelSwitch {
    /// Switches `label` from one interface of a namespace to the neighbour `next` on another.
    pub fn start(namespace: &Namespace, from: &str, label: u32, to: &str, next: Mac) -> Result<Self> {
        let (input, output, own) =
            (Tap::open(namespace, from)?, Tap::open(namespace, to)?, Mac::of(namespace, to)?);
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let thread = thread::spawn(move || {
            prioritise_this_thread();
            while !stopped.load(Ordering::Relaxed) {
                for frame in input.arrivals()?.iter().filter(|frame| Self::labels(frame) == [label]) {
                    output.send(&[&next.0[..], &own.0, &IPV4, &frame[18..]].concat())?;
                }
                thread::sleep(Duration::from_millis(2));
            }
            Ok(())
        });
        Ok(Self { stop, thread: Some(thread) })
    }

    /// The labels of an Ethernet frame, top first.
    pub fn labels(frame: &[u8]) -> Vec<u32> {
        let stack = frame.get(12..).and_then(|rest| rest.strip_prefix(&MPLS)).unwrap_or_default();
        let entries = stack.as_chunks().0.iter().map(|&entry| u32::from_be_bytes(entry));
        let depth = entries.clone().position(|entry| entry & 0x100 != 0).map_or(0, |bottom| bottom + 1);
        entries.take(depth).map(|entry| entry >> 12).collect()
    }
}

impl Drop for LabelSwitch {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
