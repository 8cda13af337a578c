//! Safe views of the kernel's packet buffers and helper functions.
//!
//! Whatever moves a packet's bytes takes `&mut self`, so the borrow checker enforces the verifier's rule
//! that no pointer into the packet survives it.

#![allow(unsafe_code, reason = "packets are raw memory, and helpers are foreign functions")]

use core::ffi::c_void;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{__sk_buff, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6, BPF_F_ADJ_ROOM_FIXED_GSO, bpf_sock};
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::programs::{TcContext, XdpContext};
use bytemuck::Pod;
use tte_ebpf::{Count, Reason};

#[inline(always)]
pub fn cpu() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { helper::bpf_get_smp_processor_id() }
}

/// `CLOCK_MONOTONIC` as of the last timer tick, which is much cheaper to read than the exact time.
#[inline(always)]
pub fn coarse_now() -> u64 {
    // SAFETY: takes no arguments.
    unsafe { helper::bpf_ktime_get_coarse_ns() }
}

/// The exact `CLOCK_MONOTONIC`, outside any time namespace.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: takes no arguments.
    unsafe { helper::bpf_ktime_get_ns() }
}

/// The number of the timer tick. The verifier turns this call into a load.
#[inline(always)]
pub fn tick() -> u64 {
    // SAFETY: takes no arguments.
    unsafe { helper::bpf_jiffies64() }
}

/// Names the device that a redirect verdict sends to. It cannot fail without flags.
#[inline(always)]
pub fn redirect(ifindex: u32) {
    // SAFETY: takes no pointers.
    unsafe { helper::bpf_redirect(ifindex, 0) };
}

/// Calls `step` with 0, 1 and so on, until it returns `None` or has run `times` times. The verifier follows it once
/// rather than for each turn.
#[inline(always)]
pub fn repeat<W, F: Fn(&mut W, u32) -> Option<()>>(mut work: &mut W, times: u32, _step: F) {
    extern "C" fn turn<W, F: Fn(&mut W, u32) -> Option<()>>(index: u32, work: *mut c_void) -> u64 {
        const { assert!(size_of::<F>() == 0) };
        // SAFETY: `F` has no bytes and `repeat` holds one. `work` points to the reference that `repeat` lends.
        let (step, work) = unsafe { (&*core::ptr::dangling::<F>(), &mut **work.cast::<&mut W>()) };
        match step(work, index) {
            Some(()) => 0,
            None => 1,
        }
    }
    // SAFETY: `turn` has the signature that the kernel calls, and `work` outlives the loop.
    unsafe { helper::bpf_loop(times, turn::<W, F> as *mut c_void, (&raw mut work).cast(), 0) };
}

#[inline(always)]
fn checked(status: i64) -> Result<(), Reason> {
    if status == 0 { Ok(()) } else { Err(Reason::RewriteFailed) }
}

/// Hides a value from LLVM, which would rearrange arithmetic on packet pointers into forms that the verifier
/// refuses, or turn a mask into a branch.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    // SAFETY: it moves a register to itself. Empty assembly would do, but leaves line information that is invalid.
    unsafe {
        core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack, pure));
    }
    #[cfg(not(target_arch = "bpf"))]
    core::hint::black_box(&mut value);
    value
}

/// Makes the verifier forget which offset below 128 this is, so that it follows the code after it once for all.
#[inline(always)]
pub fn any_offset(mut offset: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the second instruction undoes the first, which the verifier cannot tell of a number that it does not know.
    unsafe {
        core::arch::asm!("{0} ^= {1}", "{0} ^= {1}", inout(reg) offset, in(reg) tick(), options(nomem, nostack, pure));
    }
    #[cfg(not(target_arch = "bpf"))]
    core::hint::black_box(&mut offset);
    offset & 0x7f
}

/// The linear part of a packet.
pub trait Packet {
    fn start(&self) -> usize;

    fn end(&self) -> usize;

    /// Calls the hook's helper for storing bytes.
    ///
    /// # Safety
    /// `from` must be readable for `len` bytes.
    unsafe fn store(&mut self, offset: u32, from: *const u8, len: u32) -> i64;

    /// Writes the first `len` bytes of `value`, which are at least two.
    #[inline(always)]
    fn write_part<T: Pod>(&mut self, offset: usize, value: &T, len: usize) -> Result<(), Reason> {
        // The verifier must see each bound on the very register that is passed.
        let len = Some(opaque(len)).filter(|&len| len <= size_of::<T>()).map(opaque).filter(|&len| len >= 2);
        let len = opaque(len.ok_or(Reason::RewriteFailed)?);
        // SAFETY: `len` is within `value`.
        checked(unsafe { self.store(offset as u32, core::ptr::from_ref(value).cast(), len as u32) })
    }

    #[inline(always)]
    fn write<T: Pod>(&mut self, offset: usize, value: &T) -> Result<(), Reason> {
        // SAFETY: the length is that of `value`.
        checked(unsafe {
            self.store(offset as u32, core::ptr::from_ref(value).cast(), size_of::<T>() as u32)
        })
    }

    #[inline(always)]
    fn linear_len(&self) -> u32 {
        opaque(self.end() - self.start()) as u32
    }

    #[inline(always)]
    fn pointer<T: Pod>(&self, offset: usize) -> Result<*mut T, Reason> {
        const { assert!(align_of::<T>() == 1) };
        let at = self.start() + offset;
        if opaque(at + size_of::<T>()) > self.end() {
            return Err(Reason::NotLinear);
        }
        Ok(at as *mut T)
    }

    #[inline(always)]
    fn header<T: Pod>(&self, offset: usize) -> Result<&T, Reason> {
        // SAFETY: `pointer` checked the bounds, and any bytes are a valid, aligned `T`.
        self.pointer(offset).map(|header| unsafe { &*header })
    }
}

pub struct Frame<'a>(&'a XdpContext);

impl Packet for Frame<'_> {
    #[inline(always)]
    unsafe fn store(&mut self, offset: u32, from: *const u8, len: u32) -> i64 {
        // SAFETY: the context is the kernel's own, and the caller vouches for `from`, which is only read.
        unsafe { helper::bpf_xdp_store_bytes(self.0.ctx, offset, from.cast_mut().cast(), len) }
    }

    #[inline(always)]
    fn start(&self) -> usize {
        opaque(self.0.data())
    }

    #[inline(always)]
    fn end(&self) -> usize {
        opaque(self.0.data_end())
    }
}

impl<'a> Frame<'a> {
    pub fn new(context: &'a XdpContext) -> Self {
        Self(context)
    }

    pub fn context(&self) -> &XdpContext {
        self.0
    }

    #[inline(always)]
    pub fn ifindex(&self) -> u32 {
        self.0.ingress_ifindex() as u32
    }

    #[inline(always)]
    pub fn header_mut<T: Pod>(&mut self, offset: usize) -> Result<&mut T, Reason> {
        // SAFETY: as for `header`, and `&mut self` makes this the only reference.
        self.pointer(offset).map(|header| unsafe { &mut *header })
    }

    #[inline(always)]
    pub fn len(&self) -> u32 {
        // SAFETY: the context is the kernel's own.
        unsafe { helper::bpf_xdp_get_buff_len(self.0.ctx) as u32 }
    }

    /// Makes the `old` bytes at its start `new` bytes, of undefined content.
    #[inline(always)]
    pub fn resize_head(&mut self, old: usize, new: usize) -> Result<(), Reason> {
        // SAFETY: the context is the kernel's own.
        checked(unsafe { helper::bpf_xdp_adjust_head(self.0.ctx, old as i32 - new as i32) })
    }

    #[inline(always)]
    pub fn trim(&mut self, bytes: u32) -> Result<(), Reason> {
        // SAFETY: the context is the kernel's own.
        checked(unsafe { helper::bpf_xdp_adjust_tail(self.0.ctx, -(bytes as i32)) })
    }
}

/// A packet at the tc hook.
///
/// It is written through helpers only: one direct write would make the kernel copy the headers of every
/// cloned packet before the program starts.
pub struct Skb<'a>(&'a TcContext);

impl Packet for Skb<'_> {
    #[inline(always)]
    unsafe fn store(&mut self, offset: u32, from: *const u8, len: u32) -> i64 {
        // SAFETY: the context is the kernel's own, and the caller vouches for `from`.
        unsafe { helper::bpf_skb_store_bytes(self.raw(), offset, from.cast(), len, 0) }
    }

    #[inline(always)]
    fn start(&self) -> usize {
        opaque(self.0.data())
    }

    #[inline(always)]
    fn end(&self) -> usize {
        opaque(self.0.data_end())
    }
}

/// Reads fields of the context. Each read is volatile, because the verifier wants it whole and unmerged.
macro_rules! fields {
    ($($name:ident),*) => {
        $(
            #[inline(always)]
            pub fn $name(&self) -> u32 {
                // SAFETY: the context is the kernel's own.
                unsafe { (&raw const (*self.raw()).$name).read_volatile() }
            }
        )*
    };
}

impl<'a> Skb<'a> {
    pub fn new(context: &'a TcContext) -> Self {
        Self(context)
    }

    pub fn context(&self) -> &TcContext {
        self.0
    }

    #[inline(always)]
    fn raw(&self) -> *mut __sk_buff {
        self.0.skb.skb
    }

    fields!(len, wire_len, gso_segs, gso_size, ifindex, ingress_ifindex, mark, protocol, vlan_present);

    /// The bytes and packets on the wire, after segmentation offload.
    #[inline(always)]
    pub fn count(&self) -> Count {
        // A packet from a guest or a tap comes without the number of its segments. This guess may be one short.
        let guess = || self.len().checked_div(self.gso_size()).unwrap_or(0).max(1);
        let packets = Some(self.gso_segs()).filter(|&segments| segments != 0).unwrap_or_else(guess);
        Count { bytes: self.wire_len().max(self.len()).into(), packets: packets.into() }
    }

    /// One of five words that stay with the packet from hook to hook, until IP input or a queue overwrites them.
    #[inline(always)]
    pub fn note<const AT: usize>(&self) -> u32 {
        // SAFETY: the context is the kernel's own.
        unsafe { (&raw const (*self.raw()).cb[AT]).read_volatile() }
    }

    #[inline(always)]
    pub fn set_note<const AT: usize>(&mut self, note: u32) {
        // SAFETY: the context is the kernel's own, and tc programs may write `cb`.
        unsafe { (&raw mut (*self.raw()).cb[AT]).write_volatile(note) };
    }

    /// The local socket that it comes from.
    #[inline(always)]
    pub fn socket(&self) -> Option<&bpf_sock> {
        // SAFETY: the context is the kernel's own, both pointers are checked for null, and the packet holds its socket.
        unsafe {
            let common = (*self.raw()).__bindgen_anon_2.sk;
            if common.is_null() { None } else { helper::bpf_sk_fullsock(common).as_ref() }
        }
    }

    /// Sends a copy out of a device at once, and tells whether the device has reported no error.
    #[inline(always)]
    pub fn send_copy(&mut self, ifindex: u32) -> bool {
        self.0.clone_redirect(ifindex, 0).is_ok()
    }

    /// Makes the first `bytes` linear, or all of a shorter packet.
    #[inline(always)]
    pub fn pull(&mut self, bytes: u32) {
        let wanted = bytes.min(self.len());
        if self.linear_len() < wanted {
            // If this fails, so does the read that needed it.
            let _ = self.0.pull_data(wanted);
        }
    }

    /// Adds `bytes` of zeros in front.
    #[inline(always)]
    pub fn grow(&mut self, bytes: u32) -> Result<(), Reason> {
        // SAFETY: the context is the kernel's own.
        checked(unsafe { helper::bpf_skb_change_head(self.raw(), bytes, 0) })
    }

    /// Makes room for an IPv6 tunnel header after the link header, and tells the offloads of it.
    #[inline(always)]
    pub fn open_ipv6_tunnel(&mut self, bytes: u32) -> Result<(), Reason> {
        let flags = BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 | BPF_F_ADJ_ROOM_FIXED_GSO;
        self.0.adjust_room(bytes as i32, BPF_ADJ_ROOM_MAC, flags.into()).map_err(|_| Reason::RewriteFailed)
    }
}

/// A packet that is read by copying, which reaches beyond its first buffer.
pub trait Bytes {
    /// # Safety
    /// `to` must be writable for `len` bytes.
    unsafe fn copy(&self, offset: u32, to: *mut c_void, len: u32) -> i64;

    #[inline(always)]
    fn load<T: Pod>(&self, offset: u32) -> Option<T> {
        // Zeros would cost a call to a byte-wise `memset`.
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: the length is that of `value`. The helper fills it when it succeeds, and any bytes are a valid `T`.
        unsafe {
            let status = self.copy(offset, value.as_mut_ptr().cast(), size_of::<T>() as u32);
            (status == 0).then(|| value.assume_init())
        }
    }
}

impl Bytes for Frame<'_> {
    #[inline(always)]
    unsafe fn copy(&self, offset: u32, to: *mut c_void, len: u32) -> i64 {
        // SAFETY: the context is the kernel's own, and the caller vouches for `to`.
        unsafe { helper::bpf_xdp_load_bytes(self.context().ctx, offset, to, len) }
    }
}

impl Bytes for Skb<'_> {
    #[inline(always)]
    unsafe fn copy(&self, offset: u32, to: *mut c_void, len: u32) -> i64 {
        // SAFETY: the context is the kernel's own, and the caller vouches for `to`.
        unsafe { helper::bpf_skb_load_bytes(self.raw().cast(), offset, to, len) }
    }
}
