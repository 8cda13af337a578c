//! Reading and writing fields in network byte order, with every bound checked.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use tte_core::rules::{Family, Pattern};
use tte_core::units::Rate;

/// The bytes ended before the field did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is cut short")]
pub struct Truncated;

/// A value outgrew the field that holds it or its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a value is too long for its field")]
pub struct TooLong;

const U24_MAX: u32 = (1 << 24) - 1;

/// Two digits for each octet.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|octet| format!("{octet:02x}")).collect()
}

/// `bit` if `set`, else zero.
pub fn flag<T: Default>(set: bool, bit: T) -> T {
    if set { bit } else { T::default() }
}

/// What the sender of a float meant. Its 24 bits are too few for 50 Gbit/s, so that is the shortest decimal that
/// rounds to it.
pub fn decimal(float: f32) -> f64 {
    format!("{float:e}").parse().unwrap_or(float.into())
}

/// The rate that a float in bytes a second stands for, unless it is negative or not finite.
pub fn bandwidth(bytes: f32) -> Option<Rate> {
    (bytes.is_finite() && bytes >= 0.0).then(|| Rate::from_f64(decimal(bytes) * 8.0))
}

/// Takes fields from the front of some bytes. A read past the end fails with [`Truncated`].
#[derive(Clone, Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Truncated> {
        self.0.split_off(..count).ok_or(Truncated)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    /// The next `N` bytes, as anything that is made from them, such as an address.
    pub fn array<const N: usize, T: From<[u8; N]>>(&mut self) -> Result<T, Truncated> {
        let (head, tail) = self.0.split_first_chunk().ok_or(Truncated)?;
        self.0 = tail;
        Ok(T::from(*head))
    }

    pub fn u8(&mut self) -> Result<u8, Truncated> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Truncated> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u24(&mut self) -> Result<u32, Truncated> {
        self.array().map(|[a, b, c]: [u8; 3]| u32::from_be_bytes([0, a, b, c]))
    }

    pub fn u32(&mut self) -> Result<u32, Truncated> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Truncated> {
        self.array().map(u64::from_be_bytes)
    }

    /// An IEEE 754 single.
    pub fn f32(&mut self) -> Result<f32, Truncated> {
        self.array().map(f32::from_be_bytes)
    }

    /// An IPv6 address, or else an IPv4 address.
    pub fn address(&mut self, ipv6: bool) -> Result<IpAddr, Truncated> {
        if ipv6 {
            self.array::<16, Ipv6Addr>().map(IpAddr::V6)
        } else {
            self.array::<4, Ipv4Addr>().map(IpAddr::V4)
        }
    }

    /// A prefix of `length` bits, of which only the octets that hold them are sent. Too great a length is an error.
    pub fn prefix(&mut self, family: Family, length: u8) -> Result<IpNet, Truncated> {
        let address = family.address(Pattern::align(self.bytes(length.div_ceil(8).into())?));
        IpNet::new(address, length).map(|prefix| prefix.trunc()).map_err(|_| Truncated)
    }

    /// The bytes that a one-octet length announces.
    pub fn sized8(&mut self) -> Result<Self, Truncated> {
        let count = self.u8()?;
        self.bytes(count.into()).map(Self)
    }

    /// The bytes that a two-octet length announces.
    pub fn sized16(&mut self) -> Result<Self, Truncated> {
        let count = self.u16()?;
        self.bytes(count.into()).map(Self)
    }

    /// Repeats `read`, which must consume something, until nothing is left.
    pub fn repeat<T, E>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T, E>) -> Result<Vec<T>, E> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| read(self))).collect()
    }
}

/// Appends fields. A value that does not fit is remembered, and reported once, by [`Writer::finish`].
#[derive(Clone, Debug, Default)]
pub struct Writer {
    bytes: Vec<u8>,
    overflowed: bool,
}

impl Writer {
    pub fn finish(self) -> Result<Vec<u8>, TooLong> {
        if self.overflowed { Err(TooLong) } else { Ok(self.bytes) }
    }

    /// What `write` writes, after two octets that hold its length plus `extra`. Returns its own length.
    pub fn counted16(&mut self, extra: usize, write: impl FnOnce(&mut Self)) -> usize {
        let start = self.u16(0).bytes.len();
        write(self);
        let length = self.bytes.len() - start;
        match u16::try_from(length + extra) {
            Ok(count) => self.bytes[start - 2..start].copy_from_slice(&count.to_be_bytes()),
            Err(_) => self.overflowed = true,
        }
        length
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u24(&mut self, value: u32) -> &mut Self {
        self.overflowed |= value > U24_MAX;
        self.bytes(&value.to_be_bytes()[1..])
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// An IEEE 754 single.
    pub fn f32(&mut self, value: f32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// Four or sixteen octets.
    pub fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.bytes(&address.octets()),
            IpAddr::V6(address) => self.bytes(&address.octets()),
        }
    }

    pub fn bandwidth(&mut self, rate: Rate) -> &mut Self {
        self.f32((rate.as_f64() / 8.0) as f32)
    }

    pub fn count8(&mut self, count: usize) -> &mut Self {
        self.overflowed |= count > u8::MAX.into();
        self.u8(count as u8)
    }

    /// What `write` writes, after its length in one octet.
    pub fn sized8(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.u8(0).bytes.len();
        write(self);
        match u8::try_from(self.bytes.len() - start) {
            Ok(length) => self.bytes[start - 1] = length,
            Err(_) => self.overflowed = true,
        }
        self
    }

    /// Like [`Self::sized8`], with a length of two octets.
    pub fn sized16(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        self.counted16(0, write);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_come_back_as_they_were_written() {
        let mut writer = Writer::default();
        writer.u16(0x0102).sized8(|inner| _ = inner.u24(0x03_0405)).f32(2.5e6);
        let bytes = writer.finish().unwrap();
        assert_eq!(bytes, [1, 2, 3, 3, 4, 5, 0x4a, 0x18, 0x96, 0x80]);
        let mut reader = Reader::new(&bytes);
        assert_eq!(reader.u16(), Ok(0x0102));
        assert_eq!(reader.sized8().unwrap().u24(), Ok(0x03_0405));
        assert_eq!((reader.f32(), reader.u8()), (Ok(2.5e6), Err(Truncated)));
    }

    #[test]
    fn a_length_beyond_the_end_is_refused() {
        assert!(Reader::new(&[3, 1, 2]).sized8().is_err());
    }

    #[test]
    fn a_value_that_outgrows_its_field_is_an_error() {
        let overflows: [fn(&mut Writer) -> &mut Writer; 3] =
            [|w| w.u24(1 << 24), |w| w.count8(256), |w| w.sized8(|inner| _ = inner.bytes(&[0; 256]))];
        for overflow in overflows {
            let mut writer = Writer::default();
            overflow(&mut writer);
            assert_eq!(writer.finish(), Err(TooLong));
        }
    }
}
