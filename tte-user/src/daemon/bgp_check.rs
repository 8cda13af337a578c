//! The part of `tte check` that asks whether the router's BGP daemon sends every path.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use tte_core::config::{Config, Neighbor};

use crate::api::{Bgp, CheckReport, Client, NeighborStatus, Severity};
use crate::feeds::bgp::{Feed, Settings};

const PATIENCE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Asks the daemon at `socket` if that has the session, since a neighbour takes only one. Otherwise it opens one briefly.
pub fn examine(config: &Config, socket: &Path, report: &mut CheckReport) {
    let Some(settings) = Settings::of(config).filter(|it| it.communities.is_some()) else { return };
    let running = Client::new(socket).with_timeout(PATIENCE).bgp().unwrap_or_default();
    for neighbor in settings.bgp.neighbors.iter().filter(|it| it.may_send_paths(settings.bgp.asn)) {
        let name = neighbor.name();
        let is_running = session_in(&running, &name).is_some();
        if !is_running && neighbor.passive {
            continue;
        }
        let shown = if is_running { &running } else { &try_session(&settings, neighbor).unwrap_or_default() };
        let prefix = format!("BGP with {name}: ");
        let warnings: Vec<_> = shown.warnings.iter().filter(|it| it.starts_with(&prefix)).collect();
        warnings.iter().for_each(|warning| report.add(Severity::Warning, warning));
        match session_in(shown, &name) {
            _ if !warnings.is_empty() => {}
            // The running configuration takes no paths, so its session has not asked for ADD-PATH.
            Some(session) if is_running && session.paths.is_none() => {}
            Some(_) => report.add(Severity::Ok, format!("{name}: sends every path, by ADD-PATH")),
            None => {
                report.add(Severity::Warning, format!("{prefix}there was no session within {PATIENCE:?}"))
            }
        }
    }
}

fn session_in<'a>(shown: &'a Bgp, name: &str) -> Option<&'a NeighborStatus> {
    shown.neighbors.iter().find(|it| it.name == name && it.uptime_s.is_some())
}

fn try_session(settings: &Settings, neighbor: &Neighbor) -> Option<Bgp> {
    let mut settings = settings.clone();
    (settings.bgp.listen, settings.bgp.neighbors) = (None, vec![neighbor.clone()]);
    let (feed, began) = (Feed::start().ok()?, Instant::now());
    feed.configure(Some(settings));
    let states = feed.states();
    let has_outcome =
        || states.borrow().neighbors.iter().any(|it| it.session.is_some() || it.ending.is_some());
    while !has_outcome() && began.elapsed() < PATIENCE {
        thread::sleep(POLL_INTERVAL);
    }
    Some(states.borrow().as_ref().into())
}
