//! Sees the redirects that fail after the XDP program has returned.

#![allow(unsafe_code, reason = "all CPUs add to the same counters")]

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::{map, raw_tracepoint};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::RawTracePointContext;
use tte_ebpf::{Interface, Loss, MAX_METERS};

use crate::maps::{self, INTERFACES, SETTINGS, once};
use crate::structures::own_ifindex;

#[map]
static LOSSES: Array<Loss> = Array::with_max_entries(MAX_METERS, BPF_F_MMAPABLE);

/// `xdp_redirect_err(dev, xdp, tgt, err, map_type, map_id, index)`: the frame was not even queued.
#[raw_tracepoint]
#[inline(always)]
pub fn tte_refused(context: RawTracePointContext) -> i32 {
    let argument = |index| context.arg::<u64>(index);
    let _ = record(argument(0), argument(6) as u32, 1, argument(3) as i32);
    0
}

/// `xdp_devmap_xmit(from_dev, to_dev, sent, drops, err)`: a driver was given a batch of frames.
#[raw_tracepoint]
#[inline(always)]
pub fn tte_unsent(context: RawTracePointContext) -> i32 {
    let argument = |index| context.arg::<u64>(index);
    let drops = argument(3) as u32;
    if drops != 0 {
        let _ = own_ifindex(argument(1)).and_then(|to| record(argument(0), to, drops, argument(4) as i32));
    }
    0
}

/// Counts the frames, and disarms XDP where they came in. tc then diverts from the next packet on, and the daemon arms
/// XDP again once it has barred the device that lost them.
#[inline(always)]
fn record(from_device: u64, to: u32, packets: u32, error: i32) -> Option<()> {
    let from = own_ifindex(from_device)?;
    if once(&INTERFACES.get(from)?.xdp) == Interface::NO_XDP {
        return None;
    }
    let loss = LOSSES.get_ptr_mut(INTERFACES.get(to)?.meter.into())?;
    // SAFETY: the entry is live and aligned, and the daemon takes it with an atomic exchange.
    unsafe { maps::atomic_add(&raw mut (*loss).packets, packets.into()) };
    // When XDP forwards everything, a full queue is what congestion looks like, and the kernel would do no better.
    if error == 0 && once(&SETTINGS.get(0)?.forward_all) != 0 {
        return None;
    }
    maps::update(&INTERFACES, from, |ingress| ingress.xdp = Interface::DISARMED);
    let error = if error == 0 { Loss::QUEUE_FULL } else { error.unsigned_abs().into() };
    // SAFETY: as above. Of two errors at once, either will do.
    maps::publish(unsafe { &mut (*loss).error }, error);
    Some(())
}
