//! Keeps commits as the daemon does, with the whole trace as one billing period.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use tte_core::billing::{Cycle, Planner, Terms};
use tte_core::config::Config;
use tte_core::control::{Commit, Input};
use tte_core::units::{PortId, Rate};

use super::layout::Layout;

#[derive(Default)]
pub struct Commits {
    planner: Planner,
    /// By link: its port, its terms, and what the controller has been told.
    links: BTreeMap<String, (PortId, Terms, Option<Commit>)>,
}

impl Commits {
    /// For the `part` of a trace that is replayed.
    pub fn new(config: &Config, layout: &Layout, part: &Range<Duration>) -> Self {
        let (mut commits, mut billed) = (Self::default(), Vec::new());
        for (configured, link) in config.links.iter().zip(layout.links.values()) {
            if let Some(terms) = &configured.terms {
                let terms = Terms { cycle: Cycle::Once(part.end), ..terms.clone() };
                commits.links.insert(configured.interface.clone(), (link.port, terms, None));
                billed.push((&configured.interface, layout.ports[link.port.index()].capacity));
            }
        }
        let billed =
            billed.into_iter().map(|(name, capacity)| (name.as_str(), &commits.links[name].1, capacity));
        commits.planner.configure(&billed.collect::<Vec<_>>(), str::eq, part.start);
        commits
    }

    pub fn terms_of(&self, port: PortId) -> Option<&Terms> {
        self.links.values().find(|(billed, ..)| *billed == port).map(|(_, terms, _)| terms)
    }

    /// The ports carried these `loads` throughout `span`.
    pub fn measure(&mut self, span: Range<Duration>, loads: &[f64]) {
        self.planner.measure(span, |link| Some(Rate::from_f64(loads[self.links[link].0.index()])));
    }

    /// The limits change no sooner.
    pub fn next_check(&self) -> Duration {
        self.planner.next_check().unwrap_or(Duration::MAX)
    }

    /// The limits that the controller has yet to be told.
    pub fn news(&mut self) -> Vec<Input> {
        let changed = self.planner.limits().filter_map(|(link, commit)| {
            let (port, _, told) = self.links.get_mut(link)?;
            (told.replace(commit) != Some(commit))
                .then_some(Input::Commit { port: *port, commit: Some(commit) })
        });
        changed.collect()
    }
}
