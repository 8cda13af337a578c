//! Pausing, resuming and draining. An order outlasts reloads, but not the daemon.

use std::collections::BTreeMap;

use anyhow::Result;
use tte_core::backups::Gap;
use tte_core::config::Mode;
use tte_core::control::{Input, LinkMode};
use tte_core::text::quoted;

use super::router::Router;
use super::steering::Outlets;
use crate::api::{BackupsQuery, EventKind, Order, Ordered, Reply};
use crate::error::BadInput;

#[derive(Default)]
pub struct Orders {
    all: LinkMode,
    exceptions: BTreeMap<String, LinkMode>,
}

impl Orders {
    pub fn mode_of(&self, interface: &str) -> LinkMode {
        self.exceptions.get(interface).copied().unwrap_or(self.all)
    }
}

impl Router {
    /// An unknown link is a failed reply. Only a fault of the daemon itself is an error.
    pub fn order(&mut self, Order { link, mode }: Order) -> Result<Reply> {
        match &link {
            None => self.orders = Orders { all: mode, exceptions: BTreeMap::new() },
            Some(name) if self.config.link(name).is_some() => {
                self.orders.exceptions.insert(name.clone(), mode);
            }
            Some(name) => {
                let known: Vec<_> = self.config.links.iter().map(|link| link.interface.as_str()).collect();
                let message = format!("{} is not a link; use one of {}", quoted(name), known.join(", "));
                return Ok(anyhow::Error::from(BadInput::new(message)).into());
            }
        }
        let subject = link.as_deref().unwrap_or("every link");
        self.journal.note(EventKind::Order, link.clone(), &format!("{subject}: {mode}, by order"));
        self.obey()?;
        self.note_conditions();

        let links = self.link_statuses();
        let drained = link.as_deref().filter(|_| mode == LinkMode::Draining);
        Ok(Reply::Ordered(Ordered {
            warnings: drained.and_then(|link| self.why_traffic_stays(link)).into_iter().collect(),
            links: links.filter(|it| link.as_ref().is_none_or(|name| *name == it.interface)).collect(),
        }))
    }

    /// Brings the controller's links into line with the orders.
    pub(super) fn obey(&mut self) -> Result<()> {
        self.orders.exceptions.retain(|name, _| self.config.link(name).is_some());
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        for link in &self.config.links {
            let Some(id) = self.steering.ids().of_link(&link.interface) else { continue };
            let mode = self.orders.mode_of(&link.interface);
            if self.steering.controller().link_status(id).is_some_and(|status| status.mode != mode) {
                self.steering.apply(&Input::LinkMode { id, mode }, outlets)?;
            }
        }
        Ok(())
    }

    fn why_traffic_stays(&self, link: &str) -> Option<String> {
        let mut backups = self.layout.configured.iter().filter(|backup| backup.protects == link);
        if self.config.mode == Mode::Observe {
            Some("mode is \"observe\", so nothing is moved".into())
        } else if backups.all(|backup| self.why_unusable(backup).is_some()) {
            Some(format!("{link} has no usable backup, so its own traffic stays on it"))
        } else if self.has_uncovered_flows(link) {
            Some(format!(
                "some flows of {link} have no backup, and stay on it; see tte show backups --uncovered"
            ))
        } else {
            let settings = &self.config.link(link)?.settings;
            let has_policy = !(settings.include.is_empty() && settings.exclude.is_empty());
            has_policy.then(|| format!("the flows that include and exclude keep home stay on {link}"))
        }
    }

    /// Besides its own subnets.
    fn has_uncovered_flows(&self, link: &str) -> bool {
        let query = BackupsQuery { link: Some(link.to_owned()), uncovered: true, limit: Some(0) };
        self.backups(&query).links.iter().flat_map(|it| &it.gaps).any(|it| it.gap != Gap::Connected)
    }
}
