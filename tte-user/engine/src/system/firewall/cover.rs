//! Describes a set of packets by a few selectors that select at least these.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use rustc_hash::FxHashSet;

use super::bdd::{Bdd, Diagrams, Example, Variable, bit};
use super::path::octets;
use super::ruleset::Place;
use super::symbols::{Packet, Symbols};
use super::widening::{hull, includes_origin, narrowness, widen};
use crate::system::family::Family;
use crate::system::selector::{Mark, Origin, Selector};

/// More selectors than this are merged into wider ones.
const MAX_SELECTORS: usize = 8;
/// After this many, the rest of the packets gets one selector.
const MAX_EXACT: usize = 40;
const WITH_PORTS: [u8; 2] = [libc::IPPROTO_TCP as u8, libc::IPPROTO_UDP as u8];

/// The variables for what the tc program can see.
pub struct View {
    family: Family,
    /// The protocol, source, destination, source port, destination port and mark. The mark may have no bits.
    fields: [(Place, Vec<Bdd>); 6],
    variables: FxHashSet<Variable>,
}

impl View {
    /// A field that one of `looks` has changed gets variables of its own.
    pub fn new(symbols: &mut Symbols, family: Family, looks: [&Packet; 2], sees_mark: bool) -> Self {
        let mark = if sees_mark { Place::MARK } else { Place { length: 0, ..Place::MARK } };
        let (source, destination) = (Place::source(family), Place::destination(family));
        let places =
            [Place::PROTOCOL, source, destination, Place::SOURCE_PORT, Place::DESTINATION_PORT, mark];
        let fields = places.map(|place| {
            let original = symbols.original(place);
            let is_changed = looks.iter().any(|look| symbols.read(look, place) != original);
            (place, if is_changed { symbols.unknown_for(place, "seen") } else { original })
        });
        let variables =
            fields.iter().flat_map(|(_, bits)| bits).map(|&it| symbols.sets.variable_of(it)).collect();
        Self { family, fields, variables }
    }

    /// Ties the view's variables to how some packets look.
    pub fn relate(&self, symbols: &mut Symbols, look: &Packet, packets: Bdd) -> Bdd {
        self.fields.iter().rev().fold(packets, |packets, (place, seen)| {
            if packets == Bdd::NONE {
                return packets;
            }
            let actual = symbols.read(look, *place);
            let others = symbols.sets.differ(seen, &actual);
            symbols.sets.without(packets, others)
        })
    }

    /// Forgets all but the view and the input interface.
    pub fn project(&self, symbols: &mut Symbols, packets: Bdd) -> Bdd {
        symbols.sets.project(packets, &|it| Symbols::is_of_input(it) || self.variables.contains(&it))
    }

    /// The packets that a selector selects, whatever their origin.
    fn selected(&self, sets: &mut Diagrams, selector: &Selector) -> Bdd {
        let prefix = |net: IpNet| [net.network(), net.broadcast()].map(octets);
        let ports =
            |range: &RangeInclusive<u16>| [range.start(), range.end()].map(|it| it.to_be_bytes().to_vec());
        let ranges = [
            selector.protocol.map(|protocol| [vec![protocol], vec![protocol]]),
            selector.source.map(prefix),
            selector.destination.map(prefix),
            selector.source_ports.as_ref().map(ports),
            selector.destination_ports.as_ref().map(ports),
        ];
        let Mark { value, mask } = selector.mark.unwrap_or(Mark { value: 0, mask: 0 });
        let masked = self.fields[5].1.iter().enumerate();
        let masked: Vec<_> =
            masked.map(|(at, &own)| if bit(&mask.to_ne_bytes(), at) { own } else { Bdd::NONE }).collect();
        let mut packets = sets.within(&masked, &value.to_ne_bytes(), &value.to_ne_bytes());
        for ((_, bits), range) in self.fields.iter().zip(ranges).rev() {
            if let Some([low, high]) = range {
                let here = sets.within(bits, &low, &high);
                packets = sets.and(here, packets);
            }
        }
        packets
    }

    /// The selector of just one packet.
    fn exactly(&self, sets: &Diagrams, example: &Example) -> Selector {
        let [protocol, source, destination, source_port, destination_port, mark] =
            self.fields.each_ref().map(|(_, bits)| {
                bits.iter()
                    .fold(0, |number: u128, &own| number << 1 | u128::from(sets.contains(own, example)))
            });
        let host = |number: u128| match self.family {
            Family::Ipv4 => IpNet::from(IpAddr::from((number as u32).to_be_bytes())),
            Family::Ipv6 => IpNet::from(IpAddr::from(number.to_be_bytes())),
        };
        let mark = Mark { value: u32::from_be(mark as u32), mask: u32::MAX };
        Selector {
            source: Some(host(source)),
            destination: Some(host(destination)),
            origin: None,
            mark: (!self.fields[5].1.is_empty()).then_some(mark),
            protocol: Some(protocol as u8),
            source_ports: Some(source_port as u16..=source_port as u16),
            destination_ports: Some(destination_port as u16..=destination_port as u16),
        }
    }
}

/// The packets of one origin, in the variables of a [`View`].
pub struct Arrivals {
    pub origin: Origin,
    pub differing: Bdd,
    /// All that reach the tc hook. Selecting any other costs nothing.
    pub arriving: Bdd,
}

pub struct Found {
    pub selector: Selector,
    /// A differing packet that it selects, and the index of that packet's origin.
    pub example: Bdd,
    pub origin: usize,
}

pub fn cover(sets: &mut Diagrams, view: &View, origins: &[Arrivals]) -> Vec<Found> {
    let spared: Vec<_> = origins.iter().map(|it| sets.without(it.arriving, it.differing)).collect();
    let mut spared_by = |is_wanted: fn(Origin) -> bool| {
        let wanted = origins.iter().zip(&spared).filter(|(it, _)| is_wanted(it.origin));
        wanted.fold(Bdd::NONE, |all, (_, &spared)| sets.or(all, spared))
    };
    let (spared_anywhere, spared_in_transit) = (spared_by(|_| true), spared_by(|it| it != Origin::Local));
    let mut found: Vec<Found> = Vec::new();
    for (index, arrivals) in origins.iter().enumerate().filter(|(_, it)| it.differing != Bdd::NONE) {
        let mut rest = arrivals.differing;
        for old in found.iter().filter(|old| includes_origin(old.selector.origin, Some(arrivals.origin))) {
            let selected = view.selected(sets, &old.selector);
            rest = sets.without(rest, selected);
        }
        while rest != Bdd::NONE && !sets.is_exhausted() {
            let exact = view.exactly(sets, &sets.example(rest));
            let example = view.selected(sets, &exact);
            let mut selector = match found.len() < MAX_EXACT {
                true => widen(exact, &mut |it| is_disjoint(sets, view, it, spared[index])),
                false => enclose(sets, view, exact, rest),
            };

            let is_transit = arrivals.origin != Origin::Local;
            selector.origin = match () {
                () if is_disjoint(sets, view, &selector, spared_anywhere) => None,
                () if is_transit && found.len() >= MAX_EXACT => Some(Origin::Transit),
                () if is_transit && is_disjoint(sets, view, &selector, spared_in_transit) => {
                    Some(Origin::Transit)
                }
                () => Some(arrivals.origin),
            };
            if selector.protocol.is_some_and(|protocol| !WITH_PORTS.contains(&protocol)) {
                (selector.source_ports, selector.destination_ports) = (None, None);
            }
            let selected = view.selected(sets, &selector);
            rest = sets.without(rest, selected);
            found.push(Found { selector, example, origin: index });
        }
    }
    merge(found)
}

fn is_disjoint(sets: &mut Diagrams, view: &View, selector: &Selector, packets: Bdd) -> bool {
    let selected = view.selected(sets, selector);
    sets.and(selected, packets) == Bdd::NONE
}

/// One selector for all of `packets`, of which `exact` selects one.
fn enclose(sets: &mut Diagrams, view: &View, exact: Selector, packets: Bdd) -> Selector {
    let mut selector = exact;
    loop {
        let selected = view.selected(sets, &selector);
        let outside = sets.without(packets, selected);
        if outside == Bdd::NONE || sets.is_exhausted() {
            return selector;
        }
        let wider = hull(&selector, &view.exactly(sets, &sets.example(outside)));
        // Ranges of ports would grow by one port at a time.
        let settled = |old: Option<_>, new: Option<_>| old.filter(|old| Some(old) == new.as_ref());
        selector = Selector {
            source_ports: settled(selector.source_ports, wider.source_ports.clone()),
            destination_ports: settled(selector.destination_ports, wider.destination_ports.clone()),
            ..wider
        };
    }
}

/// Leaves at most [`MAX_SELECTORS`], none of which includes another.
fn merge(mut found: Vec<Found>) -> Vec<Found> {
    loop {
        let pairs = (0..found.len()).flat_map(|one| (0..one).map(move |other| (one, other)));
        let merged = pairs.map(|(one, other)| {
            let (a, b) = (&found[one].selector, &found[other].selector);
            let hull = hull(a, b);
            (hull == *a || hull == *b, narrowness(&hull), one, other, hull)
        });
        match merged.max_by_key(|&(is_free, narrowness, ..)| (is_free, narrowness)) {
            Some((is_free, _, one, other, hull)) if is_free || found.len() > MAX_SELECTORS => {
                let removed = found.remove(one);
                if removed.selector == hull {
                    found[other] = removed;
                }
                found[other].selector = hull;
            }
            _ => return found,
        }
    }
}
