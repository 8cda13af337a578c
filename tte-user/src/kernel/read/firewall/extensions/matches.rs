//! The matches of iptables.

use tte_engine::system::ruleset::{Field, Place, Property, Scope, Step, Test, Unknown, Value};

use super::{Extension, FindIpset, IPSET_INVERTED};
use crate::kernel::netlink::text;

/// Matches that look only at the packet, its socket, its connection, or a state that rules share by name.
const OF_THE_PACKET: &str = "ah cgroup cluster connbytes connlabel cpu dccp dscp dst ecn esp eui64 frag hashlimit hbh \
    helper hl icmp icmp6 ipcomp ipv6header ipvs l2tp length mac mh nfacct osf owner pkttype rateest rpfilter rt sctp \
    socket srh string tcpmss time tos ttl u32";
/// Each use has a state of its own.
const STATEFUL: [&str; 4] = ["connlimit", "limit", "quota", "statistic"];

const TCP_FLAGS: Place = Place { field: Field::TransportHeader, offset: 13, length: 1 };
const MULTIPORT_PORTS: usize = 15;
/// The offset of `match_flags` in `struct xt_conntrack_mtinfo1` and its successors.
const CONNTRACK_FLAGS: usize = 146;
const CONNTRACK_STATE: u16 = 1;
const CONNTRACK_STATE_ALIAS: u16 = 1 << 13;
/// Invalid, established, related and new have the bits that nftables gives them.
const COMMON_STATES: u32 = 0xf;
const STATE_UNTRACKED: u32 = 1 << 6;
const CONNTRACK_UNTRACKED: u32 = 1 << 8;
/// `SNAT` and `DNAT`, which are two places higher than their bits in the connection's status.
const CONNTRACK_NAT: u32 = 0xc0;
const CT_STATUS: Field = Field::Conntrack(libc::NFT_CT_STATUS as u32, None);
const ADDRTYPE_LIMIT_IFACE_OUT: u32 = 8;
/// The offset of `flags` in `struct xt_policy_info`.
const POLICY_FLAGS: usize = 304;
const POLICY_OUT: u16 = 2;
const POLICY_NONE: u16 = 4;
/// The offset of `bitmask` in `struct xt_physdev_info`, and its bits for the input port.
const PHYSDEV_OPTIONS: usize = 65;
const PHYSDEV_INPUT: u8 = 0x09;
/// The offset of `check_set` in `struct xt_recent_mtinfo`, and its value that changes nothing.
const RECENT_COMMAND: usize = 8;
const RECENT_CHECK: u8 = 1;

pub fn decode(it: &Extension, ipset: FindIpset) -> Option<Vec<Step>> {
    let unknown = |scope| Test::Unknown(it.unknown("-m", scope));
    let tests = match (it.name, it.revision) {
        ("comment", _) => return Some(vec![Step::Remark(format!("comment \"{}\"", text(it.data)))]),
        ("tcp", 0) => tcp(it)?,
        ("udp" | "udplite", 0) => ports(it, it.u8(8)?)?,
        ("multiport", 1) => vec![multiport(it)?],
        ("iprange", 1) => address_ranges(it)?,
        ("mark", 1) => vec![masked(it, Field::Mark, 0)?.inverted_if(it.u8(8)? != 0)],
        ("connmark", 1) => vec![
            Test::Has(Field::ConnectionMark),
            masked(it, Field::ConnectionMark, 0)?.inverted_if(it.u8(8)? != 0),
        ],
        ("state", 0) => vec![any_bit(Field::ConnectionState, it.u32(0)?)],
        ("conntrack", 1..=3) => vec![connection_state(it).unwrap_or_else(|| unknown(Scope::Packet))],
        ("devgroup", 0) => groups(it)?,
        ("addrtype", 1) if it.u32(4)? & ADDRTYPE_LIMIT_IFACE_OUT != 0 => {
            vec![Test::Unknown(Unknown::new("-m addrtype --limit-iface-out", it.data, Scope::Path))]
        }
        ("addrtype", 0 | 1) => vec![unknown(Scope::Packet)],
        ("policy", 0) => match it.u16(POLICY_FLAGS)? {
            flags if flags & POLICY_OUT == 0 => vec![unknown(Scope::Packet)],
            flags if flags & POLICY_NONE != 0 => vec![any_bit(Field::Ipsec, u32::MAX).inverted_if(true)],
            _ => vec![any_bit(Field::Ipsec, u32::MAX), unknown(Scope::Path)],
        },
        ("physdev", 0) if it.u8(PHYSDEV_OPTIONS)? & !PHYSDEV_INPUT == 0 => vec![unknown(Scope::Packet)],
        ("physdev", 0) => vec![unknown(Scope::Bridge)],
        ("set", 1..) => {
            let (name, scope) = it.ipset(0, ipset)?;
            let not = if it.u8(3)? & IPSET_INVERTED == 0 { "" } else { "! " };
            vec![Test::Unknown(Unknown::new(format!("-m set {not}--match-set {name}"), it.data, scope))]
        }
        ("recent", _) if it.u8(RECENT_COMMAND)? != RECENT_CHECK => {
            let noted = Unknown { words: String::new(), ..it.unknown("-m", Scope::Packet) };
            return Some(vec![Step::Effect(noted), Step::Test(unknown(Scope::Packet))]);
        }
        (name, _) if STATEFUL.contains(&name) => {
            vec![Test::Unknown(Unknown::new(format!("-m {name}"), it.instance, Scope::Packet))]
        }
        (name, _) if name == "recent" || OF_THE_PACKET.split(' ').any(|known| known == name) => {
            vec![unknown(Scope::Packet)]
        }
        _ => return None,
    };
    Some(tests.into_iter().map(Step::Test).collect())
}

fn port_range(place: Place, low: u16, high: u16) -> Test {
    Test::Within { value: Value::Read(place), low: low.to_be_bytes().into(), high: high.to_be_bytes().into() }
}

/// The two ranges with which `struct xt_tcp` and `struct xt_udp` start.
fn ports(it: &Extension, inversions: u8) -> Option<Vec<Test>> {
    let mut tests = Vec::new();
    for (position, place) in [Place::SOURCE_PORT, Place::DESTINATION_PORT].into_iter().enumerate() {
        let (low, high) = (it.u16(4 * position)?, it.u16(4 * position + 2)?);
        let inverted = inversions & 1 << position != 0;
        if (low, high) != (0, u16::MAX) || inverted {
            tests.push(port_range(place, low, high).inverted_if(inverted));
        }
    }
    Some(tests)
}

fn tcp(it: &Extension) -> Option<Vec<Test>> {
    let &[option, mask, flags, inversions] = it.bytes(8, 4)? else { return None };
    let mut tests = ports(it, inversions)?;
    if mask != 0 || flags != 0 || inversions & 4 != 0 {
        tests.push(
            Test::equal(Value::Read(TCP_FLAGS).and(&[mask]), &[flags]).inverted_if(inversions & 4 != 0),
        );
    }
    if option != 0 {
        let has_option = Unknown::new(format!("--tcp-option {option}"), (), Scope::Packet);
        tests.push(Test::Unknown(has_option).inverted_if(inversions & 8 != 0));
    }
    Some(tests)
}

fn multiport(it: &Extension) -> Option<Test> {
    let places: &[Place] = match it.u8(0)? {
        0 => &[Place::SOURCE_PORT],
        1 => &[Place::DESTINATION_PORT],
        _ => &[Place::SOURCE_PORT, Place::DESTINATION_PORT],
    };
    let (starts_range, mut positions) = (2 + 2 * MULTIPORT_PORTS, 0..usize::from(it.u8(1)?));
    let mut tests = Vec::new();
    while let Some(first) = positions.next() {
        let last = if it.u8(starts_range + first)? == 0 { first } else { positions.next()? };
        let (low, high) = (it.u16(2 + 2 * first)?, it.u16(2 + 2 * last)?);
        tests.extend(places.iter().map(|&place| port_range(place, low, high)));
    }
    Some(Test::Any(tests).inverted_if(it.u8(starts_range + MULTIPORT_PORTS)? != 0))
}

fn address_ranges(it: &Extension) -> Option<Vec<Test>> {
    let (flags, mut tests) = (it.u8(64)?, Vec::new());
    for (position, place) in
        [Place::source(it.family?), Place::destination(it.family?)].into_iter().enumerate()
    {
        if flags & 1 << position != 0 {
            let (low, high) =
                (it.bytes(32 * position, place.length)?, it.bytes(32 * position + 16, place.length)?);
            let range = Test::Within { value: Value::Read(place), low: low.into(), high: high.into() };
            tests.push(range.inverted_if(flags & 0x10 << position != 0));
        }
    }
    Some(tests)
}

/// A value and then its mask.
fn masked(it: &Extension, field: Field, offset: usize) -> Option<Test> {
    Some(Test::equal(Value::Read(field.place(4)).and(it.bytes(offset + 4, 4)?), it.bytes(offset, 4)?))
}

fn any_bit(field: Field, mask: u32) -> Test {
    Test::equal(Value::Read(field.place(4)).and(&mask.to_ne_bytes()), &[0; 4]).inverted_if(true)
}

/// It is `None` if the match asks for more than the state.
fn connection_state(it: &Extension) -> Option<Test> {
    if it.u16(CONNTRACK_FLAGS)? & !CONNTRACK_STATE_ALIAS != CONNTRACK_STATE {
        return None;
    }
    let mask = u32::from(if it.revision == 1 {
        it.u8(CONNTRACK_FLAGS + 4)?.into()
    } else {
        it.u16(CONNTRACK_FLAGS + 4)?
    });
    let untracked = if mask & CONNTRACK_UNTRACKED == 0 { 0 } else { STATE_UNTRACKED };
    let state = any_bit(Field::ConnectionState, mask & COMMON_STATES | untracked);
    let test = match mask & CONNTRACK_NAT {
        0 => state,
        nat => Test::Any(vec![state, any_bit(CT_STATUS, nat >> 2)]),
    };
    Some(test.inverted_if(it.u16(CONNTRACK_FLAGS + 2)? & CONNTRACK_STATE != 0))
}

fn groups(it: &Extension) -> Option<Vec<Test>> {
    let mut tests = Vec::new();
    for (position, field) in
        [Field::Input(Property::Group), Field::Output(Property::Group)].into_iter().enumerate()
    {
        let (flags, offset) = (it.u32(0)? >> (2 * position), 4 + 8 * position);
        let (group, mask) = (it.u32(offset)?, it.u32(offset + 4)?);
        if flags & 1 != 0 {
            let value = Value::Read(field.place(4)).and(&mask.to_ne_bytes());
            tests.push(Test::equal(value, &(group & mask).to_ne_bytes()).inverted_if(flags & 2 != 0));
        }
    }
    Some(tests)
}
