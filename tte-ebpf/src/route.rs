//! Where the packets of a flow go.

use bytemuck::{Pod, Zeroable};

pub const BUCKETS: usize = 256;

/// Next hops of a multipath route. A wider route is left to the kernel.
pub const MAX_MEMBERS: usize = 16;

/// Backup paths. Path 0 means "home".
pub const MAX_PATHS: u32 = 4096;

/// One flow on one link. A multipath route is a chain of slots, one for each next hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Slot(pub u64);

impl Slot {
    /// Slots and hops are numbered in 24 bits.
    pub const MAX_INDEX: u32 = (1 << 24) - 1;

    pub const fn new(hop: u32, next: u32, plan: u16) -> Self {
        Self(hop as u64 | (next as u64) << 24 | (plan as u64) << 48)
    }

    /// The primary next hop, or 0 if the kernel must keep the route.
    pub const fn hop(self) -> u32 {
        self.0 as u32 & Self::MAX_INDEX
    }

    /// The slot of the route's next member, or 0.
    pub const fn next(self) -> u32 {
        (self.0 >> 24) as u32 & Self::MAX_INDEX
    }

    /// The flow's [`Plan`], or 0 if all of it is home.
    pub const fn plan(self) -> u16 {
        (self.0 >> 48) as u16
    }

    pub const fn with_plan(self, plan: u16) -> Self {
        Self::new(self.hop(), self.next(), plan)
    }
}

/// The backup path of each bucket, or 0 for those at home. Flows with the same split share a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Plan(pub [u16; BUCKETS]);

/// A next hop of a route, or a backup path. Only its first word changes while it is in use.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Hop {
    /// 0 while the interface is down or the neighbour unresolved.
    pub adjacency: u32,
    /// The longest packet that the route takes, before its labels. 0 if only the kernel can tell whether a packet
    /// takes this hop.
    pub mtu: u16,
    /// A member of a multipath route takes the hashes up to this one that earlier members left.
    pub last_hash: u16,
    pub ifindex: u32,
    /// The bytes of the labels that a route pushes or swaps in.
    pub pushed: u16,
    /// 1 if the destination itself is the neighbour.
    pub on_link: u8,
    /// 1 if a backup path would hand what arrives on its interface back to the sender, as it came.
    pub faces_sender: u8,
    /// A route's gateway in network order, IPv4 in the first word. Zero unless it has one of its own family.
    pub gateway: [u32; 4],
}

impl Hop {
    /// Whether `address` is the gateway itself. Single-hop BGP and BFD break if their packets take another link.
    #[inline(always)]
    pub fn has_gateway(&self, address: [u32; 4]) -> bool {
        (0..4).fold(0, |differences, at| differences | (self.gateway[at] ^ address[at])) == 0
    }
}
