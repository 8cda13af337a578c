//! Netlink without copies: messages and attributes are views into the receive buffer.

mod attributes;
pub mod link;
mod reactor;
mod request;
mod socket;

pub use attributes::{Attributes, array_at, ip_address, text, u16_at, u32_at, u64_at};
use netlink_packet_core::Emitable;
pub use request::{Request, attribute, nested};
pub use socket::{Answer, Client, Drained, Listener, Message, absent_is_empty};
use tte_engine::system::Family;

pub fn family_number(family: Family) -> u8 {
    match family {
        Family::Ipv4 => libc::AF_INET as u8,
        Family::Ipv6 => libc::AF_INET6 as u8,
    }
}

pub fn emitted(header: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; header.buffer_len()];
    header.emit(&mut bytes);
    bytes
}
