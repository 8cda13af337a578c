//! A BGP edge in the standard [`crate::Topology`]: the receiver plays two transit providers.

mod router;
mod transits;

pub use router::{BgpDaemon, EdgeRouter};
pub use transits::Transits;

use crate::Link;

const OWN_ASN: u32 = 65001;
/// Each provider's link and AS.
const PROVIDERS: [(Link, u32); 2] = [(Link::PRIMARY, 64501), (Link::BACKUP, 64502)];
