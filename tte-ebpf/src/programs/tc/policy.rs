//! Recognising packets whose path something other than the main table has chosen.

use tte_ebpf::{Family, Interface, MAX_RULES, Reason, Rule, Settings};

use crate::headers::words;
use crate::ip::Ip;
use crate::kernel::Skb;
use crate::maps::{self, INTERFACES, RULES, once};

#[inline(always)]
pub fn check<I: Ip>(skb: &Skb, ip: &I, settings: &Settings) -> Result<(), Reason> {
    if is_pinned(skb) {
        return Err(Reason::Policy);
    }
    let rules = once(&settings.rules);
    let (first, count) = (rules.first(), rules.count());
    if count == 0 {
        return Ok(());
    }
    // Read once, since the verifier follows the loop's body for every rule.
    let (addresses, iif) = ([words(ip.source()), words(ip.destination())], skb.ingress_ifindex());
    for index in 0..MAX_RULES {
        if index >= count {
            break;
        }
        if matches::<I>(maps::get(&RULES, first + index)?, addresses, iif, skb.mark()) {
            return Err(Reason::Policy);
        }
    }
    Ok(())
}

/// Whether its socket is bound to an interface, or its ingress has another table or is unknown.
#[inline(always)]
pub fn is_pinned(skb: &Skb) -> bool {
    match skb.ingress_ifindex() {
        0 => skb.is_bound(),
        iif => INTERFACES.get(iif).is_none_or(|ingress| ingress.has(Interface::OTHER_TABLE)),
    }
}

#[inline(always)]
pub fn has_no_rules(settings: &Settings) -> bool {
    once(&settings.rules).count() == 0
}

/// Free of branches, so that the verifier has one path for each rule to follow.
#[inline(always)]
fn matches<I: Ip>(rule: &Rule, [source, destination]: [[u32; 4]; 2], iif: u32, mark: u32) -> bool {
    let mut differences = (iif ^ rule.iif) & rule.iif_mask | (mark ^ rule.mark) & rule.mark_mask;
    for at in 0..if I::FAMILY == Family::V4 { 1 } else { 4 } {
        differences |= (source[at] ^ rule.source[at]) & rule.source_mask[at];
        differences |= (destination[at] ^ rule.destination[at]) & rule.destination_mask[at];
    }
    let selected = (u64::from(differences).wrapping_sub(1) >> 63) as u32 ^ rule.invert;
    selected & rule.families >> I::FAMILY as u32 & 1 != 0
}
