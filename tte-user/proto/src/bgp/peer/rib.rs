//! What one neighbour has announced and not withdrawn: its Adj-RIB-In.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::BitOrAssign;

use tte_core::bgp::{Nlri, PathAttributes};
use tte_core::rules::Rule;
use tte_core::units::Time;

use super::Settings;
use super::counters::Dropped;
use crate::bgp::flowspec::{self, FlowspecActions};
use crate::bgp::link_state::{self, Attribute, Record};
use crate::bgp::packet::{Attributes, Code, Context, Update};
use crate::bgp::{Ending, Family, Fault};

/// What one neighbour has announced and not withdrawn.
#[derive(Debug, Default)]
pub struct Rib {
    pub(in crate::bgp) rules: BTreeMap<(Family, Vec<u8>), Received>,
    pub(in crate::bgp) routes: BTreeMap<Nlri, Origin>,
    records: BTreeMap<Vec<u8>, Record>,
    /// The families of which rules were turned away.
    pub(super) missed: BTreeSet<Family>,
}

#[derive(Debug)]
pub(in crate::bgp) struct Received {
    /// Without actions.
    pub rule: Rule,
    pub requested: FlowspecActions,
    pub origin: Origin,
}

/// What validation and route selection need of a route's attributes.
#[derive(Clone, Copy, Debug)]
pub(in crate::bgp) struct Origin {
    /// `None` means the neighbour itself.
    pub originator: Option<Ipv4Addr>,
    /// `None` means the local AS.
    pub first_as: Option<u32>,
    pub path_length: u16,
    pub preference: u32,
}

/// Which of the rules and the link state that are derived from a [`Rib`] are out of date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub rules: bool,
    pub link_state: bool,
}

impl Changes {
    pub(super) fn note(&mut self, family: Family) {
        *if family == Family::LinkState { &mut self.link_state } else { &mut self.rules } = true;
    }
}

impl BitOrAssign for Changes {
    fn bitor_assign(&mut self, more: Self) {
        *self = Self { rules: self.rules || more.rules, link_state: self.link_state || more.link_state };
    }
}

impl Rib {
    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }

    pub fn route_count(&self) -> usize {
        self.routes.len()
    }

    /// Its nodes, links, prefixes and segments.
    pub fn records(&self) -> impl ExactSizeIterator<Item = &Record> {
        self.records.values()
    }

    /// Applies `update`, and returns the faults of its routes, each of which is treated as withdrawn.
    ///
    /// # Errors
    /// There are too many routes or records. Only all of them together say anything that can be trusted.
    pub(super) fn apply<'a>(
        &mut self,
        (update, context): (&Update<'a>, &Context<'_>),
        settings: &Settings,
        now: Time,
    ) -> Result<Vec<Dropped<'a>>, Ending> {
        let keeps_routes = settings.paths.as_ref().is_none_or(|paths| paths.keeps_routes);
        let is_kept = |family: Family| keeps_routes || !family.is_unicast();
        for &(family, nlri) in update.withdrawn.iter().chain(&update.reached).filter(|it| is_kept(it.0)) {
            self.remove(family, nlri, context);
        }
        let (attributes, has_looped) = (&update.attributes, settings.has_looped(&update.attributes));
        let mut faults = Vec::new();
        for &(family, nlri) in &update.reached {
            let added = match update.fault {
                Some(fault) => Err(fault),
                None if has_looped || !is_kept(family) => Ok(()),
                None => self.add((family, nlri), context, attributes, settings, now),
            };
            faults.extend(added.err().map(|fault| Dropped { route: Some((family, nlri)), fault }));
        }
        for (count, limit, key) in [
            (self.routes.len(), settings.neighbor.max_routes, "max-routes"),
            (self.records.len(), settings.neighbor.max_records, "max-records"),
        ] {
            if count > limit as usize {
                let cause = format!("it sends more than {limit}; raise {key} in [[bgp.neighbor]]");
                return Err(Ending::Sent(Code::TOO_MANY_PREFIXES.into(), cause));
            }
        }
        Ok(faults)
    }

    fn remove(&mut self, family: Family, nlri: &[u8], context: &Context<'_>) {
        match context.unicast(family, nlri) {
            Some(route) => drop(self.routes.remove(&route)),
            None if family == Family::LinkState => drop(self.records.remove(nlri)),
            None => drop(self.rules.remove(&(family, nlri.to_vec()))),
        }
    }

    fn add(
        &mut self,
        (family, bytes): (Family, &[u8]),
        context: &Context<'_>,
        attributes: &Attributes<'_>,
        settings: &Settings,
        now: Time,
    ) -> Result<(), Fault> {
        let origin = Origin {
            originator: attributes.originator,
            first_as: attributes.path.numbers.first().copied(),
            path_length: attributes.path.length.try_into().unwrap_or(u16::MAX),
            preference: attributes.local_preference.unwrap_or(PathAttributes::DEFAULT_PREFERENCE),
        };
        if let Some(route) = context.unicast(family, bytes) {
            self.routes.insert(route, origin);
        } else if family == Family::LinkState {
            let Some(nlri) = link_state::Nlri::decode(bytes)? else { return Ok(()) };
            // A bad attribute is discarded, and the record stays (RFC 9552 section 8.2.2).
            let decoded = Attribute::decode(attributes.link_state);
            let fault = decoded.as_ref().err().copied();
            self.records
                .insert(bytes.to_vec(), Record { nlri, attribute: decoded.unwrap_or_default(), heard: now });
            return fault.map_or(Ok(()), Err);
        } else {
            let (rule, requested) =
                (flowspec::decode(family, bytes, settings.code_points)?, FlowspecActions::read(attributes)?);
            if self.rules.len() >= settings.neighbor.max_rules as usize {
                self.missed.insert(family);
                return Err(Fault::TooManyRules);
            }
            self.rules.insert((family, bytes.to_vec()), Received { rule, requested, origin });
        }
        Ok(())
    }
}
