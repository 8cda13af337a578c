//! The XDP and tc programs of tte.
//!
//! The tc program sits on the egress of each measured link and counts all that the kernel sends there. XDP
//! counts only what it redirects, which the kernel never sees. So no byte is counted twice, and whatever
//! XDP does not care to handle is still diverted correctly, after the kernel has done its part.

#![cfg_attr(target_arch = "bpf", no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", expect(internal_features, reason = "the only way to an atomic addition"))]
#![no_main]

mod count;
mod diverted;
mod encap;
mod entry;
mod evidence;
mod headers;
mod heartbeat;
mod ip;
mod kernel;
mod lookup;
mod losses;
mod maps;
mod mpls;
mod needs;
mod rules;
mod sender;
mod structures;
mod tc;
mod transport;
mod unaligned;
mod xdp;
