//! The exchange of routes in an established session.

use std::time::Duration;

use tte_core::units::Time;

use super::{Changes, Rib, Settings, Side};
use crate::bgp::Family;
use crate::bgp::packet::{AfiSafi, Context, Open, Update};

/// A neighbour that marks no end of its link state is taken to have sent all when it pauses this long...
const PAUSE: Duration = Duration::from_secs(2);
/// ...or at the latest this long after the start, since loads keep changing.
const LONGEST_START: Duration = Duration::from_secs(30);
/// Rules that exceeded `max-rules` are requested again no more often than this.
const REFRESH_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Exchange {
    pub side: Side,
    pub open: Open,
    /// The families that both have offered.
    pub shared: Vec<Family>,
    /// Those of them whose routes come with the identifiers of their paths.
    pub add_path: Vec<Family>,
    pub since: Time,
    /// When the link state is taken to be complete. `None` once it is.
    settling: Option<Time>,
    next_refresh: Time,
}

impl Exchange {
    pub fn new(side: Side, open: &Open, offered: &[Family], settings: &Settings, now: Time) -> Self {
        let is_shared = |&family: &Family| {
            let is_implied = family == Family::Ipv4Unicast && open.families.is_empty();
            is_implied || open.families.contains(&AfiSafi::of(family, settings.code_points))
        };
        let shared: Vec<_> = offered.iter().copied().filter(is_shared).collect();
        let settling = shared.contains(&Family::LinkState).then(|| now + LONGEST_START);
        let has_paths = |family: &Family| {
            settings.takes_paths(*family)
                && open.sends_paths.contains(&AfiSafi::of(*family, settings.code_points))
        };
        let add_path = shared.iter().copied().filter(has_paths).collect();
        Self { side, open: open.clone(), shared, add_path, since: now, settling, next_refresh: now }
    }

    pub fn context<'a>(&'a self, families: &'a [Family], settings: &Settings) -> Context<'a> {
        let (code_points, four_octet_as) = (settings.code_points, self.open.four_octet_as);
        Context {
            families,
            add_path: &self.add_path,
            code_points,
            four_octet_as,
            internal: settings.is_internal(),
        }
    }

    pub fn has_whole_link_state(&self) -> bool {
        self.shared.contains(&Family::LinkState) && self.settling.is_none()
    }

    /// Notes what `update` changes, and whether it completes the link state.
    pub fn note(&mut self, update: &Update, changes: &mut Changes, now: Time) {
        for &(family, _) in update.withdrawn.iter().chain(&update.reached) {
            changes.note(family);
            if let (Family::LinkState, Some(settled)) = (family, &mut self.settling) {
                *settled = (now + PAUSE).min(self.since + LONGEST_START);
            }
        }
        if update.end_of_rib == Some(Family::LinkState) {
            (self.settling, changes.link_state) = (None, true);
        }
    }

    /// Runs the timers. Returns whether to ask again for the rules that `rib` had no room for.
    pub fn poll(&mut self, rib: &Rib, settings: &Settings, changes: &mut Changes, now: Time) -> bool {
        changes.link_state |= self.settling.take_if(|settled| now >= *settled).is_some();
        let refreshes = now >= self.refresh_time(rib, settings);
        if refreshes {
            self.next_refresh = now + REFRESH_PERIOD;
        }
        refreshes
    }

    pub fn deadline(&self, rib: &Rib, settings: &Settings) -> Time {
        self.settling.unwrap_or(Time::MAX).min(self.refresh_time(rib, settings))
    }

    fn refresh_time(&self, rib: &Rib, settings: &Settings) -> Time {
        let fit = !rib.missed.is_empty() && rib.rule_count() < settings.neighbor.max_rules as usize;
        if fit && self.open.route_refresh { self.next_refresh } else { Time::MAX }
    }
}
