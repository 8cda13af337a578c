//! Finds the members of the kernel's structures in its BTF. aya's parser does not expose them.
//!
//! The format is that of the kernel's `Documentation/bpf/btf.rst`.

use super::netlink::{u16_at, u32_at};

const MAGIC: u16 = 0xeb9f;
/// The size of `struct btf_type`, and of `struct btf_member`.
const RECORD: usize = 12;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const FUNCTION: u32 = 12;
/// Far more than any structure has, so that a type that contains itself ends the search.
const MAX_NESTING: usize = 4;

pub struct Btf<'a> {
    /// Each with what follows its `struct btf_type`.
    types: Vec<&'a [u8]>,
    strings: &'a [u8],
    /// A module's numbers of types and strings continue those of the kernel.
    base: Option<&'a Btf<'a>>,
}

impl<'a> Btf<'a> {
    /// Reads as far as the first type that it does not understand.
    pub fn parse(bytes: &'a [u8], base: Option<&'a Self>) -> Option<Self> {
        u16_at(bytes, 0).filter(|&magic| magic == MAGIC)?;
        let field = |offset| u32_at(bytes, offset).map(|value| value as usize);
        let section = |offset| bytes.get(field(4)?..)?.get(field(offset)?..)?.get(..field(offset + 4)?);
        let mut rest = section(8)?;
        let types = std::iter::from_fn(|| rest.split_off(..type_len(u32_at(rest, 4)?)?)).collect();
        Some(Self { types, strings: section(16)?, base })
    }

    /// Where `member` lies in `struct structure`, in bytes.
    pub fn offset(&self, structure: &str, member: &str) -> Option<u32> {
        Some(self.bit(structure, member)? / u8::BITS)
    }

    /// The same in bits.
    pub fn bit(&self, structure: &str, member: &str) -> Option<u32> {
        let is_wanted = |ty: &&&[u8]| kind(ty) == Some(STRUCT) && self.is_named(ty, structure);
        self.types.iter().filter(is_wanted).find_map(|ty| self.bit_offset(ty, member, 0))
    }

    pub fn structure_id(&self, name: &str) -> Option<u32> {
        self.id(STRUCT, name)
    }

    pub fn function_id(&self, name: &str) -> Option<u32> {
        self.id(FUNCTION, name)
    }

    fn id(&self, wanted: u32, name: &str) -> Option<u32> {
        let own = self.types.iter().position(|ty| kind(ty) == Some(wanted) && self.is_named(ty, name))?;
        Some((self.base.map_or(0, |base| base.types.len()) + own + 1) as u32)
    }

    fn bit_offset(&self, ty: &[u8], name: &str, depth: usize) -> Option<u32> {
        kind(ty).filter(|&kind| matches!(kind, STRUCT | UNION) && depth <= MAX_NESTING)?;
        ty.chunks_exact(RECORD).skip(1).find_map(|member| {
            // The top byte is the width of a bit field.
            let offset = u32_at(member, 8)? & 0x00ff_ffff;
            if self.is_named(member, "") {
                return Some(offset + self.bit_offset(self.by_id(u32_at(member, 4)?)?, name, depth + 1)?);
            }
            self.is_named(member, name).then_some(offset)
        })
    }

    fn by_id(&self, id: u32) -> Option<&[u8]> {
        let index = (id as usize).checked_sub(1)?;
        match index.checked_sub(self.base.map_or(0, |base| base.types.len())) {
            Some(own) => self.types.get(own).copied(),
            None => self.base?.by_id(id),
        }
    }

    /// Types and members both begin with the offset of their name.
    fn is_named(&self, record: &[u8], name: &str) -> bool {
        let text = u32_at(record, 0).and_then(|offset| self.strings_from(offset as usize));
        text.and_then(|text| text.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    }

    fn strings_from(&self, offset: usize) -> Option<&[u8]> {
        match offset.checked_sub(self.base.map_or(0, |base| base.strings.len())) {
            Some(own) => self.strings.get(own..),
            None => self.base?.strings_from(offset),
        }
    }
}

fn kind(ty: &[u8]) -> Option<u32> {
    u32_at(ty, 4).map(|info| info >> 24 & 0x7f)
}

/// The size of a type with this `info`, by the numbers of the kinds in `btf.h`.
fn type_len(info: u32) -> Option<usize> {
    let items = (info & 0x00ff_ffff) as usize;
    let more = match info >> 24 & 0x7f {
        2 | 7..=12 | 16 | 18 => 0,
        1 | 14 | 17 => 4,
        3 => 12,
        6 | 13 => items * 8,
        STRUCT | UNION | 15 | 19 => items * 12,
        _ => return None,
    };
    Some(RECORD + more)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn file(types: &[u32], strings: &[u8]) -> Vec<u8> {
        let len = size_of_val(types) as u32;
        let header = [u32::from(MAGIC), 24, 0, len, len, strings.len() as u32];
        [bytemuck::cast_slice(&header), bytemuck::cast_slice(types), strings].concat()
    }

    /// `struct skb { int len; union { int tag; }; }`, with the union at byte 8.
    fn kernel() -> Vec<u8> {
        let int = [0, 1 << 24, 4, 32];
        let union = [0, UNION << 24 | 1, 4, 9, 1, 0];
        let skb = [1, STRUCT << 24 | 2, 12, 5, 1, 32, 0, 2, 64];
        file(&[&int[..], &union, &skb].concat(), b"\0skb\0len\0tag\0")
    }

    #[test]
    fn members_are_found_also_inside_anonymous_ones() {
        let bytes = kernel();
        let btf = Btf::parse(&bytes, None).unwrap();
        assert_eq!(["len", "tag", "le"].map(|member| btf.offset("skb", member)), [Some(4), Some(8), None]);
        assert_eq!(btf.offset("sk", "len"), None);
    }

    #[test]
    fn module_may_use_the_kernels_names_and_types() {
        let (kernel, module) = (kernel(), file(&[13, STRUCT << 24 | 2, 24, 1, 3, 64, 0, 2, 128], b"buff\0"));
        let base = Btf::parse(&kernel, None).unwrap();
        let btf = Btf::parse(&module, Some(&base)).unwrap();
        assert_eq!(["skb", "tag"].map(|member| btf.offset("buff", member)), [Some(8), Some(16)]);
    }

    proptest! {
        #[test]
        fn damaged_file_gives_no_member_that_it_never_had(at in 0..kernel().len(), byte: u8, keep in 0..200usize) {
            let mut bytes = kernel();
            bytes[at] = byte;
            bytes.truncate(keep);
            prop_assert_eq!(Btf::parse(&bytes, None).and_then(|btf| btf.offset("skb", "absent")), None);
        }
    }
}
