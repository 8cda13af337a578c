//! The fast path: transit packets are redirected before the kernel allocates anything for them.
//!
//! It takes only packets to which the kernel would have done nothing but forward them, and touches none
//! before every check has passed.

mod arrival;
mod choice;
mod fast_path;
mod ip;
mod label;
mod rewrite;
pub mod steer;

use core::sync::atomic::{Ordering, compiler_fence};

use tte_ebpf::Reason;

pub use self::arrival::Arrival;
pub use self::ip::check_source;
use crate::count::Cpu;
use crate::headers::{Ipv4, Ipv6, ether_type};
use crate::kernel::Frame;
use crate::maps::{self, SETTINGS};

#[inline(always)]
pub fn forward(frame: &mut Frame, cpu: Cpu) -> Result<(), Reason> {
    let settings = maps::get(&SETTINGS, 0)?;
    if settings.forward_all != 0 {
        if fast_path::forward(frame, cpu, settings).is_some() {
            return Ok(());
        }
    } else if settings.diverting == 0 {
        return Err(Reason::NotDiverted);
    }
    // Otherwise LLVM saves what the fast path has read, at that path's cost.
    compiler_fence(Ordering::SeqCst);
    let arrival = Arrival::read(frame)?;
    match arrival.ether_type {
        ether_type::IPV4 => ip::forward::<Ipv4>(frame, cpu, settings, arrival),
        ether_type::IPV6 => ip::forward::<Ipv6>(frame, cpu, settings, arrival),
        ether_type::MPLS => label::forward(frame, cpu, settings, arrival),
        _ => Err(Reason::NotIp),
    }
}
