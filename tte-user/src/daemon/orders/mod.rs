//! Pausing, resuming and draining. An order lasts until it is taken back, also through restarts.

mod file;
mod given;
pub mod left;
mod store;

use std::collections::BTreeMap;

use anyhow::Result;
use tte_core::backups::Gap;
use tte_core::config::{Mode, interface_name};
use tte_core::control::{Input, LinkMode};
use tte_core::text::quoted;

pub use self::file::OrdersFile;
use self::given::Given;
pub use self::store::{Acknowledgement, Store};
use super::journal::Journal;
use super::layout::{Layout, LinkLayout};
use super::router::Router;
use super::steering::Outlets;
use crate::api::{BackupsQuery, EventKind, Order, Ordered};
use crate::error::BadInput;
use crate::kernel::Machine;

#[derive(Default)]
pub struct Orders {
    pub given: Given,
    /// The warning that the saved orders could not be read. It stands until the next order.
    unread: Option<String>,
    /// The warning that the orders could not be saved.
    pub unsaved: Option<String>,
    /// What `given` means for each link of the configuration.
    in_force: BTreeMap<String, LinkMode>,
}

impl Orders {
    /// Those of the last run.
    pub fn restore(file: &OrdersFile, journal: &mut Journal) -> Self {
        let (given, unread) = file.load().map_or_else(|it| (Given::default(), Some(it)), |it| (it, None));
        for (link, mode) in given.iter() {
            let (subject, path) = (link.unwrap_or("every link"), file.path().display());
            let message = format!("{subject}: {mode}, by an order restored from {path}");
            journal.note(EventKind::Order, link.map(String::from), &message);
        }
        Self { given, unread, ..Self::default() }
    }

    pub fn mode_of(&self, interface: &str) -> LinkMode {
        self.in_force.get(interface).copied().unwrap_or_default()
    }

    fn warnings(&self, layout: &Layout, machine: &Machine) -> Vec<String> {
        let waiting = self.given.iter().filter_map(|(name, mode)| {
            let name =
                name.filter(|name| mode != LinkMode::Running && layout.link(name, machine).is_none())?;
            Some(format!(
                "{name} is no link at present, and will be {mode} when it is one again; tte resume {name} \
                 ends that order"
            ))
        });
        waiting.chain(self.unread.clone()).chain(self.unsaved.clone()).collect()
    }

    /// The controller spares a backup only if its own interface is a draining link. This makes the others unusable
    /// that would send over a drained interface, and returns whether there are any.
    fn bar_backups(&self, layout: &mut Layout, machine: &Machine) -> bool {
        let drained = self.given.iter().filter(|&(_, mode)| mode == LinkMode::Draining);
        let mut barred = false;
        for (name, drained) in drained.filter_map(|(name, _)| name.zip(machine.interface_named(name?))) {
            let is_link = layout.link(name, machine).is_some();
            for backup in layout.backups.iter_mut().filter(|backup| backup.unusable.is_none()) {
                if backup.beneath.contains(&drained.index) {
                    backup.unusable = Some(format!("{name}, which carries it, is draining"));
                } else if !is_link && backup.ifindex == Some(drained.index) {
                    backup.unusable = Some(format!("{name} is draining"));
                }
                barred |= backup.unusable.is_some();
            }
        }
        barred
    }
}

/// The link that an operator means by any name of its interface.
pub fn link_named<'a>(name: &str, layout: &'a Layout, machine: &Machine) -> Result<&'a LinkLayout, BadInput> {
    layout.link(&interface_name(name), machine).ok_or_else(|| {
        let known: Vec<_> = layout.links.iter().map(|link| link.interface.as_str()).collect();
        BadInput::new(format!("{} is not a link; use one of {}", quoted(name), known.join(", ")))
    })
}

impl Router {
    /// Puts an order in force. The inner error is the operator's, and the outer one a fault of the daemon itself.
    pub fn order(&mut self, Order { link, mode }: Order) -> Result<Result<Ordered, BadInput>> {
        let ends_an_order = |name: &str| {
            mode == LinkMode::Running && self.orders.given.iter().any(|(link, _)| link == Some(name))
        };
        let resolve = |name: String| match link_named(&name, &self.layout, &self.machine) {
            Err(_) if ends_an_order(&name) => Ok(name),
            found => found.map(|link| link.interface.clone()),
        };
        let link = match link.map(resolve).transpose() {
            Ok(link) => link,
            Err(unknown) => return Ok(Err(unknown)),
        };
        self.orders.given.give(link.as_deref(), mode, &self.machine);
        self.orders.unread = None;
        let subject = link.as_deref().unwrap_or("every link");
        self.journal.note(EventKind::Order, link.clone(), &format!("{subject}: {mode}, by order"));
        self.reconcile()?;

        let links = self.link_statuses();
        let drained = link.as_deref().filter(|_| mode == LinkMode::Draining);
        Ok(Ok(Ordered {
            warnings: drained.and_then(|link| self.why_traffic_stays(link)).into_iter().collect(),
            links: links.filter(|it| link.as_ref().is_none_or(|name| *name == it.interface)).collect(),
        }))
    }

    /// Brings a new layout and the controller's links into line with the orders.
    pub(super) fn obey(&mut self) -> Result<()> {
        let Self { orders, layout, machine, steering, .. } = self;
        let links = layout.links.iter().map(|link| &link.interface);
        orders.in_force = links.map(|link| (link.clone(), orders.given.mode_of(link, machine))).collect();
        let warnings = orders.warnings(layout, machine);
        layout.problems.warnings.extend(warnings);
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        if orders.bar_backups(layout, machine) {
            steering.reconcile(&self.config, layout, outlets)?;
        }
        for (link, &mode) in &orders.in_force {
            let Some(id) = steering.ids().of_link(link) else { continue };
            if steering.controller().link_status(id).is_some_and(|status| status.mode != mode) {
                steering.apply(&Input::LinkMode { id, mode }, outlets)?;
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
