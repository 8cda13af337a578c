//! Making selectors wider.

use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::system::selector::{Mark, Origin, Selector};

/// Gives one field of a selector.
type FieldOf<T> = fn(&mut Selector) -> &mut Option<T>;

/// Widens a selector for as long as it `fits`: first by whole fields, and then within each.
pub fn widen(mut selector: Selector, fits: &mut impl FnMut(&Selector) -> bool) -> Selector {
    let mut attempt = |selector: &mut Selector, change: &dyn Fn(&mut Selector)| {
        let mut wider = selector.clone();
        change(&mut wider);
        let fits = wider != *selector && fits(&wider);
        if fits {
            *selector = wider;
        }
        fits
    };
    let prefixes: [FieldOf<IpNet>; 2] = [|it| &mut it.destination, |it| &mut it.source];
    let ranges: [FieldOf<RangeInclusive<u16>>; 2] =
        [|it| &mut it.source_ports, |it| &mut it.destination_ports];
    attempt(&mut selector, &|it| it.mark = None);
    for range in ranges {
        attempt(&mut selector, &|it| *range(it) = None);
    }
    for prefix in prefixes {
        attempt(&mut selector, &|it| *prefix(it) = None);
    }
    attempt(&mut selector, &|it| it.protocol = None);
    for step in (0..u16::BITS).rev().map(|power| 1_u16 << power) {
        for prefix in prefixes {
            let shorter = |net: IpNet| {
                let length = u8::try_from(step).ok().and_then(|step| net.prefix_len().checked_sub(step));
                length.map_or(net, |length| IpNet::new_assert(net.addr(), length).trunc())
            };
            attempt(&mut selector, &|it| *prefix(it) = prefix(it).map(shorter));
        }
        for range in ranges {
            let down = |old: RangeInclusive<u16>| old.start().saturating_sub(step)..=*old.end();
            let up = |old: RangeInclusive<u16>| *old.start()..=old.end().saturating_add(step);
            attempt(&mut selector, &|it| *range(it) = range(it).take().map(down));
            attempt(&mut selector, &|it| *range(it) = range(it).take().map(up));
        }
    }
    for keep in (0..u32::BITS).map(|position| !(1 << position)) {
        let fewer = |Mark { value, mask }| Mark { value: value & keep, mask: mask & keep };
        attempt(&mut selector, &|it| it.mark = it.mark.map(fewer));
    }
    selector
}

/// About how many bits of a packet a selector fixes.
pub fn narrowness(selector: &Selector) -> u32 {
    let prefix = |net: Option<IpNet>| net.map_or(0, |net| u32::from(net.prefix_len()));
    let ports = |range: &Option<RangeInclusive<u16>>| {
        range.as_ref().map_or(0, |it| (it.end() - it.start()).leading_zeros())
    };
    prefix(selector.source)
        + prefix(selector.destination)
        + ports(&selector.source_ports)
        + ports(&selector.destination_ports)
        + selector.mark.map_or(0, |mark| mark.mask.count_ones())
        + selector.protocol.map_or(0, |_| 1)
        + selector.origin.map_or(0, |origin| if origin == Origin::Transit { 1 } else { 4 })
}

/// The narrowest selector that includes two.
pub fn hull(one: &Selector, other: &Selector) -> Selector {
    let prefix = |one: Option<IpNet>, other: Option<IpNet>| {
        let other = other?;
        std::iter::successors(one, IpNet::supernet)
            .find(|net| net.contains(&other))
            .filter(|net| net.prefix_len() > 0)
    };
    let ports = |one: &Option<RangeInclusive<u16>>, other: &Option<RangeInclusive<u16>>| {
        let (one, other) = (one.as_ref()?, other.as_ref()?);
        Some(*one.start().min(other.start())..=*one.end().max(other.end()))
            .filter(|all| *all != (0..=u16::MAX))
    };
    let mark = one.mark.zip(other.mark).map(|(one, other)| {
        let mask = one.mask & other.mask & !(one.value ^ other.value);
        Mark { value: one.value & mask, mask }
    });
    let origins = [one.origin, Some(Origin::Transit)].into_iter();
    Selector {
        source: prefix(one.source, other.source),
        destination: prefix(one.destination, other.destination),
        origin: origins
            .filter(|&it| includes_origin(it, one.origin))
            .find(|&it| includes_origin(it, other.origin))
            .flatten(),
        mark: mark.filter(|mark| mark.mask != 0),
        protocol: one.protocol.filter(|_| one.protocol == other.protocol),
        source_ports: ports(&one.source_ports, &other.source_ports),
        destination_ports: ports(&one.destination_ports, &other.destination_ports),
    }
}

pub fn includes(outer: &Selector, inner: &Selector) -> bool {
    hull(outer, inner) == *outer
}

pub fn includes_origin(outer: Option<Origin>, inner: Option<Origin>) -> bool {
    outer.is_none()
        || outer == inner
        || matches!((outer, inner), (Some(Origin::Transit), Some(Origin::Interface(_))))
}
