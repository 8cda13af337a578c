//! The matches and targets of iptables, which iptables-nft uses too. The layouts are those of their `xt_*.h`.

mod matches;
mod targets;

use tte_engine::system::Family;
use tte_engine::system::ruleset::{Scope, Step, Test, Unknown};

use super::ipset::Ipset;
use crate::kernel::netlink::{u16_at, u32_at};

const IPSET_INVERTED: u8 = 1;
/// The second part of a key is taken from the source side, which for an interface is the input.
const IPSET_SECOND_IS_SOURCE: u8 = 4;

pub struct Extension<'a> {
    pub name: &'a str,
    pub revision: u32,
    pub data: &'a [u8],
    /// Absent in a table that is not for one IP version.
    pub family: Option<Family>,
    /// What tells it from an equal one in another rule, which has a state of its own.
    pub instance: u64,
}

pub type FindIpset<'a> = &'a mut dyn FnMut(u16) -> Option<Ipset>;

impl Extension<'_> {
    /// An unknown match is taken to depend on the path.
    pub fn as_match(&self, ipset: FindIpset) -> Vec<Step> {
        let unknown = || vec![Step::Test(Test::Unknown(self.unknown("-m", Scope::Path)))];
        matches::decode(self, ipset).unwrap_or_else(unknown)
    }

    /// An unknown target is taken to depend on the path.
    pub fn as_target(&self, ipset: FindIpset) -> Vec<Step> {
        targets::decode(self, ipset).unwrap_or_else(|| vec![Step::Effect(self.unknown("-j", Scope::Path))])
    }

    fn unknown(&self, option: &str, scope: Scope) -> Unknown {
        Unknown::new(format!("{option} {}", self.name), (self.revision, self.data), scope)
    }

    fn bytes(&self, offset: usize, length: usize) -> Option<&[u8]> {
        self.data.get(offset..offset + length)
    }

    fn u8(&self, offset: usize) -> Option<u8> {
        self.data.get(offset).copied()
    }

    fn u16(&self, offset: usize) -> Option<u16> {
        u16_at(self.data, offset)
    }

    fn u32(&self, offset: usize) -> Option<u32> {
        u32_at(self.data, offset)
    }

    /// The name of the set in a `struct xt_set_info`, and what using it depends on.
    fn ipset(&self, offset: usize, find: FindIpset) -> Option<(String, Scope)> {
        let (index, dimensions, flags) = (self.u16(offset)?, self.u8(offset + 2)?, self.u8(offset + 3)?);
        let set = if dimensions == 0 { None } else { find(index) };
        let may_hold_interfaces =
            set.as_ref().is_none_or(|set| set.kind.contains("iface") || set.kind.starts_with("list"));
        let reads_output = may_hold_interfaces && dimensions > 1 && flags & IPSET_SECOND_IS_SOURCE == 0;
        Some((
            set.map(|set| set.name).unwrap_or_default(),
            if reads_output { Scope::Path } else { Scope::Packet },
        ))
    }
}
