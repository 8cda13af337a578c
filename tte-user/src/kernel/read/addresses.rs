//! The addresses of interfaces.

use std::collections::BTreeMap;
use std::io;

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::address::{AddressAttribute, AddressHeader, AddressMessageBuffer};

use crate::kernel::Interface;
use crate::kernel::netlink::{Attributes, Client, Request, emitted};

pub fn add_to(interfaces: &mut BTreeMap<u32, Interface>, client: &mut Client) -> io::Result<()> {
    let mut addresses =
        client.collect(&Request::dump(libc::RTM_GETADDR, &emitted(&AddressHeader::default())), decode)?;
    addresses.sort_unstable();
    for (index, address) in addresses {
        if let Some(interface) = interfaces.get_mut(&index) {
            interface.addresses.push(address);
        }
    }
    Ok(())
}

/// Decodes a message into an interface's index and its own address.
pub fn decode(body: &[u8]) -> Option<(u32, IpNet)> {
    let buffer = AddressMessageBuffer::new_checked(body).ok()?;
    let header = AddressHeader::parse(&buffer).ok()?;
    let mut own = None;
    for attribute in Attributes(buffer.payload()).buffers() {
        match AddressAttribute::parse(&attribute) {
            // Where both are given, `Address` is the peer's.
            Ok(AddressAttribute::Local(address)) => own = Some(address),
            Ok(AddressAttribute::Address(address)) => own = own.or(Some(address)),
            _ => {}
        }
    }
    Some((header.index, IpNet::new(own?, header.prefix_len).ok()?))
}
