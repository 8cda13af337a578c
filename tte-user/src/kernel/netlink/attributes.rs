//! Reading attributes and fixed fields. Whatever is truncated reads as absent, where the parsers of
//! `netlink-packet-route` may panic.

use std::net::IpAddr;

use netlink_packet_core::{NLA_HEADER_SIZE, NLA_TYPE_MASK};

/// Messages and attributes start at multiples of this.
pub const ALIGNMENT: usize = 4;

/// A run of attributes. It yields each one's type and value.
#[derive(Clone, Debug, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// The attributes that follow a fixed header.
    pub fn after(header_length: usize, bytes: &'a [u8]) -> Self {
        Self(bytes.get(header_length..).unwrap_or_default())
    }

    pub fn get(&self, kind: u16) -> Option<&'a [u8]> {
        self.clone().find_map(|(own, value)| (own == kind).then_some(value))
    }

    /// The attributes inside one, or none if it is absent.
    pub fn nested(&self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    /// The attributes inside each member of a list.
    pub fn list(&self, kind: u16) -> impl Iterator<Item = Attributes<'a>> + use<'a> {
        self.nested(kind).map(|(_, member)| Self(member))
    }

    pub fn u8(&self, kind: u16) -> Option<u8> {
        self.get(kind)?.first().copied()
    }

    pub fn u16(&self, kind: u16) -> Option<u16> {
        u16_at(self.get(kind)?, 0)
    }

    pub fn u32(&self, kind: u16) -> Option<u32> {
        u32_at(self.get(kind)?, 0)
    }

    /// A number in network byte order, as netfilter sends them.
    pub fn be32(&self, kind: u16) -> Option<u32> {
        self.u32(kind).map(u32::from_be)
    }

    pub fn text(&self, kind: u16) -> Option<String> {
        self.get(kind).map(text)
    }

    fn next_whole(&mut self) -> Option<&'a [u8]> {
        let length = usize::from(u16_at(self.0, 0)?);
        let whole = self.0.get(..length).filter(|_| length >= NLA_HEADER_SIZE)?;
        *self = Self::after(length.next_multiple_of(ALIGNMENT), self.0);
        Some(whole)
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let whole = self.next_whole()?;
        Some((u16_at(whole, size_of::<u16>())? & NLA_TYPE_MASK, &whole[NLA_HEADER_SIZE..]))
    }
}

pub fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

pub fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    array_at(bytes, offset).map(u16::from_ne_bytes)
}

pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    array_at(bytes, offset).map(u32::from_ne_bytes)
}

pub fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    array_at(bytes, offset).map(u64::from_ne_bytes)
}

/// An address of the family that its length implies.
pub fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// A C string. Names are chosen by users and end up on terminals, so control characters are replaced.
pub fn text(bytes: &[u8]) -> String {
    let bytes = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(bytes).replace(char::is_control, "\u{fffd}")
}
