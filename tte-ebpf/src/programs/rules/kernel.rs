//! The maps and helper functions that only rules need.

#![allow(unsafe_code, reason = "helpers are foreign functions, and map values are raw memory")]

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, ProgramArray};
use bytemuck::Pod;
use tte_ebpf::classifier::RuleState;

use super::Work;
use super::parse::Tag;
use crate::kernel::Skb;

#[map]
pub static CLASSIFIER: Array<u64> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub static RULE_STATES: Array<RuleState> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);
#[map]
pub static NEXT_XDP: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
pub static NEXT_EGRESS: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// Call it once in a run of a program.
#[inline(always)]
pub fn work() -> Option<&'static mut Work> {
    // SAFETY: the entry is this CPU's, any bytes are a valid `Work`, and the hooks run with bottom halves off.
    WORK.get_ptr_mut(0).map(|work| unsafe { &mut *work })
}

/// Makes LLVM read `work` afresh, so that the verifier forgets how it came about.
#[inline(always)]
pub fn forget(_work: &mut Work) {
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}

/// Runs the program in `next` in place of this one. It returns only if there is none.
#[inline(always)]
pub fn hand_over(next: &ProgramArray, context: &impl EbpfContext) {
    // SAFETY: the context is the kernel's own.
    unsafe { next.tail_call(context, 0) };
}

/// Adds to a word that other CPUs add to as well.
#[inline(always)]
pub fn add_shared(word: &mut u64, amount: u64) {
    // SAFETY: a reference is live and aligned.
    unsafe { crate::maps::atomic_add(word, amount) };
}

impl Skb<'_> {
    /// The tag that the kernel holds beside the frame.
    #[inline(always)]
    pub fn lifted_tag(&self) -> Tag {
        if self.vlan_present() == 0 {
            return Tag::NONE;
        }
        let skb = self.context().skb.skb;
        // SAFETY: the context is the kernel's own.
        let (kind, control) = unsafe {
            ((&raw const (*skb).vlan_proto).read_volatile(), (&raw const (*skb).vlan_tci).read_volatile())
        };
        Tag { ether_type: (kind as u16).to_ne_bytes(), control }
    }

    /// The one field that survives routing and that neither the firewall nor policy rules read.
    #[inline(always)]
    pub fn tc_index(&self) -> u16 {
        // SAFETY: the context is the kernel's own.
        unsafe { (&raw const (*self.context().skb.skb).tc_index).read_volatile() as u16 }
    }

    #[inline(always)]
    pub fn set_tc_index(&mut self, value: u16) {
        // SAFETY: the context is the kernel's own, and tc programs may write this field.
        unsafe { (&raw mut (*self.context().skb.skb).tc_index).write_volatile(value.into()) };
    }

    /// Writes to a packet of which the NIC may have summed every byte.
    #[inline(always)]
    pub fn write_summed<T: Pod>(&mut self, offset: u32, value: &T) {
        let (from, len) = (core::ptr::from_ref(value).cast(), size_of::<T>() as u32);
        // SAFETY: the context is the kernel's own, and the length is that of `value`.
        unsafe {
            helper::bpf_skb_store_bytes(
                self.context().skb.skb,
                offset,
                from,
                len,
                BPF_F_RECOMPUTE_CSUM.into(),
            )
        };
    }
}
