//! One path, and BGP's order among several.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Community;

/// A prefix, and the identifier of one of its paths (RFC 7911).
pub type Nlri = (IpNet, u32);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathAttributes {
    pub next_hop: IpAddr,
    /// The nearest first.
    pub as_path: Box<[u32]>,
    /// Its length for route selection, where a set counts as one.
    pub length: u16,
    pub local_preference: u32,
    pub origin: u8,
    pub med: u32,
    /// Only those that can keep it from being a backup, so that many paths have equal attributes.
    pub communities: Box<[Community]>,
    /// It was learnt from another router of this AS or confederation, or leads through this AS.
    pub is_internal: bool,
}

/// What one neighbour says of its paths.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathUpdate {
    /// A session begins, in which it may send so many paths.
    Opened {
        max_paths: u32,
    },
    Announced(Arc<PathAttributes>, Vec<Nlri>),
    Withdrawn(Vec<Nlri>),
    /// The session is over, and all its paths with it.
    Closed,
}

impl PathAttributes {
    /// RFC 4271 section 5.1.5 leaves it to the operator, and every common speaker has this.
    pub const DEFAULT_PREFERENCE: u32 = 100;

    /// A path from an external neighbour, with default attributes.
    pub fn new(next_hop: IpAddr, as_path: &[u32]) -> Self {
        Self {
            next_hop,
            as_path: as_path.into(),
            length: as_path.len().try_into().unwrap_or(u16::MAX),
            local_preference: Self::DEFAULT_PREFERENCE,
            origin: 0,
            med: 0,
            communities: Box::default(),
            is_internal: false,
        }
    }

    /// Whether its next hop is a router of another AS.
    pub fn is_external(&self) -> bool {
        !self.is_internal && !self.as_path.is_empty()
    }

    fn rank(&self) -> (Reverse<u32>, u16, u8) {
        (Reverse(self.local_preference), self.length, self.origin)
    }
}

/// The best first, by those steps of RFC 4271 section 9.1.2.2 that need no IGP. The next hop breaks ties.
pub fn in_order_of_preference<'a>(
    paths: impl IntoIterator<Item = &'a PathAttributes>,
) -> Vec<&'a PathAttributes> {
    let mut paths: Vec<_> = paths.into_iter().collect();
    // MEDs are comparable only within one neighbouring AS, so a path ranks by how many of that AS beat it.
    let rivals = if paths.iter().any(|path| path.med > 0) { paths.clone() } else { Vec::new() };
    paths.sort_unstable_by_key(|path| {
        let beats_it = |other: &&&PathAttributes| {
            other.med < path.med
                && other.rank() == path.rank()
                && other.as_path.first() == path.as_path.first()
        };
        (path.rank(), rivals.iter().filter(beats_it).count(), path.is_internal, path.next_hop)
    });
    paths
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn preference_comes_before_length_and_a_med_counts_only_within_its_as() {
        let path = |host: u8, as_path: &[u32]| PathAttributes::new([192, 0, 2, host].into(), as_path);
        let best_first = [
            PathAttributes { local_preference: 200, ..path(9, &[1, 2, 3]) },
            PathAttributes { med: 50, ..path(2, &[4]) },
            PathAttributes { med: 10, ..path(3, &[5]) },
            PathAttributes { med: 20, ..path(1, &[5]) },
            PathAttributes { origin: 2, ..path(0, &[6]) },
            path(4, &[7, 8]),
        ];
        assert_eq!(in_order_of_preference(best_first.iter().rev()), best_first.iter().collect::<Vec<_>>());
    }
}
