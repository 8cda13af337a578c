//! FlowSpec rules as BGP carries them: version 1 (RFC 8955, RFC 8956), version 2 (draft-ietf-idr-flowspec-v2-02),
//! and the schedules that draft-zzd-idr-flowspec-scheduling-00 adds to both.

mod action;
mod component;
mod nlri;
mod schedule;

pub use action::{Communities, FlowspecActions};
pub(super) use nlri::split;
pub use nlri::{decode, encode};
use tte_core::config::{CodePoints, RouteTarget};
use tte_core::rules::{self, Redirect, Rule};

use super::Family;
use crate::wire::Reader;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub family: Family,
    /// With its length.
    pub nlri: Vec<u8>,
    pub communities: Communities,
}

/// Why a rule cannot be sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsendable {
    #[error("none of the neighbour's families can carry it; add \"{0}\"")]
    NoFamily(Family),
    #[error("{0} has no way to say one of its conditions; give it a destination of one version of IP")]
    Inexact(Family),
    #[error("BGP would give IPv4 and IPv6 a limit each; write a rule for each family")]
    SharedLimit,
    #[error("it is too long for BGP; split it into several rules")]
    TooLong,
    #[error("BGP cannot name the backup \"{0}\"; give it a route target in a [[bgp.redirect]]")]
    NoTarget(String),
}

impl Announcement {
    /// What tells a neighbour of `families` about `rule`. That takes several if it is for both versions of IP, or
    /// has more schedules than fit one component.
    ///
    /// # Errors
    /// The neighbour could not be told exactly that.
    pub fn of(
        rule: &Rule,
        families: &[Family],
        redirects: &[(RouteTarget, Redirect)],
        code_points: CodePoints,
    ) -> Result<Vec<Self>, Unsendable> {
        let communities = Communities::of(&rule.actions, redirects)?;
        let (mut all, carriers) = (Vec::new(), carriers(rule));
        if carriers.len() > 1 && (rule.actions.rate_limit.is_some() || rule.actions.packet_limit.is_some()) {
            return Err(Unsendable::SharedLimit);
        }
        for candidates in carriers {
            let family = candidates.iter().copied().find(|family| families.contains(family));
            let family = family.ok_or(Unsendable::NoFamily(candidates[0]))?;
            let unscheduled = rule.schedules.is_empty().then_some(&[][..]);
            for schedules in rule.schedules.chunks(schedule::MAX_IN_COMPONENT).chain(unscheduled) {
                let part = Rule { schedules: schedules.to_vec(), ..rule.clone() };
                let nlri = encode(family, &part, code_points).map_err(|_| Unsendable::TooLong)?;
                let rules = split(family, &mut Reader::new(&nlri)).unwrap_or_default();
                let heard = rules.first().and_then(|bytes| decode(family, bytes, code_points).ok());
                let is_kept = |(field, wanted)| {
                    heard.as_ref().is_some_and(|it| it.filter.conditions.get(field) == Some(wanted))
                };
                if !rule.filter.conditions.iter().all(is_kept) {
                    return Err(Unsendable::Inexact(family));
                }
                all.push(Self { family, nlri, communities: communities.clone() });
            }
        }
        Ok(all)
    }
}

/// For each version of IP that `rule` is about, the families that can carry it, the best first.
fn carriers(rule: &Rule) -> Vec<&'static [Family]> {
    const IPV4: &[Family] = &[Family::Ipv4Flowspec, Family::Ipv4FlowspecV2];
    const IPV6: &[Family] = &[Family::Ipv6Flowspec, Family::Ipv6FlowspecV2];
    // Only version 2 has order numbers.
    let first = usize::from(rule.order.is_some());
    match rule.filter.family {
        _ if rule.filter.has_l2() => vec![&[Family::L2FlowspecV2]],
        Some(rules::Family::Ipv4) => vec![&IPV4[first..]],
        Some(rules::Family::Ipv6) => vec![&IPV6[first..]],
        None => vec![&IPV4[first..], &IPV6[first..]],
    }
}
