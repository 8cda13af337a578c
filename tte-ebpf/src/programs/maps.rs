//! The maps. The loader sets the sizes of the arrays, and the daemon maps them into its memory.

#![allow(unsafe_code, reason = "map values are memory shared with the daemon and other CPUs")]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, LpmTrie, PerCpuArray};
use tte_ebpf::trie::Node;
use tte_ebpf::{
    Adjacency, CpuCounters, FlowCount, Geometry, Hop, Interface, Limits, Neighbour, Plan, Reason, Rule,
    Settings, Slot, TableKey, Tracked,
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
    LIMITS: Limits,
    NEEDS: u64,
    DIVERTED: u64,
    TRACKED: Tracked,
    NODES: Node,
    SLOTS: Slot,
    PLANS: Plan,
    HOPS: Hop,
    PATHS: Hop,
    ADJACENCIES: Adjacency,
    CPU_COUNTERS: CpuCounters,
    FLOW_OFFERED: FlowCount,
    FLOW_DIVERTED: FlowCount,
    FLOW_UNMOVABLE: FlowCount,
}

/// It takes memory only for the routes that it holds.
#[map]
pub static RULE_TABLES: LpmTrie<TableKey, u8> = LpmTrie::with_max_entries(1 << 20, 0);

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

/// An entry that belongs to this CPU, to be changed more than once for one lookup.
pub struct Own<T>(*mut T);

impl<T> Clone for Own<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Own<T> {}

impl<T> Own<T> {
    #[inline(always)]
    pub fn get(array: &Array<T>, index: u32) -> Option<Self> {
        array.get_ptr_mut(index).map(Self)
    }

    #[inline(always)]
    pub fn of_this_cpu(array: &PerCpuArray<T>) -> Option<Self> {
        array.get_ptr_mut(0).map(Self)
    }

    /// `change` must not use a copy of `self`.
    #[inline(always)]
    pub fn update<R>(self, change: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: as in `update`.
        change(unsafe { &mut *self.0 })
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

/// Replaces a word that the daemon may replace at any time.
#[inline(always)]
pub fn exchange(word: &mut u64, new: u64) -> u64 {
    // SAFETY: a reference is live and aligned.
    unsafe { atomic_swap(word, new) }
}

/// Writes a word so that the daemon sees it only after all that was written before.
#[inline(always)]
pub fn publish(word: &mut u64, new: u64) {
    use core::sync::atomic::{Ordering, compiler_fence};
    compiler_fence(Ordering::SeqCst);
    // x86 keeps stores in order. Elsewhere BPF has no cheaper barrier before Linux 6.15.
    if cfg!(bpf_target_arch = "x86_64") {
        // SAFETY: a reference is valid and aligned for a write.
        unsafe { core::ptr::write_volatile(word, new) };
    } else {
        exchange(word, new);
    }
}

/// `core` has no `fetch_add` on BPF, although the instruction exists.
#[cfg(target_arch = "bpf")]
#[inline(always)]
pub unsafe fn atomic_add(word: *mut u64, amount: u64) {
    use core::intrinsics::{AtomicOrdering, atomic_xadd};
    // SAFETY: the caller passes a live, aligned word.
    unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(word, amount) };
}

/// A stand-in for the host, where the programs are only linted.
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
