//! What the loader and the kernel look for in the object.
//!
//! aya's macros wrap each function in another, and LLVM would not inline a long one unasked.

#![allow(unsafe_code, reason = "symbol names and sections are set by unsafe attributes")]

use aya_ebpf::bindings::{TC_ACT_REDIRECT, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use tte_ebpf::Reason;

use crate::count::Cpu;
use crate::kernel::{Frame, Skb};
use crate::sender::Sender;

#[xdp(frags)]
#[inline(always)]
pub fn tte_xdp(context: XdpContext) -> u32 {
    let Some(cpu) = Cpu::current() else { return xdp_action::XDP_PASS };
    match crate::xdp::forward(&mut Frame::new(&context), cpu) {
        Ok(()) => {
            cpu.tally(Reason::XdpRedirected);
            xdp_action::XDP_REDIRECT
        }
        Err(reason) => {
            cpu.tally(reason);
            xdp_action::XDP_PASS
        }
    }
}

/// Never `TC_ACT_OK`, which would keep the packet from the filters after ours.
#[classifier]
#[inline(always)]
pub fn tte_egress(context: TcContext) -> i32 {
    let Some(cpu) = Cpu::current() else { return TC_ACT_UNSPEC };
    if crate::tc::divert(&mut Skb::new(&context), cpu) { TC_ACT_REDIRECT } else { TC_ACT_UNSPEC }
}

#[classifier]
#[inline(always)]
pub fn tte_ingress(context: TcContext) -> i32 {
    Sender::note(&mut Skb::new(&context));
    // A packet that gets no note is counted at the egress, under its reason.
    let _ = crate::tc::note_label(&mut Skb::new(&context));
    TC_ACT_UNSPEC
}

/// Never attached. The daemon runs it to learn how its own clock differs from the kernel's.
#[classifier]
#[inline(always)]
pub fn tte_clock(_: TcContext) -> i32 {
    crate::maps::update(&crate::maps::SETTINGS, 0, |settings| settings.kernel_time = crate::kernel::now());
    TC_ACT_UNSPEC
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Never linked in: the verifier would refuse a program that can reach this loop.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
