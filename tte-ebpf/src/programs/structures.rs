//! Reads the kernel's own structures, at offsets that the loader takes from its BTF.

#![allow(unsafe_code, reason = "globals have unmangled names, and the helper takes a raw address")]

use aya_ebpf::Global;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use aya_ebpf::programs::{TcContext, XdpContext};
use bytemuck::Pod;
use tte_ebpf::Offsets;

#[unsafe(no_mangle)]
static OFFSETS: Global<Offsets> = Global::new(bytemuck::must_cast([0_u8; size_of::<Offsets>()]));

/// The inode of the daemon's network namespace.
#[unsafe(no_mangle)]
static NAMESPACE: Global<u32> = Global::new(0);

#[inline(always)]
fn field<T: Pod>(structure: u64, offset: u32) -> Option<T> {
    // SAFETY: the helper fails at an address that it cannot read, and any bytes are a valid `T`.
    unsafe { bpf_probe_read_kernel((structure + u64::from(offset)) as *const T) }.ok()
}

/// The index of a `struct net_device`, unless it is in another namespace.
#[inline(always)]
pub fn own_ifindex(device: u64) -> Option<u32> {
    let offsets = OFFSETS.load();
    let inode: u32 = field(field(device, offsets.device_namespace)?, offsets.namespace_inode)?;
    if inode == NAMESPACE.load() { field(device, offsets.device_index) } else { None }
}

/// The index of the device of a `struct sk_buff`, unless that is in another namespace.
#[inline(always)]
pub fn device_of(skb: u64) -> Option<u32> {
    own_ifindex(field(skb, OFFSETS.load().skb_device)?)
}

/// Whether the packet's socket, which must be one of IP, has `IP_UNICAST_IF`, `IPV6_UNICAST_IF` or a lasting
/// `IPV6_PKTINFO` with an interface.
#[inline(always)]
pub fn has_unicast_interface(context: &TcContext) -> bool {
    let Offsets { skb_socket, socket_interface, socket_ipv6, ipv6_interfaces: [unicast, sticky], .. } =
        OFFSETS.load();
    if skb_socket == 0 {
        return false;
    }
    let index = |structure, offset| field::<u32>(structure, offset).unwrap_or(0);
    let socket = field(context.skb.skb as u64, skb_socket).unwrap_or(0);
    let ipv6 = if socket_ipv6 == 0 { 0 } else { field(socket, socket_ipv6).unwrap_or(0) };
    index(socket, socket_interface) != 0 || (ipv6 != 0 && index(ipv6, unicast) | index(ipv6, sticky) != 0)
}

/// Where the inner IP header of a packet lies whose offloads are set up for a tunnel. Call it at the egress only.
#[inline(always)]
pub fn inner_ip_at(context: &TcContext) -> Option<u32> {
    let Offsets { skb_encapsulation_bit: bit, skb_headers: [outer, inner], .. } = OFFSETS.load();
    let skb = context.skb.skb as u64;
    if bit == 0 || field::<u8>(skb, bit / u8::BITS)? & 1 << (bit % u8::BITS) == 0 {
        return None;
    }
    Some(field::<u16>(skb, inner)?.wrapping_sub(field(skb, outer)?).into())
}

/// Whether a frame on a veth may have a VLAN tag beside it. `veth_xdp_rx_vlan_tag` looks at the same fields, but only a
/// program that is bound to one device may call that.
#[inline(always)]
pub fn has_lifted_tag(context: &XdpContext) -> bool {
    let Offsets { veth_skb, skb_vlan, skb_list_type, .. } = OFFSETS.load();
    // The verifier then skips the call, which an older kernel does not offer.
    if veth_skb == 0 {
        return true;
    }
    // This runs for every frame. The verifier turns the cast into a move, whereas `field` would cost three calls.
    // SAFETY: the loader makes this a call of `bpf_rdonly_cast`, and the kernel guards each load through its result.
    unsafe {
        let cast: extern "C" fn(u64, u32) -> *const *const u8 =
            core::mem::transmute(Offsets::CAST_PLACEHOLDER as usize);
        let skb = cast(context.ctx as u64 + u64::from(veth_skb), skb_list_type).read_volatile();
        // Without an skb, another XDP program has sent the frame, and so any tag is in it.
        !skb.is_null() && skb.add(skb_vlan as usize).cast::<u32>().read_volatile() != 0
    }
}
