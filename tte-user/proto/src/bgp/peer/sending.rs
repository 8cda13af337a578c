//! The rules that tte announces to one neighbour: its Adj-RIB-Out.

use std::collections::{BTreeMap, BTreeSet};

use crate::bgp::Family;
use crate::bgp::flowspec::{Announcement, Communities};
use crate::bgp::packet::{Context, Update};

type Key = (Family, Vec<u8>);

#[derive(Debug, Default)]
pub(super) struct Sending {
    wanted: BTreeMap<Key, Communities>,
    /// What the neighbour has not yet been told of in this session.
    pending: BTreeSet<Key>,
    /// The families whose end has not yet been marked.
    unfinished: Vec<Family>,
}

impl Sending {
    pub fn len(&self) -> usize {
        self.wanted.len()
    }

    /// Of rules with one NLRI, the first counts.
    pub fn replace(&mut self, announcements: Vec<Announcement>) {
        let all = announcements.into_iter().rev().map(|it| ((it.family, it.nlri), it.communities));
        let old = std::mem::replace(&mut self.wanted, all.collect());
        let changed = old.keys().chain(self.wanted.keys()).filter(|key| old.get(key) != self.wanted.get(key));
        self.pending.extend(changed.cloned());
    }

    pub fn restart(&mut self, families: &[Family]) {
        (self.pending, self.unfinished) = (self.wanted.keys().cloned().collect(), families.to_vec());
    }

    pub fn repeat(&mut self, family: Family) {
        self.pending.extend(self.wanted.keys().filter(|(its, _)| *its == family).cloned());
    }

    /// The bodies of the UPDATEs that are due, for the families of `context`. A rule that replaces another comes
    /// before its withdrawal, so that there is no moment without either.
    pub fn take(&mut self, asn: u32, context: &Context<'_>) -> Vec<Vec<u8>> {
        let mut due: Vec<_> = std::mem::take(&mut self.pending).into_iter().collect();
        due.retain(|(family, _)| context.families.contains(family));
        due.sort_by_key(|key| !self.wanted.contains_key(key));
        let updates = due.iter().map(|key| match self.wanted.get(key) {
            Some(communities) => Update::announcement(key.0, &key.1, &communities.attributes(), asn, context),
            None => Update::withdrawal(key.0, &key.1, context),
        });
        // The mark of IPv4 unicast is an empty UPDATE (RFC 4724 section 2).
        let ends = self.unfinished.drain(..).map(|family| match family {
            Family::Ipv4Unicast => Ok(vec![0; 4]),
            _ => Update::withdrawal(family, &[], context),
        });
        updates.chain(ends).flatten().collect()
    }
}
