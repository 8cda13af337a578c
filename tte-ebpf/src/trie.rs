//! The longest-prefix-match table: a leaf-pushed trie with a 16-bit root and 8-bit strides below it.
//!
//! On a full IPv4 table a lookup costs one cache miss, as in DIR-24-8, because the 256 KiB root stays in
//! cache. Unlike DIR-24-8, its memory follows the number of routes.

use bytemuck::{Pod, Zeroable};

use crate::{Family, Slot};

pub const FANOUT: usize = 256;

/// Nodes at the start of the table that form the roots: one for each family and first byte.
pub const ROOT_NODES: u32 = (Family::COUNT * FANOUT) as u32;

/// The slots up to this one have no hop. Slot `n` stands for any prefix of length `n` that the kernel must keep, so
/// that such a route hides the one that covers it without using a slot of its own. The last is that of
/// [`Entry::UNKNOWN`].
pub const KERNEL_SLOTS: u32 = 129;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Node(pub [Entry; FANOUT]);

/// A child node, or a leaf: the slot of the longest matching prefix.
///
/// A leaf also repeats a slot that has nothing but a low hop, which spares most packets a cache miss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Entry(pub u32);

impl Entry {
    /// No prefix matches but the default route. That one is kept in [`crate::Settings`], so that changing
    /// it does not rewrite the whole trie.
    pub const DEFAULT: Self = Self(0);

    /// There was no memory for the routes below this entry, so the kernel keeps all of its addresses.
    pub const UNKNOWN: Self = Self(KERNEL_SLOTS);

    const CHILD: u32 = 1 << 31;

    const HOP_SHIFT: u32 = Slot::MAX_INDEX.count_ones();

    /// A leaf that leaves it to packets to read the slot.
    pub const fn leaf(id: u32) -> Self {
        Self(id)
    }

    /// A leaf that repeats `slot` if it can.
    pub const fn repeating(id: u32, slot: Slot) -> Self {
        let fits = slot.0 < (Self::CHILD >> Self::HOP_SHIFT) as u64;
        Self(if fits { id | slot.hop() << Self::HOP_SHIFT } else { id })
    }

    /// The number of a leaf's slot.
    pub const fn id(self) -> u32 {
        self.0 & Slot::MAX_INDEX
    }

    /// A leaf's copy of its slot, if it has one.
    pub const fn slot(self) -> Option<Slot> {
        match self.0 >> Self::HOP_SHIFT {
            0 => None,
            hop => Some(Slot(hop as u64)),
        }
    }

    /// Whether a leaf is one of the [`KERNEL_SLOTS`].
    pub const fn is_kept(self) -> bool {
        self.0.wrapping_sub(1) < KERNEL_SLOTS
    }

    pub const fn branch(node: u32) -> Self {
        Self(node | Self::CHILD)
    }

    pub const fn child(self) -> Option<u32> {
        if self.0 & Self::CHILD == 0 { None } else { Some(self.0 & !Self::CHILD) }
    }
}

/// The node that the second byte of a key indexes.
pub const fn root(family: Family, first_byte: u8) -> u32 {
    family as u32 * FANOUT as u32 + first_byte as u32
}
