//! What a backup path puts around a packet.

use std::fmt;
use std::net::Ipv6Addr;

/// The most labels that a backup pushes.
pub const MAX_LABELS: usize = 8;

/// The most SRv6 segments of a backup.
pub const MAX_SEGMENTS: usize = 6;

/// Labels below this have special meanings (RFC 3032 section 2.1).
pub const FIRST_UNRESERVED_LABEL: u32 = 16;

/// The only reserved labels that may be pushed (RFC 4182).
const EXPLICIT_NULLS: [u32; 2] = [0, 2];

const LABEL_BYTES: u32 = 4;
const IPV6_HEADER_BYTES: u32 = 40;
const ROUTING_HEADER_BYTES: u32 = 8;
const SEGMENT_BYTES: u32 = 16;

pub fn may_be_pushed(label: u32) -> bool {
    label >= FIRST_UNRESERVED_LABEL || EXPLICIT_NULLS.contains(&label)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Tunnel {
    /// The packet goes to the next hop as it is.
    #[default]
    None,
    /// Up to [`MAX_LABELS`] labels, top first. They go on top of any that the packet has on its primary.
    Mpls(Vec<u32>),
    /// H.Encaps (RFC 8986 section 5.1).
    Srv6 {
        /// Up to [`MAX_SEGMENTS`], in the order visited.
        segments: Vec<Ipv6Addr>,
        /// H.Encaps.Red: the first segment is only in the destination address.
        reduced: bool,
        /// The outer source address. By default, one of the router's own.
        source: Option<Ipv6Addr>,
    },
}

impl Tunnel {
    /// How much longer it makes a packet.
    pub fn overhead(&self) -> u32 {
        match self {
            Self::None => 0,
            Self::Mpls(labels) => LABEL_BYTES * labels.len() as u32,
            Self::Srv6 { segments, reduced, .. } => {
                match segments.len().saturating_sub(usize::from(*reduced)) {
                    0 => IPV6_HEADER_BYTES,
                    listed => IPV6_HEADER_BYTES + ROUTING_HEADER_BYTES + SEGMENT_BYTES * listed as u32,
                }
            }
        }
    }
}

/// Such as `labels 16002/16004` or `segments fc00:2::1, fc00:4::1`. A plain next hop is empty.
impl fmt::Display for Tunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn join(items: &[impl ToString], separator: &str) -> String {
            items.iter().map(ToString::to_string).collect::<Vec<_>>().join(separator)
        }
        match self {
            Self::None => Ok(()),
            Self::Mpls(labels) => write!(f, "labels {}", join(labels, "/")),
            Self::Srv6 { segments, .. } => write!(f, "segments {}", join(segments, ", ")),
        }
    }
}
