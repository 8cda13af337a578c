//! Frames that XDP redirected and the kernel then dropped, and what the programs need to see them.

use bytemuck::{Pod, Zeroable};

/// What one device has lost since the daemon last looked. Indexed by its [`crate::Meter`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Loss {
    pub packets: u64,
    /// The `errno` for which an ingress was disarmed, or 0 if none was.
    pub error: u64,
}

impl Loss {
    /// `ENOSPC`. It stands for a driver that took only some frames, and gave no error.
    pub const QUEUE_FULL: u64 = 28;
}

/// Where fields lie in the running kernel's structures, in bytes. They are fixed at load.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Offsets {
    /// `ifindex` in `struct net_device`.
    pub device_index: u32,
    /// `nd_net` in `struct net_device`.
    pub device_namespace: u32,
    /// `ns.inum` in `struct net`.
    pub namespace_inode: u32,
    /// `skb` in `struct veth_xdp_buff`, or 0 on a kernel without it.
    pub veth_skb: u32,
    /// `vlan_all` in `struct sk_buff`.
    pub skb_vlan: u32,
}
