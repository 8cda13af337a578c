//! Link messages.

use netlink_packet_core::Parseable;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{LinkHeader, LinkMessageBuffer};

use super::{Attributes, Request, emitted};

const RTEXT_FILTER_SKIP_STATS: u32 = 1 << 3;

pub fn request() -> Request {
    Request::dump(libc::RTM_GETLINK, &emitted(&LinkHeader::default()))
        .attribute(libc::IFLA_EXT_MASK, &RTEXT_FILTER_SKIP_STATS.to_ne_bytes())
}

/// The parts of a link message, unless it is a bridge's message about one of its ports.
pub fn split(body: &[u8]) -> Option<(LinkHeader, Attributes<'_>)> {
    let buffer = LinkMessageBuffer::new_checked(body).ok()?;
    let header = LinkHeader::parse(&buffer).ok()?;
    (header.interface_family == AddressFamily::Unspec).then(|| (header, Attributes(buffer.payload())))
}
