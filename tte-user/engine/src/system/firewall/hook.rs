//! Where base chains are attached.

/// Where a base chain sees traffic that tte may divert.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hook {
    Ingress(Vec<InterfacePattern>),
    /// The prerouting or input hook of the bridge family.
    BridgeInput,
    Prerouting,
    Forward,
    Output,
    Postrouting,
    Egress(Vec<InterfacePattern>),
    BridgeOutput,
    BridgePostrouting,
}

impl Hook {
    /// Whether its chains belong to a device, and see the frames that it sends.
    pub fn sees_frames(&self) -> bool {
        matches!(self, Self::Egress(_) | Self::BridgeOutput | Self::BridgePostrouting)
    }

    /// Whether packets come here with their path chosen.
    pub fn follows_routing(&self) -> bool {
        !matches!(self, Self::Ingress(_) | Self::BridgeInput | Self::Prerouting)
    }
}

/// How a chain names its devices.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum InterfacePattern {
    Name(String),
    /// Every name that starts so.
    Prefix(String),
}

impl InterfacePattern {
    pub fn matches(&self, name: &str) -> bool {
        match self {
            Self::Name(own) => name == own,
            Self::Prefix(prefix) => name.starts_with(prefix),
        }
    }
}
