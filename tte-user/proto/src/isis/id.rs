//! The names of nodes and LSPs.

use std::fmt;

use tte_core::config::SystemId;

/// Names a router, or a LAN for which a router speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId {
    pub system: SystemId,
    /// Zero for the router itself.
    pub pseudonode: u8,
}

/// Names one fragment of what a node advertises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspId {
    pub node: NodeId,
    /// Without fragment zero, the others do not count.
    pub fragment: u8,
}

impl NodeId {
    pub const fn router(system: SystemId) -> Self {
        Self { system, pseudonode: 0 }
    }

    pub const fn is_pseudonode(self) -> bool {
        self.pseudonode != 0
    }

    /// Its identifier in a topology: `0000.0000.0001` for a router, `0000.0000.0001.02` for a LAN.
    pub fn topology_id(self) -> String {
        if self.is_pseudonode() { self.to_string() } else { self.system.to_string() }
    }

    pub const fn fragment(self, fragment: u8) -> LspId {
        LspId { node: self, fragment }
    }

    pub const fn octets(self) -> [u8; 7] {
        let [a, b, c, d, e, f] = self.system.0;
        [a, b, c, d, e, f, self.pseudonode]
    }
}

impl LspId {
    /// Where a complete sequence numbers PDU starts.
    pub const FIRST: Self = NodeId::router(SystemId([0; 6])).fragment(0);
    /// Where it ends.
    pub const LAST: Self = NodeId { system: SystemId([u8::MAX; 6]), pseudonode: u8::MAX }.fragment(u8::MAX);

    pub const fn octets(self) -> [u8; 8] {
        let [a, b, c, d, e, f, g] = self.node.octets();
        [a, b, c, d, e, f, g, self.fragment]
    }

    /// The next in order, or the last again.
    pub fn successor(self) -> Self {
        u64::from_be_bytes(self.octets()).saturating_add(1).to_be_bytes().into()
    }
}

impl From<[u8; 7]> for NodeId {
    fn from([system @ .., pseudonode]: [u8; 7]) -> Self {
        Self { system: SystemId(system), pseudonode }
    }
}

impl From<[u8; 8]> for LspId {
    fn from([node @ .., fragment]: [u8; 8]) -> Self {
        Self { node: node.into(), fragment }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02x}", self.system, self.pseudonode)
    }
}
