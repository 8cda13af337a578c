//! How a packet gets onto the wire.

use bytemuck::{Pod, Zeroable};

use crate::Family;
use crate::hash::Hasher;

/// The labels that a hop pushes, and the depth of a stack that the programs read.
pub const MAX_LABELS: usize = 8;

/// Entries in the table of directly connected hosts. Where two collide, one is left to the kernel.
pub const NEIGHBOURS: u32 = 1 << 15;

/// All that is needed to send a packet to one neighbour. It never changes while in use.
///
/// A plain IP packet reads only the first cache line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Adjacency {
    /// The destination and source MAC, then the VLAN tags that XDP must add, outermost first.
    pub link: [u8; 20],
    /// How much of `link` XDP writes, or 0 if the interface takes bare IP packets, as tunnels do.
    pub link_len: u8,
    /// The interface's [`crate::Meter`].
    pub meter: u8,
    /// The longest packet of each [`Family`] that fits, before `encap`.
    pub mtu: [u16; Family::COUNT],
    /// The device that XDP redirects to: the port under a sub-interface. 0 if XDP cannot.
    pub xdp_ifindex: u32,
    pub encap: Encap,
}

/// Labels, or an IPv6 header with its segment routing header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Encap {
    /// How much of `bytes` goes in front of the packet.
    pub len: u8,
    /// 1 for SRv6, 0 for MPLS.
    pub srv6: u8,
    /// The TTL of labels, or 0 to propagate the packet's.
    pub ttl: u8,
    /// The [`crate::offload`]s with which a packet cannot enter.
    pub refused: u8,
    /// The interface, if this is a [`Neighbour`]'s adjacency, which has no encapsulation.
    pub neighbour_ifindex: u32,
    /// The headers as on the wire, less what depends on the packet. A [`Neighbour`]'s adjacency holds its address.
    pub bytes: [u32; 38],
}

impl Adjacency {
    /// The two MACs.
    pub const UNTAGGED_LEN: u8 = 12;

    #[inline(always)]
    pub fn is_of_neighbour(&self, ifindex: u32, address: [u32; 4]) -> bool {
        let differences =
            (0..4).fold(0, |differences, at| differences | (self.encap.bytes[at] ^ address[at]));
        differences | (self.encap.neighbour_ifindex ^ ifindex) == 0
    }
}

/// A directly connected host.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Neighbour {
    pub adjacency: u32,
    /// Set by XDP, and cleared by the daemon.
    pub used: u32,
}

impl Neighbour {
    /// `address` is in network order, IPv4 in the first word.
    #[inline(always)]
    pub const fn index(ifindex: u32, address: [u32; 4]) -> u32 {
        let hash = Hasher::new(ifindex as u64).mix(address[0], address[1]).mix(address[2], address[3]);
        hash.finish().0 % NEIGHBOURS
    }
}
