//! Fills this CPU's [`Backlog`], and counts it for its flows when it is full.

use tte_ebpf::trie::{self, Entry};
use tte_ebpf::{Backlog, Count, Family, Reason, Waiting};

use crate::count::Cpu;
use crate::headers::word;
use crate::ip::Ip;
use crate::kernel::repeat;
use crate::lookup::{self, Flow};
use crate::maps::{self, SETTINGS};

const KEY_LEN: u32 = 16;

/// To be followed by [`settle_if_full`].
#[inline(always)]
pub fn push<I: Ip>(cpu: Cpu, ip: &I, ifindex: u32, count: Count) {
    let destination = ip.destination();
    cpu.0.update(|books| {
        let backlog = &mut books.backlog;
        let packet = &mut backlog.packets[Backlog::place(backlog.written)];
        (0..destination.len() / 4).for_each(|at| packet.destination[at] = word(destination, at));
        packet.entry = Entry::branch(trie::root(I::FAMILY, destination[0]));
        (packet.ifindex, packet.is_ipv6) = (ifindex, (I::FAMILY == Family::V6).into());
        (packet.bytes, packet.packets) = (count.bytes as u32, count.packets as u16);
        let written = backlog.written + 1;
        maps::publish(&mut backlog.written, written);
    });
}

#[inline(always)]
pub fn settle_if_full(cpu: Cpu) {
    if Backlog::place(cpu.0.update(|books| books.backlog.written)) == 0 {
        settle(cpu);
    }
}

/// Each step is a short loop over all packets, so that the processor has many loads in flight.
#[inline(always)]
fn settle(mut cpu: Cpu) {
    repeat(&mut cpu, KEY_LEN - 1, |&mut cpu, turn| descend(cpu, (turn + 1) % KEY_LEN).then_some(()));
    for at in 0..Backlog::LEN {
        cpu.prefetch(with(cpu, at, |packet| packet.entry.id()));
    }
    let left = cpu.0.update(|books| {
        let written = books.backlog.written;
        written - maps::exchange(&mut books.backlog.taken, written)
    });
    repeat(&mut cpu, left as u32, |&mut cpu, age| {
        let counted = count(cpu, Backlog::LEN - 1 - Backlog::place(age.into()));
        cpu.tally(counted.err().unwrap_or(Reason::NotDiverted));
        Some(())
    });
}

/// Takes every lookup past byte `depth` of its key. Returns whether any is unfinished then.
#[inline(always)]
fn descend(cpu: Cpu, depth: u32) -> bool {
    let mut all = 0;
    for at in 0..Backlog::LEN {
        with(cpu, at, |packet| {
            if let Some(node) = packet.entry.child() {
                packet.entry = lookup::step(node, packet.key()[depth as usize])
                    .unwrap_or(Entry::leaf(trie::KERNEL_SLOTS));
            }
            all |= packet.entry.0;
        });
    }
    Entry(all).child().is_some()
}

#[inline(always)]
fn count(cpu: Cpu, at: usize) -> Result<(), Reason> {
    let settings = maps::get(&SETTINGS, 0)?;
    let (leaf, ifindex, amount) = with(cpu, at, |packet| {
        (lookup::or_default(settings, packet.family(), packet.entry), packet.ifindex, packet.amount())
    });
    let flow = Flow::get(leaf)?.find(|hop| hop.ifindex == ifindex)?;
    if flow.hop.pushed != 0 {
        return Err(Reason::OtherLink);
    }
    cpu.offered_now(flow.id, amount);
    Ok(())
}

#[inline(always)]
fn with<R>(cpu: Cpu, at: usize, work: impl FnOnce(&mut Waiting) -> R) -> R {
    cpu.0.update(|books| work(&mut books.backlog.packets[at]))
}
