//! Diverts to a backup that has others' tc filters, which may drop a packet or send it elsewhere.
//!
//! What a filter does cannot be read from it. So a copy of the packet goes first, and two tracepoints follow the copy
//! while it is being sent. If the filters let it pass, the packet itself is discarded. Otherwise it stays on its link.

use aya_ebpf::macros::{map, raw_tracepoint};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::RawTracePointContext;
use tte_ebpf::{Adjacency, Interface, Reason, Settings, offload};

use super::{Candidate, note, scratch};
use crate::headers::Ethernet;
use crate::kernel::{Packet, Skb};
use crate::maps::{INTERFACES, Own, once};
use crate::needs::Demand;
use crate::structures;

/// A redirect to this index frees the packet. Unlike a drop, it tells a local sender of no error.
const NOWHERE: u32 = 0;

/// The copy that this CPU is sending.
#[repr(C)]
struct SentCopy {
    is_open: bool,
    /// The device whose egress hook the copy has entered and not left, or 0.
    in_hook_of: u32,
    /// The copy's address, once it is handed to a qdisc with filters.
    queued: u64,
    is_freed: bool,
    /// The packet's own link header.
    header: Ethernet,
    /// The hooks that the copy crosses overwrite the one in `scratch`.
    candidate: Candidate,
}

#[map]
static SENT_COPY: PerCpuArray<SentCopy> = PerCpuArray::with_max_entries(1, 0);

/// The daemon sets it to 1 while the tracepoints are attached.
#[map]
static WATCHES_FILTERS: Array<u32> = Array::with_max_entries(1, 0);

#[inline(always)]
fn current() -> Result<Own<SentCopy>, Reason> {
    Own::of_this_cpu(&SENT_COPY).ok_or(Reason::BadIndex)
}

#[inline(always)]
pub fn is_needed(adjacency: &Adjacency) -> bool {
    adjacency.encap.refused & offload::FILTER != 0
}

/// Call it before the packet is rewritten.
#[inline(always)]
pub fn prepare(skb: &Skb) -> Result<(), Reason> {
    let (header, candidate) = (skb.header::<Ethernet>(0)?, scratch::candidate()?);
    current()?.update(|copy| {
        if copy.is_open || WATCHES_FILTERS.get(0).is_none_or(|watches| once(watches) == 0) {
            return Err(Reason::TcFilter);
        }
        (copy.header, copy.candidate) = (*header, *candidate);
        Ok(())
    })
}

/// Sends a copy of the rewritten packet to `backup`, and returns the device to which the packet itself is to be
/// redirected. After an error the packet is as it was. `offset` is where its own link header ended.
#[inline(always)]
pub fn send(
    skb: &mut Skb,
    settings: &Settings,
    (backup, adjacency): (u32, &Adjacency),
    offset: usize,
    demand: Demand,
) -> Result<u32, Reason> {
    let copy = current()?;
    note::set_diverted(skb, settings);
    copy.update(|it| (it.is_open, it.in_hook_of, it.queued, it.is_freed) = (true, backup, 0, false));
    let is_accepted = skb.send_copy(backup);
    let has_passed = copy.update(|copy| {
        copy.is_open = false;
        // A full queue reports its drops, and a qdisc's filter does not.
        copy.in_hook_of == 0 && !(copy.is_freed && is_accepted)
    });
    copy.update(|copy| scratch::set_candidate(copy.candidate))?;
    if has_passed {
        return Ok(NOWHERE);
    }
    demand.with_offload(offload::FILTER).remember();
    if adjacency.encap.len != 0 {
        // No helper takes labels off again, so only the later packets of the connection stay.
        return Ok(NOWHERE);
    }
    if offset == 0 {
        // The redirect strips the link header that the packet has gained.
        return Ok(skb.ifindex());
    }
    note::clear(skb);
    copy.update(|copy| skb.write(0, &copy.header))?;
    Err(Reason::TcFilter)
}

/// Notes that a copy has reached the egress hook of a device beneath its backup.
#[inline(always)]
pub fn enter(skb: &Skb, device: &Interface) {
    if device.filters != 0
        && let Ok(copy) = current()
    {
        copy.update(|copy| {
            if copy.is_open && copy.in_hook_of == 0 {
                copy.in_hook_of = skb.ifindex();
            }
        });
    }
}

/// `net_dev_queue(skb)`: a packet has passed the egress hook of its device.
#[raw_tracepoint]
#[inline(always)]
pub fn tte_passed(context: RawTracePointContext) -> i32 {
    let skb = context.arg::<u64>(0);
    let _ = current().map(|copy| copy.update(|copy| leave(copy, skb)));
    0
}

#[inline(always)]
fn leave(copy: &mut SentCopy, skb: u64) -> Option<()> {
    let ifindex = copy.is_open.then(|| structures::device_of(skb))??;
    let filters = INTERFACES.get(ifindex)?.filters;
    if ifindex == copy.in_hook_of || filters & Interface::HANDS_BACK != 0 {
        copy.in_hook_of = 0;
        copy.queued = if filters & Interface::QDISC_FILTERS != 0 { skb } else { 0 };
    }
    Some(())
}

/// `kfree_skb(skb, ...)`: a packet is dropped.
#[raw_tracepoint]
#[inline(always)]
pub fn tte_dropped(context: RawTracePointContext) -> i32 {
    let skb = context.arg::<u64>(0);
    let _ = current().map(|copy| copy.update(|copy| copy.is_freed |= copy.queued == skb));
    0
}
