//! Rule messages.

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::rule::{RuleAction, RuleFlags, RuleHeader, RuleMessageBuffer};
use tte_engine::system::{Family, Mark, PolicyRule};

use super::lookup::Lookup;
use crate::kernel::nat;
use crate::kernel::netlink::{Attributes, ip_address, text, u16_at, u32_at};

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
pub const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
pub const FRA_PRIORITY: u16 = 6;
pub const FRA_FWMARK: u16 = 10;
const FRA_FLOW: u16 = 11;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
pub const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
pub const FRA_TABLE: u16 = 15;
pub const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_PAD: u16 = 18;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
pub const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_DSCP: u16 = 25;
const FRA_SPORT_MASK: u16 = 28;
const FRA_DPORT_MASK: u16 = 29;
const FRA_DSCP_MASK: u16 = 30;

/// The bits that `tos` compares: those of RFC 1349 for IPv4, and the whole DSCP for IPv6.
const IPV4_TOS_BITS: u32 = 0x1c;
const DSCP_BITS: u32 = 0xfc;
const DSCP_SHIFT: u32 = 2;

/// A rule as the kernel holds it.
#[derive(Clone, Debug)]
pub struct Listed {
    /// Its priority and selectors. The action is yet to be worked out.
    pub rule: PolicyRule,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Table(Lookup),
    /// The first rule with this priority.
    Goto(u32),
    /// It drops packets, or does what tte does not know.
    Other,
    /// It leads to the local table, to a VRF's own, or nowhere. The programs know those packets by other means.
    /// So it is with tte's own rules.
    Harmless,
}

pub fn decode(family: Family, body: &[u8]) -> Option<Listed> {
    let buffer = RuleMessageBuffer::new_checked(body).ok()?;
    let header = RuleHeader::parse(&buffer).ok()?;
    let attributes = Attributes(buffer.payload());
    let mut rule = PolicyRule::match_all(family, Some(0));
    rule.invert = header.flags.contains(RuleFlags::Invert);
    let tos_bits = if family == Family::Ipv4 { IPV4_TOS_BITS } else { DSCP_BITS };
    rule.tos = (header.tos != 0).then_some(Mark { value: header.tos.into(), mask: tos_bits });
    let ports = |bytes| Some(u16_at(bytes, 0)?..=u16_at(bytes, size_of::<u16>())?);
    for (kind, bytes) in attributes.clone() {
        match (kind, u32_at(bytes, 0), ip_address(bytes)) {
            (FRA_PRIORITY, Some(priority), _) => rule.priority = Some(priority),
            (FRA_SRC, _, Some(address)) => rule.source = IpNet::new(address, header.src_len).ok(),
            (FRA_DST, _, Some(address)) => rule.destination = IpNet::new(address, header.dst_len).ok(),
            (FRA_IIFNAME, ..) => rule.input = Some(text(bytes)),
            (FRA_OIFNAME, ..) => rule.output = Some(text(bytes)),
            (FRA_FWMASK, Some(mask @ 1..), _) => {
                rule.mark = Some(Mark { value: attributes.u32(FRA_FWMARK).unwrap_or(0), mask });
            }
            (FRA_IP_PROTO, ..) => rule.protocol = bytes.first().copied(),
            (FRA_SPORT_RANGE, ..) if is_whole(&attributes, FRA_SPORT_MASK) => {
                rule.source_ports = ports(bytes)
            }
            (FRA_DPORT_RANGE, ..) if is_whole(&attributes, FRA_DPORT_MASK) => {
                rule.destination_ports = ports(bytes)
            }
            (FRA_DSCP, ..) => {
                let bits = |kind| attributes.u8(kind).map(|dscp| u32::from(dscp) << DSCP_SHIFT);
                rule.tos =
                    Some(Mark { value: bits(FRA_DSCP)?, mask: bits(FRA_DSCP_MASK).unwrap_or(DSCP_BITS) });
            }
            (FRA_FWMARK | FRA_FWMASK | FRA_SPORT_MASK | FRA_DPORT_MASK | FRA_DSCP_MASK, ..) => {}
            (FRA_TABLE | FRA_SUPPRESS_PREFIXLEN | FRA_SUPPRESS_IFGROUP | FRA_GOTO, ..) => {}
            (FRA_PROTOCOL | FRA_FLOW | FRA_PAD, ..) => {}
            _ => rule.other_selector = true,
        }
    }
    // Forwarded packets count as root's, so other users select only the machine's own.
    if attributes.u32(FRA_UID_RANGE).is_some_and(|first| first != 0) {
        rule.input.get_or_insert_with(|| "lo".to_owned());
    }

    let limit = |kind| attributes.u32(kind).filter(|&limit| limit != u32::MAX);
    let lookup = Lookup {
        table: attributes.u32(FRA_TABLE).unwrap_or(header.table.into()),
        suppress_length: limit(FRA_SUPPRESS_PREFIXLEN),
        suppress_group: limit(FRA_SUPPRESS_IFGROUP),
    };
    let target = match header.action {
        RuleAction::Nop => Target::Harmless,
        _ if attributes.u8(FRA_PROTOCOL) == Some(nat::PROTOCOL) => Target::Harmless,
        _ if attributes.u8(FRA_L3MDEV).is_some_and(|set| set != 0) => {
            if rule.invert {
                Target::Other
            } else {
                Target::Harmless
            }
        }
        RuleAction::ToTable if lookup.table == u32::from(libc::RT_TABLE_LOCAL) => Target::Harmless,
        RuleAction::ToTable => Target::Table(lookup),
        RuleAction::Goto => Target::Goto(attributes.u32(FRA_GOTO)?),
        _ => Target::Other,
    };
    Some(Listed { rule, target })
}

/// Whether a port is compared whole, rather than under a mask.
fn is_whole(attributes: &Attributes, mask: u16) -> bool {
    attributes.u16(mask).is_none_or(|mask| mask == u16::MAX)
}
