//! What can be enforced exactly. Anything else is refused whole.

use std::net::IpAddr;

use super::{Condition, Family, Field, Redirect, Rule, Syntax, Test};

/// The most rules that a router holds, from all sources. A rule counts once for each priority that it has.
pub const MAX_RULES: usize = 4096;
pub const MAX_RULE_TERMS: usize = 256;
/// The most comparisons in all rules together, which bounds the classifier's memory.
pub const MAX_TERMS: usize = 32_768;
/// The most different next hops and backups that rules redirect to.
pub const MAX_REDIRECTS: usize = 255;

/// Lower values of the field are the lengths of LLC frames.
const FIRST_ETHER_TYPE: u128 = 0x600;
const IP: [u128; 2] = [0x800, 0x86dd];
const ARP: u128 = 0x806;
const JUMBO_LLC: u128 = 0x8870;

/// Why a rule is not enforced. It completes "refused, because".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("its {} is not a condition that the field can have", .0.key())]
    Condition(Field),
    #[error("it has more than {MAX_RULE_TERMS} comparisons")]
    Long,
    #[error("it matches only ARP or LLC frames, which sessions depend on")]
    Spared,
    #[error("it matches no IP packet, and only those can be marked or redirected")]
    NotIp,
    #[error("{0} is not a DSCP")]
    Mark(u8),
    #[error("{0} cannot be a next hop")]
    NextHop(IpAddr),
    #[error("no backup with a single path has that name")]
    Backup,
    #[error(
        "the router is full, at {MAX_RULES} rules, {MAX_TERMS} comparisons or {MAX_REDIRECTS} redirect targets"
    )]
    Full,
}

pub(super) fn check(rule: &Rule) -> Result<(), Refusal> {
    if count_terms(rule) > MAX_RULE_TERMS {
        return Err(Refusal::Long);
    }
    if let Some((&field, _)) = rule.filter.conditions.iter().find(|(field, it)| !suits(rule, **field, it)) {
        return Err(Refusal::Condition(field));
    }
    let ether_type = rule.filter.conditions.get(&Field::EtherType);
    if ether_type.is_some_and(|it| !admits(it, is_enforced_on)) {
        return Err(Refusal::Spared);
    }
    let needs_ip = rule.actions.mark.is_some() || rule.actions.redirect.is_some();
    if needs_ip && ether_type.is_some_and(|it| !admits(it, |value| IP.contains(&value))) {
        return Err(Refusal::NotIp);
    }
    match (rule.actions.mark, &rule.actions.redirect) {
        (Some(mark @ 64..), _) => Err(Refusal::Mark(mark)),
        (_, &Some(Redirect::NextHop(to))) if to.is_unspecified() || to.is_multicast() || to.is_loopback() => {
            Err(Refusal::NextHop(to))
        }
        _ => Ok(()),
    }
}

fn count_terms(rule: &Rule) -> usize {
    let terms = |condition: &Condition| if let Condition::Terms(terms) = condition { terms.len() } else { 0 };
    rule.filter.conditions.values().map(terms).sum()
}

fn suits(rule: &Rule, field: Field, condition: &Condition) -> bool {
    match (condition, field.syntax(), rule.filter.family) {
        (Condition::Pattern(pattern), Syntax::Pattern, _) if field.is_l2() => pattern.length() <= 48,
        (Condition::Pattern(pattern), Syntax::Pattern, Some(Family::Ipv4)) => pattern.length() <= 32,
        (Condition::Pattern(_), Syntax::Pattern, Some(Family::Ipv6)) => true,
        (Condition::Pattern(_), ..) | (_, Syntax::Pattern, _) => false,
        (_, _, Some(Family::Ipv4)) if field == Field::FlowLabel => false,
        (Condition::Terms(terms), syntax, _) => {
            let fits = |test| matches!(test, Test::Bits { .. }) == (syntax == Syntax::Flags);
            !terms.is_empty() && terms.iter().all(|term| fits(term.test))
        }
    }
}

/// Whether a condition on the EtherType holds for any that is `wanted`.
fn admits(ether_type: &Condition, wanted: impl Fn(u128) -> bool) -> bool {
    let ranges = ether_type.ranges(Field::EtherType.bits());
    ranges.into_iter().flat_map(|it| u128::from(it.start)..it.end.into()).any(wanted)
}

fn is_enforced_on(ether_type: u128) -> bool {
    ether_type >= FIRST_ETHER_TYPE && ether_type != ARP && ether_type != JUMBO_LLC
}

/// How much of a router's limits its rules have used.
#[derive(Clone, Debug, Default)]
pub struct Budget {
    rules: usize,
    terms: usize,
    redirects: Vec<Redirect>,
}

impl Budget {
    /// Counts `rule` against the limits, if it can be enforced.
    pub fn admit(&mut self, rule: &Rule) -> Result<(), Refusal> {
        rule.check()?;
        let (rules, terms) = (self.rules + rule.priorities().len(), self.terms + count_terms(rule));
        let target = rule.actions.redirect.as_ref().filter(|target| !self.redirects.contains(target));
        if rules > MAX_RULES
            || terms > MAX_TERMS
            || self.redirects.len() + target.iter().len() > MAX_REDIRECTS
        {
            return Err(Refusal::Full);
        }
        self.redirects.extend(target.cloned());
        (self.rules, self.terms) = (rules, terms);
        Ok(())
    }
}
