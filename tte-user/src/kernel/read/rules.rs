//! Policy rules.

use std::io;

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::rule::{RuleAction, RuleFlags, RuleHeader, RuleMessageBuffer};

use crate::kernel::netlink::{
    Attributes, Client, Request, absent_is_empty, emitted, family_number, ip_address, text, u32_at,
};
use crate::kernel::{Family, Mark, PolicyRule};

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_FLOW: u16 = 11;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_L3MDEV: u16 = 19;
const FRA_PROTOCOL: u16 = 21;

/// What a rule means for the main table's authority.
enum Effect {
    /// Every packet that gets here is looked up in the main table.
    Main,
    /// It leads to the main or local table, to a VRF's own table, or nowhere.
    Harmless,
    Overrides(PolicyRule),
}

/// The rules that can override the main table.
pub fn read(client: &mut Client) -> io::Result<Vec<PolicyRule>> {
    let mut rules = Vec::new();
    for family in Family::ALL {
        let header = RuleHeader { family: family_number(family).into(), ..RuleHeader::default() };
        let dump =
            client.collect(&Request::dump(libc::RTM_GETRULE, &emitted(&header)), |body| decode(family, body));
        // A kernel without policy routing has only the main table.
        if let Some(effects) = absent_is_empty(dump.map(Some))? {
            rules.extend(before_main(family, effects));
        }
    }
    Ok(rules)
}

fn before_main(family: Family, effects: Vec<Effect>) -> Vec<PolicyRule> {
    let mut rules = Vec::new();
    for effect in effects {
        match effect {
            Effect::Main => return rules,
            Effect::Harmless => {}
            Effect::Overrides(rule) => rules.push(rule),
        }
    }
    rules.push(PolicyRule::match_all(family, None));
    rules
}

fn decode(family: Family, body: &[u8]) -> Option<Effect> {
    let buffer = RuleMessageBuffer::new_checked(body).ok()?;
    let header = RuleHeader::parse(&buffer).ok()?;
    let mut rule = PolicyRule::match_all(family, Some(0));
    rule.invert = header.flags.contains(RuleFlags::Invert);
    rule.other_selector = header.tos != 0;
    let (mut table, mut l3mdev, mut suppresses) = (u32::from(header.table), false, false);
    let (mut value, mut mask) = (0, 0);
    for (kind, bytes) in Attributes(buffer.payload()) {
        match (kind, u32_at(bytes, 0), ip_address(bytes)) {
            (FRA_PRIORITY, Some(priority), _) => rule.priority = Some(priority),
            (FRA_SRC, _, Some(address)) => rule.source = IpNet::new(address, header.src_len).ok(),
            (FRA_DST, _, Some(address)) => rule.destination = IpNet::new(address, header.dst_len).ok(),
            (FRA_IIFNAME, ..) => rule.input = Some(text(bytes)),
            (FRA_OIFNAME, ..) => rule.output = Some(text(bytes)),
            (FRA_FWMARK, Some(mark), _) => value = mark,
            (FRA_FWMASK, Some(bits), _) => mask = bits,
            (FRA_TABLE, Some(id), _) => table = id,
            (FRA_L3MDEV, ..) => l3mdev = bytes.first().is_some_and(|&set| set != 0),
            (FRA_SUPPRESS_PREFIXLEN | FRA_SUPPRESS_IFGROUP, Some(limit), _) => {
                suppresses |= limit != u32::MAX
            }
            (FRA_PROTOCOL | FRA_GOTO | FRA_FLOW, ..) => {}
            _ => rule.other_selector = true,
        }
    }
    rule.mark = (mask != 0).then_some(Mark { value, mask });

    let unconditional = !suppresses && rule == PolicyRule::match_all(family, rule.priority);
    Some(match (header.action, u8::try_from(table)) {
        (RuleAction::ToTable, Ok(libc::RT_TABLE_MAIN)) if unconditional => Effect::Main,
        (RuleAction::ToTable, Ok(libc::RT_TABLE_MAIN | libc::RT_TABLE_LOCAL)) | (RuleAction::Nop, _) => {
            Effect::Harmless
        }
        _ if l3mdev && !rule.invert => Effect::Harmless,
        _ => Effect::Overrides(rule),
    })
}
