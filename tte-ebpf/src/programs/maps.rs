//! The maps. The loader sets their sizes, and the daemon maps them all into its memory.

#![allow(unsafe_code, reason = "map values are memory shared with the daemon and other CPUs")]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use tte_ebpf::trie::Node;
use tte_ebpf::{
    Adjacency, Count, FlowCount, Geometry, Held, Hop, Interface, Meter, Neighbour, Plan, Reason, Rule,
    Settings, Shortcuts, Slot, Tally,
};

macro_rules! arrays {
    ($($name:ident: $value:ty,)*) => {
        $(
            #[map]
            pub static $name: Array<$value> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        )*
    };
}

arrays! {
    SETTINGS: Settings,
    INTERFACES: Interface,
    VLANS: u64,
    NEIGHBOURS: Neighbour,
    RULES: Rule,
    NODES: Node,
    SLOTS: Slot,
    SHORTCUTS: Shortcuts,
    PLANS: Plan,
    HOPS: Hop,
    PATHS: Hop,
    ADJACENCIES: Adjacency,
    HELD: Held,
    FLOW_OFFERED: FlowCount,
    FLOW_DIVERTED: FlowCount,
    PATH_COUNTS: Count,
    METERS: Meter,
    TALLIES: Tally,
}

#[unsafe(no_mangle)]
pub static GEOMETRY: Global<Geometry> = Global::new(Geometry { slots: 1, shards: 1, shared: 1 });

#[inline(always)]
pub fn get<T>(array: &'static Array<T>, index: u32) -> Result<&'static T, Reason> {
    array.get(index).ok_or(Reason::BadIndex)
}

/// Reads a word that the daemon may replace at any time, in one load that is not repeated.
#[inline(always)]
pub fn once<T: Copy>(word: &T) -> T {
    // SAFETY: a reference is valid and aligned for a read.
    unsafe { core::ptr::read_volatile(word) }
}

/// Changes an entry that belongs to this CPU, or one where a lost update does no harm.
#[inline(always)]
pub fn update<T>(array: &Array<T>, index: u32, change: impl FnOnce(&mut T)) {
    if let Some(entry) = array.get_ptr_mut(index) {
        // SAFETY: the kernel returned a live entry, and both hooks run with bottom halves off, so nothing
        // else on this CPU touches it until `change` returns.
        change(unsafe { &mut *entry });
    }
}

/// Adds to a counter that other CPUs add to as well.
#[inline(always)]
pub fn add_shared(array: &Array<FlowCount>, index: u32, amount: FlowCount) {
    if let Some(entry) = array.get_ptr_mut(index) {
        // SAFETY: the entry is a live, aligned word that is only ever added to atomically.
        unsafe { atomic_add(entry.cast(), amount.0) };
    }
}

/// Replaces a word that the daemon may take at any time.
#[inline(always)]
pub fn exchange(array: &Array<Held>, index: u32, new: Held) -> Held {
    // SAFETY: the entry is a live, aligned word that is only ever changed atomically.
    Held(array.get_ptr_mut(index).map_or(0, |entry| unsafe { atomic_swap(entry.cast(), new.0) }))
}

/// `core` has no `fetch_add` on BPF, although the instruction exists.
#[cfg(target_arch = "bpf")]
#[inline(always)]
pub unsafe fn atomic_add(word: *mut u64, amount: u64) {
    use core::intrinsics::{AtomicOrdering, atomic_xadd};
    // SAFETY: the caller passes a live, aligned word.
    unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(word, amount) };
}

/// The same for the host, where the programs are only linted.
#[cfg(not(target_arch = "bpf"))]
pub unsafe fn atomic_add(word: *mut u64, amount: u64) {
    use core::sync::atomic::{AtomicU64, Ordering};
    // SAFETY: the caller passes a live, aligned word.
    unsafe { AtomicU64::from_ptr(word) }.fetch_add(amount, Ordering::Relaxed);
}

/// Nor has `core` a `swap` on BPF.
#[inline(always)]
unsafe fn atomic_swap(word: *mut u64, new: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the caller passes a live, aligned word.
    return unsafe {
        core::intrinsics::atomic_xchg::<u64, { core::intrinsics::AtomicOrdering::Relaxed }>(word, new)
    };
    #[cfg(not(target_arch = "bpf"))]
    // SAFETY: as above.
    unsafe { core::sync::atomic::AtomicU64::from_ptr(word) }.swap(new, core::sync::atomic::Ordering::Relaxed)
}
