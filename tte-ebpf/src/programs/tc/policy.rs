//! Recognising packets that must stay on their link: something other than the main table chose their path, or the
//! firewall would treat them differently on a backup.

use aya_ebpf::maps::lpm_trie::Key;
use tte_ebpf::{Family, Interface, Range, Rule, RuleSpan, Settings, TableKey};

use crate::headers::{protocol, words};
use crate::ip::Ip;
use crate::kernel::{Skb, repeat};
use crate::maps::{INTERFACES, RULE_TABLES, RULES, once};
use crate::{structures, transport};

/// Stands for a protocol or a port that cannot be read.
const UNKNOWN: u32 = u32::MAX;

/// A packet on its way through a list of rules.
pub struct Search {
    source: [u32; 4],
    destination: [u32; 4],
    iif: u32,
    mark: u32,
    tos: u32,
    protocol: u32,
    source_port: u32,
    destination_port: u32,
    family: u32,
    may_take_default: bool,
    first: u32,
    is_kept: bool,
}

impl Search {
    /// `ip` is the header at `offset`.
    #[inline(always)]
    pub fn new<I: Ip>(skb: &Skb, offset: usize, ip: &I, may_take_default: bool) -> Self {
        let is_hidden = I::FAMILY == Family::V6 && protocol::is_extension(ip.protocol());
        let split = |ports: u32| [u32::from_be(ports) >> 16, u32::from_be(ports) & 0xffff];
        let [source_port, destination_port] = transport::ports_or(skb, offset, ip, split, [UNKNOWN; 2]);
        Self {
            source: words(ip.source()),
            destination: words(ip.destination()),
            iif: skb.ingress_ifindex(),
            mark: skb.mark(),
            tos: ip.tos().into(),
            protocol: if is_hidden { UNKNOWN } else { ip.protocol().into() },
            source_port,
            destination_port,
            family: I::FAMILY as u32,
            may_take_default,
            first: 0,
            is_kept: false,
        }
    }

    /// Whether the first rule that acts on the packet keeps it.
    #[inline(always)]
    pub fn is_kept_by(&mut self, rules: RuleSpan) -> bool {
        (self.first, self.is_kept) = (rules.first(), false);
        repeat(self, rules.count(), Self::try_rule);
        once(&self.is_kept)
    }

    /// `None` ends the search.
    #[inline(always)]
    fn try_rule(&mut self, index: u32) -> Option<()> {
        let rule = RULES.get(self.first + index)?;
        let acts = self.is_selected(rule)
            && match rule.action {
                Rule::LOOKUP => self.has_route(rule),
                Rule::MAIN_EXCEPT_DEFAULT => !self.may_take_default,
                _ => true,
            };
        self.is_kept = acts && rule.keeps();
        (!acts).then_some(())
    }

    /// A field that cannot be read is taken to have whichever value keeps the packet.
    #[inline(always)]
    fn is_selected(&self, rule: &Rule) -> bool {
        let mut differences =
            (self.mark ^ rule.mark) & rule.mark_mask | (self.tos ^ rule.tos) & rule.tos_mask;
        for at in 0..4 {
            differences |= (self.source[at] ^ rule.source[at]) & rule.source_mask[at];
            differences |= (self.destination[at] ^ rule.destination[at]) & rule.destination_mask[at];
        }
        let is_inverted = rule.invert != 0;
        let is_in = |range: Range, value: u32| {
            range.contains(value) || (value == UNKNOWN && rule.keeps() != is_inverted)
        };
        let matches = differences == 0
            && rule.iif.contains(self.iif)
            && is_in(rule.protocol, self.protocol)
            && is_in(rule.source_ports, self.source_port)
            && is_in(rule.destination_ports, self.destination_port);
        rule.families >> self.family & 1 != 0 && matches != is_inverted
    }

    #[inline(always)]
    fn has_route(&self, rule: &Rule) -> bool {
        let key = TableKey { table: rule.table, address: self.destination };
        RULE_TABLES.get(Key::new(TableKey::BITS, key)).is_some_and(|&ends| ends != 0)
    }
}

/// Whether the packet's socket has chosen an interface, or its ingress has another table or is unknown.
#[inline(always)]
pub fn is_pinned(skb: &Skb) -> bool {
    match skb.ingress_ifindex() {
        0 => has_chosen_interface(skb),
        iif => INTERFACES.get(iif).is_none_or(|ingress| ingress.has(Interface::OTHER_TABLE)),
    }
}

#[inline(always)]
pub fn has_chosen_interface(skb: &Skb) -> bool {
    const AF_INET: u32 = 2;
    const AF_INET6: u32 = 10;
    const SOCK_STREAM: u32 = 1;
    skb.socket().is_some_and(|socket| {
        // TCP ignores every choice but a binding.
        let may_choose =
            || once(&socket.type_) != SOCK_STREAM && matches!(once(&socket.family), AF_INET | AF_INET6);
        once(&socket.bound_dev_if) != 0 || (may_choose() && structures::has_unicast_interface(skb.context()))
    })
}

#[inline(always)]
pub fn has_no_rules(settings: &Settings) -> bool {
    once(&settings.rules).count() == 0
}
