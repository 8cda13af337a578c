//! Policy rules.

use std::io;

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleHeader, RuleMessageBuffer};

use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty, emitted, family_number};
use crate::kernel::{Family, Mark, PolicyRule};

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
    for attribute in Attributes(buffer.payload()).buffers() {
        match RuleAttribute::parse(&attribute) {
            Ok(RuleAttribute::Priority(priority)) => rule.priority = Some(priority),
            Ok(RuleAttribute::Source(address)) => rule.source = IpNet::new(address, header.src_len).ok(),
            Ok(RuleAttribute::Destination(address)) => {
                rule.destination = IpNet::new(address, header.dst_len).ok()
            }
            Ok(RuleAttribute::Iifname(name)) => rule.input = Some(name),
            Ok(RuleAttribute::Oifname(name)) => rule.output = Some(name),
            Ok(RuleAttribute::FwMark(mark)) => value = mark,
            Ok(RuleAttribute::FwMask(bits)) => mask = bits,
            Ok(RuleAttribute::Table(id)) => table = id,
            Ok(RuleAttribute::L3MDev(set)) => l3mdev = set,
            Ok(RuleAttribute::SuppressPrefixLen(limit) | RuleAttribute::SuppressIfGroup(limit)) => {
                suppresses |= limit != u32::MAX;
            }
            Ok(RuleAttribute::Protocol(_) | RuleAttribute::Goto(_) | RuleAttribute::Realm(_)) => {}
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
