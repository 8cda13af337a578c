//! Nexthop objects and groups, which routes refer to by id.

use std::io;

use rustc_hash::FxHashMap;
use tte_engine::system::NextHop;

use super::hop::HopAttributes;
use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
pub const LOOPBACK_INDEX: u32 = 1;
/// `struct nhmsg`.
const OBJECT_HEADER: usize = 8;

const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    Hop(NextHop),
    Blackhole,
    Group(Vec<Member>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    id: u32,
    weight: u32,
}

impl Object {
    pub fn decode(body: &[u8]) -> Option<(u32, Self)> {
        let attributes = Attributes::after(OBJECT_HEADER, body);
        let object = if let Some(group) = attributes.get(NHA_GROUP) {
            Self::Group(group.as_chunks().0.iter().map(Member::decode).collect())
        } else if attributes.get(NHA_BLACKHOLE).is_some() {
            Self::Blackhole
        } else {
            let hop = HopAttributes {
                ifindex: attributes.u32(NHA_OIF).unwrap_or(0),
                gateway: attributes.get(NHA_GATEWAY),
                encap_type: attributes.u16(NHA_ENCAP_TYPE),
                encap: attributes.get(NHA_ENCAP),
                new_labels: None,
            };
            // An object does not outlast its link's carrier, so it is never dead.
            Self::Hop(hop.into_hop(false, 1))
        };
        Some((attributes.u32(NHA_ID)?, object))
    }
}

impl Member {
    /// `struct nexthop_grp`.
    fn decode(&[id @ .., low, high, _, _]: &[u8; 8]) -> Self {
        Self { id: u32::from_ne_bytes(id), weight: u32::from(u16::from_le_bytes([low, high])) + 1 }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Objects(pub FxHashMap<u32, Object>);

impl Objects {
    pub fn read(client: &mut Client) -> io::Result<Self> {
        let objects = client.collect(&Request::dump(RTM_GETNEXTHOP, &[0; OBJECT_HEADER]), Object::decode);
        Ok(Self(absent_is_empty(objects)?.into_iter().collect()))
    }

    /// Whether the object is a blackhole, or a group of just one.
    pub fn is_blackhole(&self, id: u32) -> bool {
        let is_plain_blackhole = |id| self.0.get(&id) == Some(&Object::Blackhole);
        match self.0.get(&id) {
            Some(Object::Group(members)) => members.iter().any(|member| is_plain_blackhole(member.id)),
            _ => is_plain_blackhole(id),
        }
    }

    /// The next hops that an id stands for. An unknown id has none.
    pub fn hops(&self, id: u32) -> Vec<NextHop> {
        let hop = |Member { id, weight }| match self.0.get(&id)? {
            Object::Hop(hop) => Some(NextHop { weight, ..hop.clone() }),
            _ => None,
        };
        match self.0.get(&id) {
            Some(Object::Group(members)) => members.iter().copied().filter_map(hop).collect(),
            _ => hop(Member { id, weight: 1 }).into_iter().collect(),
        }
    }

    /// The objects that the kernel removes with a link. Blackholes belong to the loopback interface.
    pub fn on_link(&self, ifindex: u32) -> Vec<u32> {
        let is_on_it = |object: &Object| match object {
            Object::Hop(hop) => hop.ifindex == ifindex,
            Object::Blackhole => ifindex == LOOPBACK_INDEX,
            Object::Group(_) => false,
        };
        self.0.iter().filter(|(_, object)| is_on_it(object)).map(|(&id, _)| id).collect()
    }

    /// Removes an object as `remove_nexthop` does: from its groups too, and with those that it leaves empty. Gives
    /// the ids of all that went.
    pub fn remove(&mut self, id: u32) -> Vec<u32> {
        let mut removed = vec![id];
        self.0.remove(&id);
        self.0.retain(|&group, object| {
            let Object::Group(members) = object else { return true };
            members.retain(|member| member.id != id);
            removed.extend(members.is_empty().then_some(group));
            !members.is_empty()
        });
        removed
    }
}
