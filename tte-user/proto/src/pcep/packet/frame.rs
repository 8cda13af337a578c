//! Objects and TLVs (RFC 5440 section 7), and the fields that many of them share.

use tte_core::units::Rate;

use crate::pcep::Malformed;
use crate::wire::{self, Reader, Truncated, Writer, flag};

pub const HEADER_BYTES: usize = 4;
const PROCESS_FLAG: u8 = 0b10;

pub mod class {
    pub const OPEN: u8 = 1;
    pub const RP: u8 = 2;
    pub const NO_PATH: u8 = 3;
    pub const END_POINTS: u8 = 4;
    pub const BANDWIDTH: u8 = 5;
    pub const METRIC: u8 = 6;
    pub const ERO: u8 = 7;
    pub const RRO: u8 = 8;
    pub const LSPA: u8 = 9;
    pub const IRO: u8 = 10;
    pub const NOTIFICATION: u8 = 12;
    pub const ERROR: u8 = 13;
    pub const CLOSE: u8 = 15;
    pub const XRO: u8 = 17;
    pub const OBJECTIVE: u8 = 21;
    pub const LSP: u8 = 32;
    pub const SRP: u8 = 33;
    pub const ASSOCIATION: u8 = 40;
}

/// An object whose body has not been read.
#[derive(Clone)]
pub struct Object<'a> {
    pub class: u8,
    pub kind: u8,
    /// The P flag: it may not be ignored.
    pub mandatory: bool,
    pub body: Reader<'a>,
}

impl<'a> Object<'a> {
    pub fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (class, flags, length) = (reader.u8()?, reader.u8()?, usize::from(reader.u16()?));
        let length =
            length.checked_sub(HEADER_BYTES).filter(|length| length % 4 == 0).ok_or(Malformed::Length)?;
        let body = Reader::new(reader.bytes(length)?);
        Ok(Self { class, kind: flags >> 4, mandatory: flags & PROCESS_FLAG != 0, body })
    }
}

/// The TLVs that fill the rest of `reader`, each with its type.
pub fn tlvs<'a>(reader: &mut Reader<'a>) -> Result<Vec<(u16, Reader<'a>)>, Truncated> {
    reader.repeat(|reader| {
        let (kind, length) = (reader.u16()?, usize::from(reader.u16()?));
        let value = Reader::new(reader.bytes(length)?);
        // The padding of a last sub-TLV may lie outside the length of the TLV that holds it.
        reader.bytes(padding(length).min(reader.len()))?;
        Ok((kind, value))
    })
}

pub fn padding(length: usize) -> usize {
    length.next_multiple_of(4) - length
}

/// Writes an object of type 1 that the peer may ignore.
pub fn object(writer: &mut Writer, class: u8, body: impl FnOnce(&mut Writer)) {
    flagged_object(writer, class, 1, false, body);
}

pub fn flagged_object(
    writer: &mut Writer,
    class: u8,
    kind: u8,
    mandatory: bool,
    body: impl FnOnce(&mut Writer),
) {
    writer.u8(class).u8(kind << 4 | flag(mandatory, PROCESS_FLAG)).counted16(HEADER_BYTES, body);
}

pub fn tlv(writer: &mut Writer, kind: u16, value: impl FnOnce(&mut Writer)) {
    let length = writer.u16(kind).counted16(0, value);
    writer.bytes(&[0; 3][..padding(length)]);
}

/// Bandwidth is a float in bytes a second. `None` is one that is negative or no number.
pub fn read_rate(reader: &mut Reader<'_>) -> Result<Option<Rate>, Truncated> {
    reader.f32().map(wire::bandwidth)
}
