//! Reads the kernel's own structures, at offsets that the loader takes from its BTF.

#![allow(unsafe_code, reason = "globals have unmangled names, and the helper takes a raw address")]

use aya_ebpf::Global;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use aya_ebpf::programs::XdpContext;
use bytemuck::Pod;
use tte_ebpf::Offsets;

#[unsafe(no_mangle)]
static OFFSETS: Global<Offsets> = Global::new(Offsets {
    device_index: 0,
    device_namespace: 0,
    namespace_inode: 0,
    veth_skb: 0,
    skb_vlan: 0,
});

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

/// Whether a frame on a veth may have a VLAN tag beside it. `veth_xdp_rx_vlan_tag` looks at the same fields, but only a
/// program that is bound to one device may call that.
#[inline(always)]
pub fn has_lifted_tag(context: &XdpContext) -> bool {
    let Offsets { veth_skb, skb_vlan, .. } = OFFSETS.load();
    // The verifier then skips the helper, which a locked-down kernel does not offer.
    if veth_skb == 0 {
        return true;
    }
    match field(context.ctx as u64, veth_skb) {
        // Another XDP program has sent the frame, and so any tag is in it.
        Some(0) => false,
        Some(skb) => field::<u32>(skb, skb_vlan) != Some(0),
        None => true,
    }
}
