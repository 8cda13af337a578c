//! What the mirrored policy rules do with one packet.

use std::net::IpAddr;

use tte::kernel::{Family, Interface, KernelState, Mark, PolicyRule, RuleAction};

/// What policy rules see of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutedPacket {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The index of the interface that it arrived on, which is that of `lo` for the machine's own.
    pub input: u32,
    pub mark: u32,
    pub tos: u8,
    pub protocol: u8,
    pub source_port: u16,
    pub destination_port: u16,
}

/// The rule that may take a packet away from the main table, so that it is left to the kernel. `takes_default`
/// tells whether the main table may send it by the default route.
pub fn rule_keeping<'a>(
    kernel: &'a KernelState,
    packet: &RoutedPacket,
    takes_default: bool,
) -> Option<&'a PolicyRule> {
    let input = kernel.interface(packet.input);
    let deciding =
        kernel.rules.iter().filter(|rule| may_select(rule, packet, input)).find(|rule| match &rule.action {
            RuleAction::Keep => true,
            RuleAction::Lookup(table) => table.deciding_prefix(packet.destination).is_some(),
            RuleAction::Main { except_default } => !(*except_default && takes_default),
        });
    deciding.filter(|rule| !rule.leads_to_main())
}

fn may_select(rule: &PolicyRule, packet: &RoutedPacket, input: Option<&Interface>) -> bool {
    let has = |bits: Option<Mark>, own: u32| bits.is_none_or(|bits| (own ^ bits.value) & bits.mask == 0);
    let matches = rule.source.is_none_or(|source| source.contains(&packet.source))
        && rule.destination.is_none_or(|destination| destination.contains(&packet.destination))
        && rule.input.as_deref().is_none_or(|name| input.is_some_and(|input| input.answers_to(name)))
        && rule.output.is_none()
        && has(rule.mark, packet.mark)
        && has(rule.tos, packet.tos.into())
        && rule.protocol.is_none_or(|protocol| protocol == packet.protocol)
        && rule.source_ports.as_ref().is_none_or(|ports| ports.contains(&packet.source_port))
        && rule.destination_ports.as_ref().is_none_or(|ports| ports.contains(&packet.destination_port));
    rule.family == Family::of(packet.destination)
        && if rule.invert { !matches || rule.other_selector } else { matches }
}
