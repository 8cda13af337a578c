//! Fills this CPU's [`Backlog`], and counts it for its flows when it is full.

use tte_ebpf::trie::{self, Entry};
use tte_ebpf::{Backlog, Count, Family, Reason, Waiting};

use crate::count::Cpu;
use crate::headers::word;
use crate::ip::Ip;
use crate::kernel::{opaque, repeat};
use crate::lookup::{self, Flow};
use crate::maps::{self, INTERFACES, SETTINGS, once};

const KEY_LEN: u32 = 16;
/// Loads that are in flight together. Their addresses lie on the stack, of which older kernels give all frames 512 bytes.
const GROUP: usize = 16;

/// To be followed by [`settle_if_full`].
#[inline(always)]
pub fn push<I: Ip>(cpu: Cpu, ip: &I, ifindex: u32, count: Count) {
    let destination = ip.destination();
    cpu.0.update(|counters| {
        let backlog = &mut counters.backlog;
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
    if Backlog::place(cpu.0.update(|counters| counters.backlog.written)) == 0 {
        settle(cpu);
    }
}

/// Each step covers all packets, so that the processor has many loads in flight.
#[inline(always)]
fn settle(mut cpu: Cpu) {
    repeat(&mut cpu, KEY_LEN - 1, |&mut cpu, turn| descend(cpu, (turn + 1) % KEY_LEN));
    // As a callback it has a stack frame of its own, which does not add to that of the others.
    repeat(&mut cpu, 1, |&mut cpu, _| {
        fetch(|at| cpu.offered_counter(with(cpu, at, |it| it.entry.id())), |_, _| {})
    });
    let left = cpu.0.update(|counters| {
        let written = counters.backlog.written;
        written - maps::exchange(&mut counters.backlog.taken, written)
    });
    repeat(&mut cpu, left as u32, |&mut cpu, age| {
        let at = Backlog::LEN - 1 - Backlog::place(age.into());
        let Err(reason) = count(cpu, at) else {
            cpu.tally(Reason::NotDiverted);
            return Some(());
        };
        cpu.tally(reason);
        let (ifindex, bytes) = with(cpu, at, |packet| (packet.ifindex, packet.bytes));
        cpu.unmovable(INTERFACES.get(ifindex).map_or(0, |link| link.meter), reason, bytes.into());
        Some(())
    });
}

/// Takes every lookup past byte `depth` of its key. Returns `None` once all are finished.
///
/// A branch would double the verifier's work with each packet, so a finished lookup reads node 0 and ignores it.
#[inline(always)]
fn descend(cpu: Cpu, depth: u32) -> Option<()> {
    let mut all = 0;
    let find = |at| {
        let (entry, byte) = with(cpu, at, |packet| (packet.entry, packet.key()[depth as usize]));
        lookup::place((entry.0 ^ Entry::branch(0).0) & ones_if_branch(entry), byte).ok()
    };
    fetch(find, |at, next| {
        with(cpu, at, |Waiting { entry, .. }| {
            entry.0 ^= (entry.0 ^ once(next).0) & ones_if_branch(*entry);
            all |= entry.0;
        });
    })?;
    Entry(all).child().map(drop)
}

#[inline(always)]
fn ones_if_branch(entry: Entry) -> u32 {
    opaque((entry.0.cast_signed() >> 31).cast_unsigned() as usize) as u32
}

/// Finds a word for each packet, brings a group of them into the cache, and hands them to `take`.
///
/// A processor looks only some hundred instructions ahead, so the loads overlap best with nothing between them.
#[inline(always)]
fn fetch<T: Copy + 'static>(
    find: impl Fn(usize) -> Option<&'static T>,
    mut take: impl FnMut(usize, &T),
) -> Option<()> {
    for first in (0..Backlog::LEN / GROUP).map(|group| group * GROUP) {
        let mut words = [find(first)?; GROUP];
        for (at, word) in words.iter_mut().enumerate().skip(1) {
            *word = find(first + at)?;
        }
        // Unless the addresses are read from memory, LLVM keeps each in two parts, which takes twice the stack.
        words.iter().map(once).for_each(|word| _ = once(word));
        words.iter().map(once).enumerate().for_each(|(at, word)| take(first + at, word));
    }
    Some(())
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
    cpu.0.update(|counters| work(&mut counters.backlog.packets[at]))
}
