//! Joins the entries over which a router has spread one link, as it must if the sub-TLVs do not fit in one.

use std::net::IpAddr;

use rustc_hash::FxHashMap;
use tte_core::topology::{Advertised, AdvertisedLink, Edge};
use tte_core::units::RouterId;

/// Entries are parts of one link if they share an identifier or an address. An entry with neither is a part of another
/// where the far end lists fewer links back, and otherwise a parallel link.
pub(super) fn join(all: &mut [Advertised]) {
    join_in(all, |advertised| Some(&mut advertised.links));
    join_in(all, |advertised| advertised.ipv6.as_mut().map(|ipv6| &mut ipv6.links));
}

fn join_in(all: &mut [Advertised], links_of: impl Fn(&mut Advertised) -> Option<&mut Vec<AdvertisedLink>>) {
    let mut counts = FxHashMap::<(RouterId, RouterId), usize>::default();
    for links in all.iter_mut().filter_map(&links_of) {
        merge(links, |first, part| shares_key(&first.edge, &part.edge));
        links.iter().for_each(|link| *counts.entry((link.edge.from, link.edge.to)).or_default() += 1);
    }
    for links in all.iter_mut().filter_map(&links_of) {
        merge(links, |first, part| {
            let Edge { from, to, .. } = part.edge;
            let is_surplus = counts.get(&(to, from)).is_some_and(|&back| counts[&(from, to)] > back);
            let is_part =
                is_surplus && (is_bare(&first.edge) || is_bare(&part.edge)) && !overlap(first, part);
            *counts.entry((from, to)).or_default() -= usize::from(is_part);
            is_part
        });
    }
}

/// Folds each entry into the first that it `belongs` to, of those with the same neighbour and metric.
fn merge(links: &mut Vec<AdvertisedLink>, mut belongs: impl FnMut(&AdvertisedLink, &AdvertisedLink) -> bool) {
    let mut alike = FxHashMap::<(RouterId, u32), Vec<usize>>::default();
    for part in std::mem::take(links) {
        let places = alike.entry((part.edge.to, part.edge.metric)).or_default();
        if let Some(&at) = places.iter().find(|&&at| belongs(&links[at], &part)) {
            complete(&mut links[at], part);
        } else {
            places.push(links.len());
            links.push(part);
        }
    }
}

/// No router says the same thing of one link twice.
fn overlap(one: &AdvertisedLink, other: &AdvertisedLink) -> bool {
    one.port_id.and(other.port_id).is_some() || one.capacity.and(other.capacity).is_some()
}

fn is_bare(edge: &Edge) -> bool {
    edge.local_id.is_none() && edge.local_addresses.is_empty() && edge.remote_addresses.is_empty()
}

/// Unnumbered links may borrow one address, so an address decides only where there are no identifiers.
fn shares_key(one: &Edge, other: &Edge) -> bool {
    let meet = |own: &[IpAddr], theirs: &[IpAddr]| own.iter().any(|address| theirs.contains(address));
    let (own, theirs) = (&one.remote_addresses, &other.remote_addresses);
    match one.local_id.zip(other.local_id) {
        Some((own, theirs)) => own == theirs,
        None => {
            meet(&one.local_addresses, &other.local_addresses)
                && (own.is_empty() || theirs.is_empty() || meet(own, theirs))
        }
    }
}

fn complete(link: &mut AdvertisedLink, part: AdvertisedLink) {
    let (edge, more) = (&mut link.edge, part.edge);
    for (own, theirs) in [
        (&mut edge.local_addresses, more.local_addresses),
        (&mut edge.remote_addresses, more.remote_addresses),
    ] {
        let new: Vec<_> = theirs.into_iter().filter(|address| !own.contains(address)).collect();
        own.extend(new);
    }
    (edge.local_id, edge.remote_id) = (edge.local_id.or(more.local_id), edge.remote_id.or(more.remote_id));
    (edge.te_metric, edge.adjacency_sid) =
        (edge.te_metric.or(more.te_metric), edge.adjacency_sid.or(more.adjacency_sid));
    if edge.end_x_sid.is_none() {
        (edge.end_x_sid, edge.end_x_decapsulates) = (more.end_x_sid, more.end_x_decapsulates);
    }
    if link.load.is_none() {
        (link.load, link.heard) = (part.load, part.heard);
    }
    (link.port_id, link.capacity) = (link.port_id.or(part.port_id), link.capacity.or(part.capacity));
}
