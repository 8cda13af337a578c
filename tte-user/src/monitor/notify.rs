//! When the operator's commands run, and what they are told.
//!
//! Relief ends congestion within a second, while its cause goes on. So a spell lasts until the link's traffic is
//! home too, and a surge runs each command once.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use jiff::Timestamp;
use tokio::sync::mpsc;
use tte_core::config::{MAX_LINKS, Mode, Notify};

use super::command::Job;
use crate::api::{LinkState, LinkStatus};

/// Commands that may wait for their turn. Beyond that, a change is told late, if it still holds.
const QUEUE: usize = 2 * MAX_LINKS;

pub struct Notifier {
    settings: Notify,
    spells: BTreeMap<String, Spell>,
    jobs: mpsc::Sender<(String, Job)>,
    failures: std::sync::mpsc::Receiver<(String, String)>,
}

struct Spell {
    began: Instant,
    /// Stands in for a link that a reload has removed.
    link: LinkStatus,
}

impl Notifier {
    pub fn start() -> io::Result<Self> {
        let (jobs, mut waiting) = mpsc::channel::<(String, Job)>(QUEUE);
        let (failed, failures) = std::sync::mpsc::channel();
        // One at a time, so that the end of a spell never overtakes its beginning.
        super::spawn("tte-notify", async move {
            while let Some((link, job)) = waiting.recv().await {
                if let Err(error) = job.run().await {
                    failed.send((link.clone(), format!("{link}: on-{} {error:#}", job.event))).ok();
                }
            }
        })?;
        Ok(Self { settings: Notify::default(), spells: BTreeMap::new(), jobs, failures })
    }

    pub fn configure(&mut self, settings: &Notify) {
        self.settings.clone_from(settings);
        if !self.is_on() {
            self.spells.clear();
        }
    }

    pub fn is_on(&self) -> bool {
        self.settings.on_congestion.is_some() || self.settings.on_clear.is_some()
    }

    pub fn failures(&self) -> impl Iterator<Item = (String, String)> {
        self.failures.try_iter()
    }

    pub fn sample(&mut self, links: &[LinkStatus], mode: Mode) {
        let tell = |event, line: &Option<String>, link: &LinkStatus, began: Instant| {
            line.clone().is_none_or(|line| {
                let environment = environment(event, link, mode, began);
                let job = Job { event, line, environment, timeout: self.settings.timeout };
                self.jobs.try_send((link.interface.clone(), job)).is_ok()
            })
        };
        self.spells.retain(|name, spell| {
            let link = links.iter().find(|link| link.interface == *name);
            link.is_some_and(|link| matches!(link.state, LinkState::Congested | LinkState::Diverting))
                || !tell("clear", &self.settings.on_clear, link.unwrap_or(&spell.link), spell.began)
        });
        for link in links.iter().filter(|link| link.state == LinkState::Congested) {
            let began = Instant::now();
            if !self.spells.contains_key(&link.interface)
                && tell("congestion", &self.settings.on_congestion, link, began)
            {
                self.spells.insert(link.interface.clone(), Spell { began, link: link.clone() });
            }
        }
    }
}

fn environment(event: &str, link: &LinkStatus, mode: Mode, began: Instant) -> Vec<(&'static str, String)> {
    vec![
        ("TTE_EVENT", event.to_owned()),
        ("TTE_TIME", Timestamp::now().to_string()),
        ("TTE_DURATION_S", began.elapsed().as_secs().to_string()),
        ("TTE_MODE", mode.to_string()),
        ("TTE_LINK", link.interface.clone()),
        ("TTE_PORT", link.port.clone()),
        ("TTE_CAPACITY_BPS", link.capacity_bps.to_string()),
        ("TTE_HIGH_BPS", link.high_bps.to_string()),
        ("TTE_LOW_BPS", link.low_bps.to_string()),
        ("TTE_OFFERED_BPS", link.offered_bps.to_string()),
        ("TTE_LOAD_BPS", link.port_load_bps.to_string()),
        ("TTE_ACTIVE_FLOWS", link.active_flows.to_string()),
    ]
}

#[cfg(test)]
mod tests {
    use LinkState::{Congested, Diverting, Normal};

    use super::*;

    /// The events that samples of one link lead to, with a queue that is emptied at each `true`.
    fn told(queue: usize, samples: &[(Option<LinkState>, bool)]) -> Vec<&'static str> {
        let (jobs, mut waiting) = mpsc::channel(queue);
        let settings =
            Notify { on_congestion: Some("a".into()), on_clear: Some("b".into()), ..Notify::default() };
        let mut notifier =
            Notifier { settings, spells: BTreeMap::new(), jobs, failures: std::sync::mpsc::channel().1 };
        let mut events = Vec::new();
        for &(state, empty) in samples {
            notifier.sample(
                state.map(|state| LinkStatus { state, ..LinkStatus::default() }).as_slice(),
                Mode::Active,
            );
            while empty && let Ok((_, job)) = waiting.try_recv() {
                events.push(job.event);
            }
        }
        events
    }

    #[test]
    fn a_spell_lasts_from_congestion_until_traffic_is_home_or_the_link_is_removed() {
        let states = [Diverting, Normal, Congested, Diverting, Congested, Diverting].map(Some);
        for (end, expected) in [(Some(Diverting), 1), (Some(Normal), 2), (None, 2)] {
            let samples: Vec<_> = states.into_iter().chain([end, end]).map(|state| (state, true)).collect();
            assert_eq!(told(QUEUE, &samples), ["congestion", "clear"][..expected]);
        }
    }

    #[test]
    fn a_full_queue_delays_the_last_state_and_does_not_lose_it() {
        let samples =
            [(Congested, false), (Normal, false), (Congested, false), (Normal, true), (Normal, true)];
        assert_eq!(told(1, &samples.map(|(state, empty)| (Some(state), empty))), ["congestion", "clear"]);
    }
}
