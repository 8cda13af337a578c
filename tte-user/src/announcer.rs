//! `tte flowspec announce`: a BGP speaker that tells its neighbours of the rules in a file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use tte_core::config::{Announcing, BgpFamily, ConfigError, Neighbor};
use tte_core::rules::{Rule, UnixTime};
use tte_core::text::printable;
use tte_proto::bgp::flowspec::Announcement;

use crate::api::{EventKind, Note};
use crate::config_file;
use crate::feeds::bgp::{Feed, Settings};

const WEEK: u64 = 7 * 24 * 3600;
/// Times on a calendar are sent as schedules that are right for this many seconds, and renewed each week.
const HORIZON: u64 = 4 * WEEK;
/// How often the wall clock is looked at, since it may step.
const CLOCK_PERIOD: Duration = Duration::from_secs(10);

/// A file, and what its neighbours are told for a while.
#[derive(Clone, Debug)]
pub struct Plan {
    pub file: Announcing,
    pub rules: Vec<Rule>,
    /// For each neighbour, the NLRI of each rule. A neighbour without FlowSpec is told nothing.
    pub announcements: Vec<Vec<Vec<Announcement>>>,
    fresh: Range<UnixTime>,
}

impl Plan {
    /// Reads the file at `path`.
    ///
    /// # Errors
    /// It has a fault, or a rule that a neighbour cannot be told exactly.
    pub fn load(path: &Path) -> Result<Self> {
        Ok(Self::new(config_file::load_announcing(path)?, now())?)
    }

    /// Reads the file again. Calendars keep their start, or each would be a new rule to the neighbours.
    fn reload(&self, path: &Path) -> Result<Self> {
        let start = if self.fresh.contains(&now()) { self.fresh.start } else { now() };
        Ok(Self::new(config_file::load_announcing(path)?, start)?)
    }

    fn new(file: Announcing, now: UnixTime) -> Result<Self, ConfigError> {
        let rules: Vec<_> =
            file.rules.iter().map(|rule| rule.during(now..UnixTime(now.0 + HORIZON))).collect();
        let announcements =
            file.bgp.neighbors.iter().map(|to| announcements(&file, &rules, to)).collect::<Result<_, _>>()?;
        Ok(Self { file, rules, announcements, fresh: now..UnixTime(now.0 + WEEK) })
    }

    fn settings(&self) -> Settings {
        let mut settings = Settings::new(self.file.bgp.clone(), self.file.code_points, Vec::new());
        // Validation would ask for routes, of which nothing is made here.
        settings.bgp.neighbors.iter_mut().for_each(|neighbor| neighbor.validate = false);
        Settings { announcements: self.announcements.iter().map(|all| all.concat()).collect(), ..settings }
    }
}

fn announcements(
    file: &Announcing,
    rules: &[Rule],
    to: &Neighbor,
) -> Result<Vec<Vec<Announcement>>, ConfigError> {
    let (mut all, mut owners) = (Vec::new(), BTreeMap::new());
    for (written, rule) in
        file.rules.iter().zip(rules).filter(|_| to.families.iter().any(BgpFamily::is_flowspec))
    {
        let parts = Announcement::of(rule, &to.families, &file.bgp.redirects, file.code_points)
            .map_err(|cause| written.error(format!("it cannot be sent to {}: {cause}", to.name())))?;
        for part in &parts {
            let owner = *owners.entry((part.family, part.nlri.clone())).or_insert(&written.name);
            if *owner != written.name {
                let message = format!(
                    "BGP cannot tell it from \"{owner}\", which has the same packets and times; merge the two"
                );
                return Err(written.error(message));
            }
        }
        all.push(parts);
    }
    Ok(all)
}

fn now() -> UnixTime {
    UnixTime(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
}

/// Keeps the sessions until SIGTERM or SIGINT, with which the neighbours forget the rules. SIGHUP reads `path`
/// again; a bad file changes nothing.
pub fn run(path: &Path, plan: Plan) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(path, plan))
}

async fn serve(path: &Path, mut plan: Plan) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let feed = Feed::start()?;
    let (mut states, mut told) = (feed.states(), Vec::new());
    feed.configure(Some(plan.settings()));
    loop {
        let next = tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => Some(plan.reload(path)),
            () = sleep(CLOCK_PERIOD) => None,
            changed = states.changed() => {
                changed.context("BGP has stopped")?;
                let conditions = states.borrow_and_update().conditions();
                conditions.iter().filter(|it| !told.contains(*it)).for_each(log);
                told = conditions;
                None
            }
        };
        let renewal = || (!plan.fresh.contains(&now())).then(|| Ok(Plan::new(plan.file.clone(), now())?));
        match next.or_else(renewal) {
            Some(Ok(next)) => {
                tracing::info!("announcing the {} rules of {} afresh", next.rules.len(), path.display());
                feed.configure(Some(next.settings()));
                plan = next;
            }
            Some(Err(error)) => {
                log(&EventKind::Warning.note(format!("keeping the rules that are announced: {error:#}")))
            }
            None => {}
        }
    }
    tracing::info!("stopping: the neighbours forget the rules");
    Ok(())
}

fn log(Note { kind, message: text, .. }: &Note) {
    if *kind == EventKind::Warning {
        tracing::warn!("{}", printable(text));
    } else {
        tracing::info!("{}", printable(text));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_calendar_that_is_read_again_days_later_is_the_same_rule() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = "[bgp]\nasn = 1\nrouter-id = '192.0.2.9'\n[[bgp.neighbor]]\naddress = '192.0.2.1'\n\
                    [[rule]]\nport = 80\ndiscard = true\nwhen = 'daily 18:00-23:00'";
        std::fs::write(&file, text).unwrap();
        for (age, is_same) in [(WEEK / 2, true), (WEEK + 1, false)] {
            let old = Plan::new(config_file::load_announcing(file.path()).unwrap(), UnixTime(now().0 - age))
                .unwrap();
            assert_eq!(old.reload(file.path()).unwrap().announcements == old.announcements, is_same);
        }
    }
}
