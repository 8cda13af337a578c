//! What surrounds a rule's components: lengths, and in version 2 its order and type.

use tte_core::config::CodePoints;
use tte_core::rules::{self, Condition, Field, Filter, Pattern, Rule};

use super::component::{Layer, List};
use crate::bgp::packet::AfiSafi;
use crate::bgp::{Family, Fault};
use crate::wire::{Reader, TooLong, Truncated, Writer};

/// From here on, a length of version 1 takes two octets, and starts with these bits (RFC 8955 section 4.1).
const LONG: u8 = 0xf0;
/// Leaves a message of 4,096 octets room for the header and the attributes.
const MAX_SENT: usize = 3900;

const IP_RULES: u16 = 1;
const L2_RULES: u16 = 2;
/// What the draft's IANA section calls them.
const L2_RULES_REGISTERED: u16 = 3;
/// The order of a rule that has none, which puts it last, where rules of version 1 are.
const LAST: u32 = u32::MAX;

fn is_v2(family: Family) -> bool {
    !matches!(family, Family::Ipv4Flowspec | Family::Ipv6Flowspec)
}

fn version_of_ip(family: Family) -> Option<rules::Family> {
    match family {
        Family::Ipv4Flowspec | Family::Ipv4FlowspecV2 => Some(rules::Family::Ipv4),
        Family::Ipv6Flowspec | Family::Ipv6FlowspecV2 => Some(rules::Family::Ipv6),
        _ => None,
    }
}

/// Takes one NLRI off `field`, and returns the rules in it, for [`decode`].
pub(in crate::bgp) fn split<'a>(family: Family, field: &mut Reader<'a>) -> Result<Vec<&'a [u8]>, Truncated> {
    if !is_v2(family) {
        let length = match field.u8()? {
            high @ LONG.. => u16::from_be_bytes([high & !LONG, field.u8()?]),
            length => length.into(),
        };
        return Ok(vec![field.bytes(length.into())?]);
    }
    let nlri = field.sized16()?.rest();
    let rule = |all: &mut Reader<'a>| {
        let [.., high, low]: [u8; 12] = all.clone().array()?;
        all.bytes(12 + usize::from(u16::from_be_bytes([high, low])))
    };
    // Lengths that disagree within an NLRI spoil that one alone.
    Ok(Reader::new(nlri).repeat(rule).ok().filter(|rules| !rules.is_empty()).unwrap_or_else(|| vec![nlri]))
}

/// A rule of an [`crate::bgp::packet::Update`], without its actions.
///
/// # Errors
/// It is malformed, or has a component that tte does not know.
pub fn decode(family: Family, bytes: &[u8], code_points: CodePoints) -> Result<Rule, Fault> {
    // GoBGP 3 and ExaBGP 4 do not leave out the bits before an offset, as RFC 8956 section 3.1 does.
    let padded = |fault| match family {
        Family::Ipv6Flowspec => read(family, bytes, code_points, true).map_err(|_| fault),
        _ => Err(fault),
    };
    read(family, bytes, code_points, false).or_else(padded)
}

fn read(family: Family, bytes: &[u8], code_points: CodePoints, padded: bool) -> Result<Rule, Fault> {
    let (mut rule, mut all) = (Rule::default(), Reader::new(bytes));
    rule.filter.family = version_of_ip(family);
    let list =
        |layer| List { layer, v2: is_v2(family), schedule_code: code_points.flowspec_schedule, padded };
    if is_v2(family) {
        let (order, _identifier, kind, value) = (all.u32()?, all.u32()?, all.u16()?, all.sized16()?);
        if !all.is_empty() {
            return Err(Fault::Length);
        }
        (rule.order, all) = (Some(order).filter(|&order| order != LAST), value);
        match (family, kind) {
            (Family::L2FlowspecV2, L2_RULES | L2_RULES_REGISTERED) => {
                let _own_family = all.bytes(3)?;
                rule.filter.family = match all.u16()? {
                    0 => None,
                    1 => Some(rules::Family::Ipv4),
                    2 => Some(rules::Family::Ipv6),
                    _ => return Err(Fault::RuleType(kind)),
                };
                list(Layer::Ethernet).read(all.sized16()?, &mut rule)?;
            }
            (Family::Ipv4FlowspecV2 | Family::Ipv6FlowspecV2, IP_RULES) => {}
            _ => return Err(Fault::RuleType(kind)),
        }
    }
    match rule.filter.family {
        Some(version) => list(Layer::Ip(version)).read(all, &mut rule)?,
        None if all.is_empty() => {}
        None => return Err(Fault::Length),
    }
    if rule.filter.conditions.is_empty() && rule.schedules.is_empty() { Err(Fault::Empty) } else { Ok(rule) }
}

/// The NLRI of a rule that `family` can carry, with its length.
///
/// # Errors
/// It outgrows a component or a message.
pub fn encode(family: Family, rule: &Rule, code_points: CodePoints) -> Result<Vec<u8>, TooLong> {
    let (v2, schedule_code) = (is_v2(family), code_points.flowspec_schedule);
    let list = |layer| List { layer, v2, schedule_code, padded: false };
    let (mut value, mut nlri) = (Writer::default(), Writer::default());
    if let Some(version) = version_of_ip(family) {
        list(Layer::Ip(version)).write(&with_a_component(&rule.filter), &rule.schedules, &mut value);
    } else {
        let AfiSafi(afi, safi) = AfiSafi::of(family, code_points);
        let inner_afi =
            rule.filter.family.map_or(0, |version| if version == rules::Family::Ipv4 { 1 } else { 2 });
        value.u16(afi).u8(safi).u16(inner_afi);
        value.sized16(|out| list(Layer::Ethernet).write(&rule.filter, &rule.schedules, out));
        rule.filter.family.inspect(|&version| list(Layer::Ip(version)).write(&rule.filter, &[], &mut value));
    }
    let value =
        value.finish().and_then(|value| if value.len() > MAX_SENT { Err(TooLong) } else { Ok(value) })?;
    if is_v2(family) {
        let kind = if family == Family::L2FlowspecV2 { L2_RULES } else { IP_RULES };
        nlri.sized16(|out| {
            _ = out.u32(rule.order.unwrap_or(LAST)).u32(0).u16(kind).sized16(|out| _ = out.bytes(&value))
        });
    } else if value.len() < LONG.into() {
        nlri.count8(value.len()).bytes(&value);
    } else {
        nlri.u16(u16::from(LONG) << 8 | value.len() as u16).bytes(&value);
    }
    nlri.finish()
}

/// A filter for every packet is sent as one for every destination.
fn with_a_component(filter: &Filter) -> Filter {
    let mut filter = filter.clone();
    if filter.conditions.is_empty() {
        filter
            .conditions
            .extend(Pattern::new(0, 0, 0).map(|all| (Field::Destination, Condition::Pattern(all))));
    }
    filter
}
