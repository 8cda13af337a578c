//! The part of `tte check` that asks whether the router's BGP daemon sends every path.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use tte_core::config::{Config, Neighbor};

use crate::api::{Bgp, CheckReport, Client, Severity};
use crate::feeds::bgp::{Feed, Settings};

const PATIENCE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Asks the daemon at `socket` if that has the session, since a neighbour takes only one. Otherwise it opens one briefly.
pub fn examine(config: &Config, socket: &Path, report: &mut CheckReport) {
    let Some(settings) = Settings::of(config).filter(|it| it.communities.is_some()) else { return };
    let running = Client::new(socket).with_timeout(PATIENCE).bgp().unwrap_or_default();
    for neighbor in settings.bgp.neighbors.iter().filter(|it| it.may_send_paths(settings.bgp.asn)) {
        let name = neighbor.name();
        let shown = match running.neighbors.iter().find(|it| it.name == name && it.uptime_s.is_some()) {
            Some(_) => running.clone(),
            None if neighbor.passive => continue,
            None => try_session(&settings, neighbor).unwrap_or_default(),
        };
        let prefix = format!("BGP with {name}: ");
        let warnings: Vec<_> = shown.warnings.iter().filter(|it| it.starts_with(&prefix)).collect();
        warnings.iter().for_each(|warning| report.add(Severity::Warning, warning));
        match shown.neighbors.iter().find(|it| it.name == name) {
            _ if !warnings.is_empty() => {}
            Some(it) if it.paths.is_some() || (it.uptime_s.is_some() && shown != running) => {
                report.add(Severity::Ok, format!("{name}: sends every path, by ADD-PATH"));
            }
            Some(it) if it.uptime_s.is_some() => {}
            _ => report.add(Severity::Warning, format!("{prefix}there was no session within {PATIENCE:?}")),
        }
    }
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
