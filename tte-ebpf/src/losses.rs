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
    /// `skb` in `struct veth_xdp_buff`, or 0 on a kernel that lacks it or one of the next three.
    pub veth_skb: u32,
    /// `vlan_all` in `struct sk_buff`.
    pub skb_vlan: u32,
    /// The BTF id of `struct sk_buff_list`, whose first member points to a `struct sk_buff`.
    pub skb_list_type: u32,
    /// The BTF id of the kernel function `bpf_rdonly_cast`.
    pub cast_function: u32,
    /// `dev` in `struct sk_buff`.
    pub skb_device: u32,
    /// `sk` in `struct sk_buff`, or 0 if the fields of a socket are not known.
    pub skb_socket: u32,
    /// `uc_index` in `struct inet_sock`.
    pub socket_interface: u32,
    /// `pinet6` in `struct inet_sock`, or 0 on a kernel without IPv6.
    pub socket_ipv6: u32,
    /// `ucast_oif` and `sticky_pktinfo.ipi6_ifindex` in `struct ipv6_pinfo`.
    pub ipv6_interfaces: [u32; 2],
    /// The bit of `encapsulation` in `struct sk_buff`, or 0 if it is not known.
    pub skb_encapsulation_bit: u32,
    /// `mac_header` and `inner_network_header` in `struct sk_buff`.
    pub skb_headers: [u32; 2],
}

impl Offsets {
    /// No helper has this number. The loader turns each call of it into one of `cast_function`.
    pub const CAST_PLACEHOLDER: u32 = 0x7e7e_ca57;
}
