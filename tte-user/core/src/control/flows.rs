//! The table of all flows, at 16 bytes each.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use rustc_hash::FxHashMap;

use super::network::slot;
use crate::flow::FlowKey;
use crate::units::{BackupSetId, FlowId, LinkId};

pub(super) const MAX_FLOWS: usize = 1 << 25;
pub(super) const MAX_LINKS: usize = 1 << 16;

/// What deciding needs to know of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Flow {
    pub link: LinkId,
    pub backups: Option<BackupSetId>,
    /// Whether the link's policy lets it move.
    pub allowed: bool,
}

impl Flow {
    /// Its backups, if it may use them.
    pub fn movable(&self) -> Option<BackupSetId> {
        self.backups.filter(|_| self.allowed)
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    /// The key's leading bits above one byte of prefix length.
    key: u64,
    /// One more than the set's identifier, or zero.
    backups: u32,
    link: u16,
    allowed: bool,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Kind {
    #[default]
    Vacant,
    Label,
    V4,
    V6,
    /// An IPv6 prefix beyond /56, which few routes are.
    Long,
}

/// The low bits of an IPv6 address that an entry has no room for.
const V6_CUT: u32 = 72;

#[derive(Clone, Debug, Default)]
pub(super) struct FlowTable {
    entries: Vec<Entry>,
    long_keys: FxHashMap<FlowId, FlowKey>,
}

impl FlowTable {
    pub fn get(&self, id: FlowId) -> Option<Flow> {
        self.entries.get(id.index()).filter(|entry| entry.kind != Kind::Vacant).map(|entry| Flow {
            link: LinkId(entry.link.into()),
            backups: entry.backups.checked_sub(1).map(BackupSetId),
            allowed: entry.allowed,
        })
    }

    pub fn key(&self, id: FlowId) -> Option<FlowKey> {
        let entry = self.entries.get(id.index())?;
        let (bits, length) = (entry.key >> 8, entry.key as u8);
        let prefix: IpNet = match entry.kind {
            Kind::Vacant => return None,
            Kind::Long => return self.long_keys.get(&id).copied(),
            Kind::Label => return Some(FlowKey::Label(bits as u32)),
            Kind::V4 => Ipv4Net::new(Ipv4Addr::from(bits as u32), length).ok()?.into(),
            Kind::V6 => Ipv6Net::new(Ipv6Addr::from(u128::from(bits) << V6_CUT), length).ok()?.into(),
        };
        Some(FlowKey::Prefix(prefix))
    }

    /// The flows of a link, in order.
    pub fn on_link(&self, link: LinkId) -> impl Iterator<Item = (FlowId, Flow)> + '_ {
        let ids = (0..self.entries.len()).map(FlowId::from_index);
        ids.filter_map(move |id| Some((id, self.get(id).filter(|flow| flow.link == link)?)))
    }

    pub fn insert(&mut self, id: FlowId, key: FlowKey, flow: Flow) {
        self.remove(id);
        let (kind, bits, length) = match key {
            FlowKey::Label(label) => (Kind::Label, label.into(), 0),
            FlowKey::Prefix(IpNet::V4(net)) => (Kind::V4, net.addr().to_bits().into(), net.prefix_len()),
            FlowKey::Prefix(IpNet::V6(net)) if net.addr().to_bits().trailing_zeros() >= V6_CUT => {
                (Kind::V6, (net.addr().to_bits() >> V6_CUT) as u64, net.prefix_len())
            }
            FlowKey::Prefix(_) => {
                self.long_keys.insert(id, key);
                (Kind::Long, 0, 0)
            }
        };
        *slot(&mut self.entries, id.index()) = Entry {
            key: bits << 8 | u64::from(length),
            backups: flow.backups.map_or(0, |set| set.0 + 1),
            link: flow.link.0 as u16,
            allowed: flow.allowed,
            kind,
        };
    }

    pub fn remove(&mut self, id: FlowId) {
        if self.entries.get_mut(id.index()).is_some_and(|entry| std::mem::take(entry).kind == Kind::Long) {
            self.long_keys.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_key_survives_an_entry_of_sixteen_bytes() {
        let mut table = FlowTable::default();
        let flow = Flow { link: LinkId(7), backups: Some(BackupSetId(0)), allowed: true };
        for text in
            ["0.0.0.0/0", "255.1.2.3/32", "::/0", "fd01:2:3:ff00::/56", "fd01::1/128", "label:1048575"]
        {
            let key = text.parse().unwrap();
            table.insert(FlowId(3), key, flow);
            assert_eq!((table.key(FlowId(3)), table.get(FlowId(3))), (Some(key), Some(flow)));
        }
        assert_eq!((size_of::<Entry>(), table.long_keys.len(), table.get(FlowId(2))), (16, 0, None));
    }
}
