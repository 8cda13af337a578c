//! Edits the trie while packets walk it. Each store takes an address from one valid answer to the next.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use tte_core::flow::FlowKey;
use tte_ebpf::Family;
use tte_ebpf::trie::{Entry, FANOUT, Node, ROOT_NODES, root};
use tte_engine::pool::Pool;

use super::mapped::Mapped;

/// The most nodes that one change adds: one for each byte of an IPv6 address below the root.
const DEEPEST: usize = 14;

/// A prefix, with the rest of its bytes zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub family: Family,
    pub bytes: [u8; 16],
    pub len: u8,
}

impl Key {
    const LABEL_BITS: u8 = 24;

    /// Whether it may hold so much of a full table that to paint it would delay a sample.
    pub fn is_vast(&self) -> bool {
        (1..if self.family == Family::V6 { 24 } else { 8 }).contains(&self.len)
    }

    /// The first `len` bits, which are whole bytes.
    pub fn truncated(mut self, len: u8) -> Self {
        self.bytes[usize::from(len / 8)..].fill(0);
        Self { len, ..self }
    }

    pub fn len_of(key: FlowKey) -> u8 {
        match key {
            FlowKey::Prefix(prefix) => prefix.prefix_len(),
            FlowKey::Label(_) => Self::LABEL_BITS,
        }
    }
}

impl From<FlowKey> for Key {
    fn from(key: FlowKey) -> Self {
        let (family, bits, width) = match key {
            FlowKey::Label(label) => (Family::Label, label.into(), Self::LABEL_BITS.into()),
            FlowKey::Prefix(prefix) => match prefix.network() {
                IpAddr::V4(address) => (Family::V4, address.to_bits().into(), u32::BITS),
                IpAddr::V6(address) => (Family::V6, address.to_bits(), u128::BITS),
            },
        };
        Self { family, bytes: (bits << (u128::BITS - width)).to_be_bytes(), len: Self::len_of(key) }
    }
}

/// Within a prefix, gives `leaf` to the entries that `replaces` picks.
pub struct Paint<F> {
    pub leaf: Entry,
    pub replaces: F,
}

/// The first `len` bits of a key that are left to the kernel, since the covering route must not capture it.
#[derive(Clone, Copy, Debug)]
pub struct Unpainted {
    pub len: u8,
}

pub struct Trie {
    pool: Pool,
}

impl Trie {
    pub fn new() -> Self {
        Self { pool: Pool::from(ROOT_NODES) }
    }

    pub fn nodes_needed(&self) -> u32 {
        self.pool.end_after(DEEPEST)
    }

    pub fn recycle(&mut self) {
        self.pool.recycle();
    }

    pub fn find(nodes: &Mapped<Node>, family: Family, address: &[u8]) -> Entry {
        address[1..].iter().fold(Entry::branch(root(family, address[0])), |entry, &byte| {
            entry.child().map_or(entry, |node| load(&nodes.half_words(node)[usize::from(byte)]))
        })
    }

    /// Inserting, replacing and removing a prefix are all this: they differ only in the paint. The prefix
    /// has at least one bit.
    ///
    /// # Errors
    /// The table has no node for it. A wider prefix around it is then [`Entry::UNKNOWN`].
    pub fn paint(
        &mut self,
        nodes: &Mapped<Node>,
        key: &Key,
        paint: &Paint<impl Fn(Entry) -> bool>,
    ) -> Result<(), Unpainted> {
        span(key, 0).try_for_each(|first| self.descend(nodes, root(key.family, first as u8), key, 1, paint))
    }

    /// `node` is indexed by byte `depth` of the key.
    fn descend(
        &mut self,
        nodes: &Mapped<Node>,
        node: u32,
        key: &Key,
        depth: usize,
        paint: &Paint<impl Fn(Entry) -> bool>,
    ) -> Result<(), Unpainted> {
        let cells = &nodes.half_words(node)[span(key, depth)];
        if usize::from(key.len) <= 8 * (depth + 1) {
            self.fill(nodes, cells, paint);
            return Ok(());
        }
        let cell = &cells[0];
        let entry = load(cell);
        let child = match entry.child() {
            Some(child) => child,
            None if entry != Entry::UNKNOWN && !(paint.replaces)(entry) => return Ok(()),
            None if entry == Entry::UNKNOWN || self.pool.end_after(1) > nodes.len() => {
                cell.store(Entry::UNKNOWN.0, Ordering::Release);
                return Err(Unpainted { len: 8 * (depth as u8 + 1) });
            }
            None => self.split(nodes, cell),
        };
        self.descend(nodes, child, key, depth + 1, paint)?;
        self.merge(nodes, cell, child);
        Ok(())
    }

    fn fill(&mut self, nodes: &Mapped<Node>, cells: &[AtomicU32], paint: &Paint<impl Fn(Entry) -> bool>) {
        for cell in cells {
            let entry = load(cell);
            match entry.child() {
                Some(child) => {
                    self.fill(nodes, nodes.half_words(child), paint);
                    self.merge(nodes, cell, child);
                }
                None if (paint.replaces)(entry) => cell.store(paint.leaf.0, Ordering::Release),
                None => {}
            }
        }
    }

    /// Replaces a leaf by a node that is full of it.
    fn split(&mut self, nodes: &Mapped<Node>, cell: &AtomicU32) -> u32 {
        let child = self.pool.take();
        let leaf = load(cell);
        nodes.half_words(child).iter().for_each(|cell| cell.store(leaf.0, Ordering::Relaxed));
        cell.store(Entry::branch(child).0, Ordering::Release);
        child
    }

    /// The reverse, if `child` holds nothing but one leaf.
    fn merge(&mut self, nodes: &Mapped<Node>, cell: &AtomicU32, child: u32) {
        let cells = nodes.half_words(child);
        let first = load(&cells[0]);
        if first.child().is_none() && first != Entry::UNKNOWN && cells.iter().all(|cell| load(cell) == first)
        {
            cell.store(first.0, Ordering::Release);
            self.pool.give_back(child);
        }
    }
}

fn load(cell: &AtomicU32) -> Entry {
    Entry(cell.load(Ordering::Relaxed))
}

/// The values that byte `depth` of an address within `key` can have.
fn span(key: &Key, depth: usize) -> Range<usize> {
    let fixed_bits = usize::from(key.len).saturating_sub(8 * depth).min(8);
    let first = usize::from(key.bytes[depth]);
    first..first + (FANOUT >> fixed_bits)
}
