//! A map from prefixes and labels that spends no more on a key than its family needs.

use std::collections::BTreeMap;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::flow::FlowKey;

/// B-trees grow and shrink a node at a time: no pause to rehash, no peak while doing so, and nothing kept
/// after a flap. Dumps come nearly in key order, which suits them.
#[derive(Debug)]
pub struct PrefixMap<T> {
    ipv4: BTreeMap<Ipv4Net, T>,
    ipv6: BTreeMap<Ipv6Net, T>,
    labels: BTreeMap<u32, T>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { ipv4: BTreeMap::new(), ipv6: BTreeMap::new(), labels: BTreeMap::new() }
    }
}

impl<T> PrefixMap<T> {
    pub fn get(&self, key: FlowKey) -> Option<&T> {
        match key {
            FlowKey::Prefix(IpNet::V4(prefix)) => self.ipv4.get(&prefix),
            FlowKey::Prefix(IpNet::V6(prefix)) => self.ipv6.get(&prefix),
            FlowKey::Label(label) => self.labels.get(&label),
        }
    }

    pub fn len(&self) -> usize {
        self.ipv4.len() + self.ipv6.len() + self.labels.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, key: FlowKey) -> bool {
        self.get(key).is_some()
    }

    pub fn insert(&mut self, key: FlowKey, value: T) -> Option<T> {
        match key {
            FlowKey::Prefix(IpNet::V4(prefix)) => self.ipv4.insert(prefix, value),
            FlowKey::Prefix(IpNet::V6(prefix)) => self.ipv6.insert(prefix, value),
            FlowKey::Label(label) => self.labels.insert(label, value),
        }
    }

    pub fn remove(&mut self, key: FlowKey) -> Option<T> {
        match key {
            FlowKey::Prefix(IpNet::V4(prefix)) => self.ipv4.remove(&prefix),
            FlowKey::Prefix(IpNet::V6(prefix)) => self.ipv6.remove(&prefix),
            FlowKey::Label(label) => self.labels.remove(&label),
        }
    }

    pub fn take_ipv4(&mut self) -> Self {
        Self { ipv4: std::mem::take(&mut self.ipv4), ..Self::default() }
    }

    pub fn take_ipv6(&mut self) -> Self {
        Self { ipv6: std::mem::take(&mut self.ipv6), ..Self::default() }
    }

    pub fn take_labels(&mut self) -> Self {
        Self { labels: std::mem::take(&mut self.labels), ..Self::default() }
    }

    /// The entries of `prefix` and of the more specific prefixes.
    pub fn within(&self, prefix: IpNet) -> Vec<&T> {
        // Prefixes sort by address and then by length, so those within one follow it.
        match prefix {
            IpNet::V4(net) => self.ipv4.range(net..=net.broadcast().into()).map(|(_, it)| it).collect(),
            IpNet::V6(net) => self.ipv6.range(net..=net.broadcast().into()).map(|(_, it)| it).collect(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (FlowKey, &T)> {
        (self.ipv4.iter().map(|(&prefix, value)| (FlowKey::Prefix(prefix.into()), value)))
            .chain(self.ipv6.iter().map(|(&prefix, value)| (FlowKey::Prefix(prefix.into()), value)))
            .chain(self.labels.iter().map(|(&label, value)| (FlowKey::Label(label), value)))
    }

    pub fn into_entries(self) -> impl Iterator<Item = (FlowKey, T)> {
        (self.ipv4.into_iter().map(|(prefix, value)| (FlowKey::Prefix(prefix.into()), value)))
            .chain(self.ipv6.into_iter().map(|(prefix, value)| (FlowKey::Prefix(prefix.into()), value)))
            .chain(self.labels.into_iter().map(|(label, value)| (FlowKey::Label(label), value)))
    }
}
