//! What tte is measured against, and the generator that feeds them all. Every program is `frags`, as tte's is,
//! since a tail call cannot mix the two kinds.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]
#![allow(unsafe_code, reason = "packets are raw memory, and helpers are foreign functions")]

use core::mem::MaybeUninit;

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_FIB_LOOKUP_DIRECT, bpf_fib_lookup};
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, LpmTrie, PerCpuArray, ProgramArray};
use aya_ebpf::programs::XdpContext;
use bytemuck::{Pod, Zeroable};
use tte_baselines::{
    Budget, FRAME_LEN, MAX_CORES, SEQUENCE_LEN, Template, V4_PATCH_AT, V4Key, V6_PATCH_AT, V6Key,
};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[map]
static TEMPLATE: Array<Template> = Array::with_max_entries(1, 0);
#[map]
static SEQUENCE: Array<[u16; 8]> = Array::with_max_entries(SEQUENCE_LEN, 0);
#[map]
static CURSOR: PerCpuArray<u32> = PerCpuArray::with_max_entries(1, 0);
#[map]
static BUDGET: Array<Budget> = Array::with_max_entries(MAX_CORES, 0);
/// The program that `generate` or `sink` hands a frame to.
#[map]
static NEXT: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
static TRIE_V4: LpmTrie<V4Key, u32> = LpmTrie::with_max_entries(1 << 21, BPF_F_NO_PREALLOC);
#[map]
static TRIE_V6: LpmTrie<V6Key, u32> = LpmTrie::with_max_entries(1 << 21, BPF_F_NO_PREALLOC);
/// Bytes by prefix. The loader sets its size.
#[map]
static FLOWS: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);
/// Packets that the sink took, by the last byte of their destination MAC.
#[map]
static ARRIVED: PerCpuArray<u64> = PerCpuArray::with_max_entries(16, 0);

/// A frame, aligned as the kernel's buffers are so that it is copied in words.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
struct Frame([u8; FRAME_LEN]);

impl Frame {
    #[inline(always)]
    fn words(&mut self) -> &mut [u64; FRAME_LEN / 8] {
        bytemuck::must_cast_mut(self)
    }

    /// Its bytes in pairs, from an even offset on.
    #[inline(always)]
    fn pairs(&mut self, from: usize) -> &mut [u16] {
        &mut bytemuck::must_cast_mut::<_, [u16; FRAME_LEN / 2]>(self)[from / 2..]
    }
}

/// Volatile, or LLVM would call a `memmove` or `memset` that goes byte by byte and costs more than the rest.
#[inline(always)]
fn copy<T: Copy>(to: &mut [T], from: &[T]) {
    // SAFETY: a reference is valid and aligned for a write.
    to.iter_mut().zip(from).for_each(|(to, &from)| unsafe { core::ptr::write_volatile(to, from) });
}

#[inline(always)]
fn frame(context: &mut XdpContext) -> Option<&mut Frame> {
    let start = context.data();
    // SAFETY: the bounds are checked, and any bytes are a valid frame.
    (start + FRAME_LEN <= context.data_end()).then(|| unsafe { &mut *(start as *mut Frame) })
}

#[inline(always)]
fn bytes<const N: usize>(frame: &Frame, at: usize) -> [u8; N] {
    bytemuck::pod_read_unaligned(&frame.0[at..at + N])
}

#[inline(always)]
fn add(counters: &PerCpuArray<u64>, index: u32, amount: u64) {
    if let Some(counter) = counters.get_ptr_mut(index) {
        // SAFETY: the entry is this CPU's own.
        unsafe { *counter += amount };
    }
}

/// Takes a packet from this CPU's budget, once it is due.
#[inline(always)]
fn spend() -> Option<()> {
    /// Readings of the clock, which together outlast any gap.
    const PATIENCE: u32 = 500;
    /// How far it catches up after it was held up, in ns.
    const MAX_LAG: u64 = 1_000_000;
    // SAFETY: the helper takes no arguments, and the entry is this CPU's own.
    let budget = unsafe { &mut *BUDGET.get_ptr_mut(helper::bpf_get_smp_processor_id())? };
    budget.packets = budget.packets.checked_sub(1)?;
    if budget.gap != 0 {
        // SAFETY: takes no arguments.
        let mut clock = (0..PATIENCE).map(|_| unsafe { helper::bpf_ktime_get_ns() });
        let now = clock.find(|&now| now >= budget.due).unwrap_or(budget.due);
        budget.due = budget.due.max(now - MAX_LAG) + budget.gap;
    }
    Some(())
}

/// Makes each run a fresh packet to the next destination: a repeated one would measure the cache.
#[xdp(frags)]
pub fn generate(mut context: XdpContext) -> u32 {
    let Some((template, cursor)) = TEMPLATE.get(0).zip(CURSOR.get_ptr_mut(0)) else { return XDP_ABORTED };
    if template.ifindex != 0 && spend().is_none() {
        return XDP_DROP;
    }
    // SAFETY: the entry is this CPU's own.
    let cursor = unsafe { &mut *cursor };
    *cursor = cursor.wrapping_add(1) % SEQUENCE_LEN;
    let Some((patch, frame)) = SEQUENCE.get(*cursor).zip(frame(&mut context)) else { return XDP_ABORTED };
    copy(frame.words(), &template.frame);
    match template.ipv6 {
        0 => copy(frame.pairs(V4_PATCH_AT), patch),
        _ => copy(frame.pairs(V6_PATCH_AT), patch),
    }
    if template.ifindex != 0 {
        // SAFETY: takes no pointers.
        return unsafe { helper::bpf_redirect(template.ifindex, 0) } as u32;
    }
    // SAFETY: nothing of this program's state is needed afterwards.
    unsafe { NEXT.tail_call(&context, 0) };
    XDP_ABORTED
}

#[xdp(frags)]
pub fn empty(_: XdpContext) -> u32 {
    XDP_PASS
}

/// Counts a unicast frame, and gives its buffer to the generator.
#[xdp(frags)]
pub fn sink(mut context: XdpContext) -> u32 {
    if let Some(frame) = frame(&mut context).filter(|frame| frame.0[0] & 1 == 0) {
        add(&ARRIVED, frame.0[5].into(), 1);
        // SAFETY: nothing of this program's state is needed afterwards.
        unsafe { NEXT.tail_call(&context, 0) };
    }
    XDP_DROP
}

/// Finds the prefix in an LPM trie and counts the packet for it.
#[xdp(frags)]
pub fn lpm(mut context: XdpContext) -> u32 {
    let flow = frame(&mut context).and_then(|frame| match bytes(frame, 12) {
        [0x08, 0x00] => TRIE_V4.get(Key::new(32, bytes(frame, 30))),
        _ => TRIE_V6.get(Key::new(128, bytes(frame, 38))),
    });
    let Some(&flow) = flow else { return XDP_DROP };
    add(&FLOWS, flow, FRAME_LEN as u64);
    XDP_PASS
}

/// Forwards by `bpf_fib_lookup`, in its fastest form: no policy rules, no counters and no checks but the TTL's.
#[xdp(frags)]
pub fn fib(mut context: XdpContext) -> u32 {
    const WORDS: usize = size_of::<bpf_fib_lookup>() / size_of::<u64>();
    let mut room = [MaybeUninit::<u64>::uninit(); WORDS];
    copy(&mut room, &[MaybeUninit::new(0); WORDS]);
    // SAFETY: the structure is plain integers, of this size and no greater alignment.
    let query: &mut bpf_fib_lookup = unsafe { &mut *room.as_mut_ptr().cast() };
    query.ifindex = context.ingress_ifindex() as u32;
    let raw = context.ctx;
    let Some(frame) = frame(&mut context) else { return XDP_PASS };
    let ipv4 = match bytes(frame, 12) {
        [0x08, 0x00] if frame.0[22] > 1 => true,
        [0x86, 0xdd] if frame.0[21] > 1 => false,
        _ => return XDP_PASS,
    };
    if ipv4 {
        (query.family, query.l4_protocol) = (AF_INET, frame.0[23]);
        query.__bindgen_anon_1.tot_len = u16::from_be_bytes(bytes(frame, 16));
        query.__bindgen_anon_3.ipv4_src = u32::from_ne_bytes(bytes(frame, 26));
        query.__bindgen_anon_4.ipv4_dst = u32::from_ne_bytes(bytes(frame, 30));
    } else {
        (query.family, query.l4_protocol) = (AF_INET6, frame.0[20]);
        query.__bindgen_anon_1.tot_len = u16::from_be_bytes(bytes(frame, 18));
        // SAFETY: both are unions of plain integers.
        let (source, destination) =
            unsafe { (&mut query.__bindgen_anon_3.ipv6_src, &mut query.__bindgen_anon_4.ipv6_dst) };
        copy(bytemuck::must_cast_slice_mut(source), frame.pairs(22));
        copy(bytemuck::must_cast_slice_mut(destination), frame.pairs(38));
    }
    // SAFETY: the context is the kernel's own, and the length is that of `query`.
    if unsafe { helper::bpf_fib_lookup(raw.cast(), query, size_of_val(query) as i32, BPF_FIB_LOOKUP_DIRECT) }
        != 0
    {
        return XDP_PASS;
    }
    if ipv4 {
        let checksum = u32::from(u16::from_be_bytes(bytes(frame, 24))) + 0x100;
        frame.0[24..26].copy_from_slice(&((checksum + u32::from(checksum >= 0xffff)) as u16).to_be_bytes());
        frame.0[22] -= 1;
    } else {
        frame.0[21] -= 1;
    }
    copy(frame.pairs(0), &bytemuck::must_cast::<_, [u16; 6]>([query.dmac, query.smac]));
    // SAFETY: takes no pointers.
    unsafe { helper::bpf_redirect(query.ifindex, 0) as u32 }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
