//! Rules and packets drawn from so few values that they often meet, and at the edges of every field.

use std::net::IpAddr;

use rand::prelude::*;
use tte_core::rules::{
    Actions, Condition, Ethernet, Family, Field, Filter, Ip, Packet, Pattern, Rule, Syntax, Term, Test,
    Transport, VlanTag, fragment,
};

const OTHER_MAC: [u8; 6] = [0x02, 0x00, 0x5e, 0x10, 0x00, 0xff];
const OTHER_PROTOCOL: u8 = 47;

fn pick<T: Copy>(rng: &mut StdRng, values: &[T]) -> T {
    *values.choose(rng).unwrap()
}

fn number(rng: &mut StdRng, field: Field) -> u64 {
    let most = (1 << field.bits()) - 1;
    match field {
        Field::Protocol => pick(rng, &[1, 6, 6, 17, 17, 58, OTHER_PROTOCOL.into()]),
        Field::EtherType => pick(rng, &[0x0800, 0x86dd, 0x8847, 0x88b5]),
        Field::Length => pick(rng, &[127, 128, 255, 256, 257, 1400]),
        Field::TcpFlags | Field::Fragment => rng.random::<u64>() & rng.random::<u64>() & most,
        _ => pick(rng, &[0, 1, 255, 256, 257, most - 1, most]) & most,
    }
}

/// Addresses that differ in a bit or two.
fn address(rng: &mut StdRng, family: Family) -> IpAddr {
    let base = if family == Family::Ipv4 { 0x0a09_0101 << 96 } else { 0x2001_0db8_0009 << 80 | 0x1234_0001 };
    let flips = (0..rng.random_range(0..3))
        .map(|_| 1u128 << (127 - pick(rng, &[9, 15, 16, 23, 31, 47, 64, 100, 127])));
    family.address(flips.fold(base, |address, bit| address ^ bit))
}

pub fn rule(rng: &mut StdRng, fields: &[Field], macs: [[u8; 6]; 2]) -> Rule {
    let family = pick(rng, &[Some(Family::Ipv4), Some(Family::Ipv6), Some(Family::Ipv6), None]);
    let mut filter = Filter { family, ..Filter::default() };
    for _ in 0..rng.random_range(1..6) {
        let field = pick(rng, fields);
        let condition = match (field.syntax(), family) {
            (Syntax::Pattern, _) if field.is_l2() => {
                let bits = Pattern::align(&pick(rng, &[macs[0], macs[1], OTHER_MAC]));
                Condition::Pattern(Pattern::new(bits, 0, pick(rng, &[48, 48, 41, 17])).unwrap())
            }
            (Syntax::Pattern, None) => continue,
            (Syntax::Pattern, Some(family)) => {
                let length = rng.random_range(1..=if family == Family::Ipv4 { 32 } else { 128 });
                let offset =
                    if family == Family::Ipv6 && rng.random() { rng.random_range(0..length) } else { 0 };
                Condition::Pattern(
                    Pattern::new(Pattern::align_ip(address(rng, family)), offset, length).unwrap(),
                )
            }
            (syntax, _) => {
                Condition::Terms((0..rng.random_range(1..4)).map(|at| term(rng, field, syntax, at)).collect())
            }
        };
        filter.conditions.insert(field, condition);
    }
    let actions = Actions {
        discard: rng.random_ratio(1, 8),
        mark: rng.random_bool(0.3).then(|| rng.random_range(0..64)),
        continues: rng.random_bool(0.85),
        ..Actions::default()
    };
    Rule { filter, actions, ..Rule::default() }
}

fn term(rng: &mut StdRng, field: Field, syntax: Syntax, at: usize) -> Term {
    let test = match syntax {
        Syntax::Flags => Test::Bits { not: rng.random(), all: rng.random() },
        _ if rng.random() => Test::EQUAL,
        _ => Test::Compare { less: rng.random(), greater: rng.random(), equal: rng.random() },
    };
    // Now and then, a value that the field cannot hold.
    let value = if rng.random_ratio(1, 30) { 1 << field.bits() } else { number(rng, field) };
    Term { and: at > 0 && rng.random(), ..Term::or(test, value) }
}

pub fn packet(rng: &mut StdRng, [source, destination]: [[u8; 6]; 2]) -> Packet {
    let tag = |rng: &mut StdRng| {
        rng.random_bool(0.4).then(|| VlanTag {
            id: number(rng, Field::Vlan) as u16,
            priority: number(rng, Field::VlanPriority) as u8,
        })
    };
    let vlan = tag(rng);
    let ether_type = pick(rng, &[0x0800, 0x0800, 0x0800, 0x86dd, 0x86dd, 0x86dd, 0x88b5]);
    let source = pick(rng, &[source, OTHER_MAC]);
    let ethernet = Ethernet { source, destination, ether_type, vlan, inner_vlan: vlan.and(tag(rng)) };
    let family = if ether_type == 0x0800 { Family::Ipv4 } else { Family::Ipv6 };
    Packet { ethernet: Some(ethernet), ip: (ether_type != 0x88b5).then(|| ip(rng, family)) }
}

fn ip(rng: &mut StdRng, family: Family) -> Ip {
    let is_v4 = family == Family::Ipv4;
    let protocol = number(rng, Field::Protocol) as u8;
    let piece =
        pick(rng, &[0, 0, 0, 0, fragment::FIRST, fragment::NOT_FIRST, fragment::NOT_FIRST | fragment::LAST]);
    let (source, destination) = (number(rng, Field::Port) as u16, number(rng, Field::Port) as u16);
    let transport = match protocol {
        _ if piece & fragment::NOT_FIRST != 0 => None,
        6 => Some(Transport::Tcp { source, destination, flags: number(rng, Field::TcpFlags) as u16 }),
        17 => Some(Transport::Udp { source, destination }),
        _ if protocol == if is_v4 { 1 } else { 58 } => {
            Some(Transport::Icmp { kind: source as u8, code: destination as u8 })
        }
        _ => None,
    };
    Ip {
        source: address(rng, family),
        destination: address(rng, family),
        protocol,
        length: number(rng, Field::Length) as u32,
        dscp: number(rng, Field::Dscp) as u8,
        fragment: piece | if is_v4 && rng.random() { fragment::DONT } else { 0 },
        flow_label: if is_v4 { 0 } else { number(rng, Field::FlowLabel) as u32 },
        transport,
    }
}

/// The packet on the wire, with as many options or extension headers as `extras` says, and ECN set.
pub fn frame(packet: &Packet, extras: u8) -> Vec<u8> {
    let ethernet = packet.ethernet.unwrap();
    let mut frame = [ethernet.destination, ethernet.source].concat();
    for tag in ethernet.vlan.into_iter().chain(ethernet.inner_vlan) {
        let drop_eligible = u16::from(extras & 1) << 12;
        frame.extend(
            [0x8100, u16::from(tag.priority) << 13 | drop_eligible | tag.id].map(u16::to_be_bytes).concat(),
        );
    }
    frame.extend(ethernet.ether_type.to_be_bytes());
    let Some(ip) = packet.ip else { return [frame, vec![0x45; 60]].concat() };
    let end = frame.len() + ip.length as usize;
    frame.extend(ip_headers(&ip, extras));
    frame.extend(match ip.transport {
        Some(Transport::Tcp { source, destination, flags }) => {
            [source, destination, 0, 0, 0, 0, 0x5000 | flags].map(u16::to_be_bytes).concat()
        }
        Some(Transport::Udp { source, destination }) => [source, destination].map(u16::to_be_bytes).concat(),
        Some(Transport::Icmp { kind, code }) => vec![kind, code],
        None => Vec::new(),
    });
    // Payload that would pass for ports which rules test.
    frame.resize(end, 0x01);
    frame
}

fn ip_headers(ip: &Ip, extras: u8) -> Vec<u8> {
    use etherparse::{IpDscp, IpEcn, IpFragOffset, Ipv4Header};
    let offset = if ip.fragment & fragment::NOT_FIRST != 0 { 185 } else { 0 };
    let more = ip.fragment & fragment::FIRST != 0
        || ip.fragment & (fragment::NOT_FIRST | fragment::LAST) == fragment::NOT_FIRST;
    match (ip.source, ip.destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let mut header =
                Ipv4Header::new(0, 64, ip.protocol.into(), source.octets(), destination.octets()).unwrap();
            header.options = vec![1; 4 * usize::from(extras)].as_slice().try_into().unwrap();
            (header.total_len, header.dscp, header.ecn) =
                (ip.length as u16, IpDscp::try_new(ip.dscp).unwrap(), IpEcn::ONE);
            (header.fragment_offset, header.more_fragments) = (IpFragOffset::try_new(offset).unwrap(), more);
            header.dont_fragment = ip.fragment & fragment::DONT != 0;
            header.header_checksum = header.calc_header_checksum();
            header.to_bytes().to_vec()
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            // Each with its type, and what follows its next header: hop-by-hop, routing, authentication.
            let mut chain = vec![
                (0, vec![0; 7]),
                (43, [vec![1], vec![0; 14]].concat()),
                (51, [vec![2], vec![0; 14]].concat()),
            ];
            chain.truncate(extras.into());
            let [high, low] = (offset << 3 | u16::from(more)).to_be_bytes();
            chain.extend((ip.fragment != 0).then(|| (44, vec![0, high, low, 0, 0, 0, 7])));
            let mut types = chain.iter().map(|(kind, _)| *kind).chain([ip.protocol]);
            let first = 6 << 28 | u32::from(ip.dscp) << 22 | 1 << 20 | ip.flow_label;
            let mut bytes = [&first.to_be_bytes()[..], &(ip.length as u16 - 40).to_be_bytes()].concat();
            bytes.extend(
                [types.next().unwrap(), 64].iter().chain(&source.octets()).chain(&destination.octets()),
            );
            types.zip(&chain).for_each(|(next, (_, rest))| bytes.extend([next].iter().chain(rest)));
            bytes
        }
        _ => panic!("mixed families"),
    }
}
