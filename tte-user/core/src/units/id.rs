//! Dense identifiers. Whoever hands them out counts from zero and reuses freed ones, since they index arrays.

use serde::{Deserialize, Serialize};

macro_rules! dense_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u32);

        impl $name {
/// The identifier's place in an array.
            pub const fn index(self) -> usize {
                self.0 as usize
            }

            /// The identifier of a place in an array.
            ///
            /// # Panics
            /// If `index` needs more than 32 bits.
            pub fn from_index(index: usize) -> Self {
                Self(u32::try_from(index).expect("identifiers fit 32 bits"))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

dense_id! {
    /// A prefix or label on one primary link.
    FlowId
}
dense_id! {
    /// An outgoing interface of this router.
    LinkId
}
dense_id! {
    /// One direction of a physical port, on this router or another.
    PortId
}
dense_id! {
    /// A backup path.
    PathId
}
dense_id! {
    /// A list of backup paths that many flows share.
    BackupSetId
}
dense_id! {
    /// A router or pseudonode of a [`Topology`](crate::topology::Topology).
    RouterId
}
dense_id! {
    /// One direction of a link of a [`Topology`](crate::topology::Topology), on any router.
    EdgeId
}
