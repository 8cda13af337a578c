//! Takes the packets that wait in a CPU's [`Backlog`], and finds their flows as the tc program would have.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use tte_ebpf::trie::Entry;
use tte_ebpf::{Backlog, Reason, Waiting};

use super::mapped::WORD;
use super::routes::chain;
use super::tables::Tables;
use super::trie::Trie;

/// Tells `found` of each packet and its slot, or why it has none. `backlog` begins with a [`Backlog`].
pub fn take(backlog: &[AtomicU64], tables: &Tables, mut found: impl FnMut(&Waiting, Result<u32, Reason>)) {
    const WORDS: usize = size_of::<Waiting>() / WORD;
    let taken = &backlog[offset_of!(Backlog, taken) / WORD];
    let first = taken.load(Ordering::Acquire);
    let end = backlog[offset_of!(Backlog, written) / WORD].load(Ordering::Acquire);
    let read = |number: u64| -> Waiting {
        let words = &backlog[offset_of!(Backlog, packets) / WORD + Backlog::place(number) * WORDS..];
        bytemuck::must_cast(std::array::from_fn::<_, WORDS, _>(|at| words[at].load(Ordering::Relaxed)))
    };
    let packets: Vec<Waiting> = (first..end).take(Backlog::LEN).map(read).collect();
    // Otherwise the CPU has counted them meanwhile, and the copies may be torn.
    if taken.compare_exchange(first, end, Ordering::AcqRel, Ordering::Relaxed).is_ok() {
        packets.iter().for_each(|packet| found(packet, slot_of(packet, tables)));
    }
}

fn slot_of(packet: &Waiting, tables: &Tables) -> Result<u32, Reason> {
    let leaf = match Trie::find(&tables.nodes, packet.family(), packet.key()) {
        Entry::DEFAULT => tables.settings.get(0).default_route[packet.family() as usize],
        leaf => leaf,
    };
    if tables.slots.get(leaf.id()).hop() == 0 {
        return Err(Reason::KernelRoute);
    }
    let hop = |id: u32| tables.hops.get(tables.slots.get(id).hop());
    let member = chain(tables, leaf.id()).into_iter().find(|&id| hop(id).ifindex == packet.ifindex);
    member.filter(|&id| hop(id).pushed == 0).ok_or(Reason::OtherLink)
}
