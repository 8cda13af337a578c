//! The devices that carry the packets of a tunnel or a bridge.

/// What lies beneath an interface that does more than add a tag.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Underlay {
    /// By index.
    pub devices: Vec<u32>,
}
