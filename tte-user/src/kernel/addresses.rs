//! The addresses of interfaces.

use std::collections::BTreeMap;
use std::io;

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::address::{AddressHeader, AddressMessageBuffer};
use tte_engine::system::Interface;

use crate::kernel::netlink::{Attributes, Client, Request, emitted, ip_address};

pub fn add_to(interfaces: &mut BTreeMap<u32, Interface>, client: &mut Client) -> io::Result<()> {
    let mut addresses = client.collect(&request(), decode)?;
    addresses.sort_unstable();
    for (index, address) in addresses {
        if let Some(interface) = interfaces.get_mut(&index) {
            interface.addresses.push(address);
        }
    }
    Ok(())
}

pub fn request() -> Request {
    Request::dump(libc::RTM_GETADDR, &emitted(&AddressHeader::default()))
}

pub fn is_permanent(body: &[u8]) -> bool {
    const FLAGS_OFFSET: usize = 2;
    body.get(FLAGS_OFFSET).is_some_and(|&flags| u32::from(flags) & libc::IFA_F_PERMANENT != 0)
}

/// Decodes a message into an interface's index and its own address.
pub fn decode(body: &[u8]) -> Option<(u32, IpNet)> {
    let buffer = AddressMessageBuffer::new_checked(body).ok()?;
    let header = AddressHeader::parse(&buffer).ok()?;
    let attributes = Attributes(buffer.payload());
    // Where both are given, `IFA_ADDRESS` is the peer's.
    let own = ip_address(attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?)?;
    Some((header.index, IpNet::new(own, header.prefix_len).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_of_another_size_spoils_nothing() {
        let header = AddressHeader { index: 2, prefix_len: 24, ..AddressHeader::default() };
        let message = Request::new(0, &emitted(&header))
            .attribute(libc::IFA_CACHEINFO, &[0; 4])
            .attribute(libc::IFA_ADDRESS, &[10, 0, 0, 2])
            .attribute(libc::IFA_LOCAL, &[10, 0, 0, 1]);
        assert_eq!(decode(&message.body), Some((2, "10.0.0.1/24".parse().unwrap())));
    }
}
