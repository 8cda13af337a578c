//! Attaches programs to interfaces, in ways that end with the process.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use aya::programs::links::FdLink;
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::xdp::XdpLink;
use aya::programs::{LinkOrder, ProgramInfo, SchedClassifier, TcAttachType, XdpMode};

use super::programs::{
    EGRESS_PROGRAM, INGRESS_PROGRAM, Programs, RULES_EGRESS_PROGRAM, RULES_PROGRAM, RULES_XDP_PROGRAM,
    XDP_PROGRAM,
};
use crate::kernel::{claim_program, current_name};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attachment {
    XdpNative,
    /// XDP as the kernel emulates it.
    XdpGeneric,
    /// The tc program that counts and diverts what a link sends.
    Egress,
    /// The tc program that notes a packet's sender and incoming label.
    Ingress,
    /// The tc program that enforces rules on what arrives.
    Rules,
}

impl Attachment {
    pub fn is_tc(self) -> bool {
        !matches!(self, Self::XdpNative | Self::XdpGeneric)
    }
}

/// Where a tc program goes among others'. XDP has only one place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Placement {
    /// A tcx link ahead of all others.
    First,
    /// A tcx link behind other links.
    #[default]
    Last,
    /// A filter of the `clsact` qdisc, with its priority. It takes no descriptor, and outlives a crash.
    Filter(u16),
}

/// Detaches when dropped.
enum Link {
    Xdp(XdpLink),
    /// With the name of its program.
    Tc(SchedClassifierLink, &'static str, Placement),
}

#[derive(Default)]
pub struct Hooks {
    links: BTreeMap<(u32, Attachment), Link>,
    /// Ports whose XDP program is disarmed, and is not replaced because their drivers might reset for that.
    parked: BTreeSet<u32>,
    /// The parked ports whose program has missed a replacement.
    outdated: BTreeSet<u32>,
}

impl Hooks {
    pub fn attach(
        &mut self,
        programs: &mut Programs,
        ifindex: u32,
        attachment: Attachment,
        placement: Placement,
    ) -> Result<()> {
        let is_outdated = !attachment.is_tc() && self.outdated.remove(&ifindex);
        if self.is_attached(ifindex, attachment) && !is_outdated {
            return Ok(());
        }
        let mut tc = |name, direction| attach_tc(programs, name, ifindex, direction, placement);
        let link = match (self.links.remove(&(ifindex, attachment)), attachment) {
            (Some(outdated), _) => switch(programs, outdated),
            (None, Attachment::XdpNative) => attach_xdp(programs, ifindex, XdpMode::Driver),
            (None, Attachment::XdpGeneric) => attach_xdp(programs, ifindex, XdpMode::Skb),
            (None, Attachment::Egress) => tc(EGRESS_PROGRAM, TcAttachType::Egress),
            (None, Attachment::Ingress) => tc(INGRESS_PROGRAM, TcAttachType::Ingress),
            (None, Attachment::Rules) => tc(RULES_PROGRAM, TcAttachType::Ingress),
        };
        self.links.insert((ifindex, attachment), link?);
        Ok(())
    }

    pub fn retain(&mut self, keep: impl Fn(u32, Attachment) -> bool) {
        self.links.retain(|&(ifindex, attachment), _| keep(ifindex, attachment));
    }

    pub fn park(&mut self, ports: BTreeSet<u32>) {
        self.parked = ports;
    }

    pub fn attached(&self) -> impl Iterator<Item = (u32, Attachment)> {
        self.links.keys().copied()
    }

    pub fn is_attached(&self, ifindex: u32, attachment: Attachment) -> bool {
        self.links.contains_key(&(ifindex, attachment))
    }

    pub fn xdp_ports(&self) -> impl Iterator<Item = u32> {
        self.attached().filter(|(_, attachment)| !attachment.is_tc()).map(|(ifindex, _)| ifindex)
    }

    pub fn filters(&self) -> impl Iterator<Item = u32> {
        let filters =
            self.links.iter().filter(|(_, link)| matches!(link, Link::Tc(.., Placement::Filter(_))));
        filters.map(|(&(ifindex, _), _)| ifindex)
    }

    /// Swaps the program behind each link, atomically. A link whose interface has gone is dropped.
    pub fn switch_to(&mut self, programs: &mut Programs) {
        // New tables come without the programs for rules, unless there are some.
        self.retain(|_, attachment| attachment != Attachment::Rules || programs.enforces());
        self.outdated.clone_from(&self.parked);
        for (key @ (ifindex, attachment), link) in std::mem::take(&mut self.links) {
            let is_parked = !attachment.is_tc() && self.parked.contains(&ifindex);
            match if is_parked { Ok(link) } else { switch(programs, link) } {
                Ok(link) => drop(self.links.insert(key, link)),
                Err(error) => {
                    tracing::warn!("interface {ifindex}: cannot switch to the new program: {error:#}")
                }
            }
        }
    }
}

fn switch(programs: &mut Programs, link: Link) -> Result<Link> {
    Ok(match link {
        Link::Xdp(link) => {
            let program = programs.xdp()?;
            let id = program.attach_to_link(link)?;
            Link::Xdp(program.take_link(id)?)
        }
        Link::Tc(link, name, placement) => {
            let program = own_classifier(programs, name)?;
            let id = program.attach_to_link(link)?;
            Link::Tc(program.take_link(id)?, name, placement)
        }
    })
}

fn attach_xdp(programs: &mut Programs, ifindex: u32, mode: XdpMode) -> Result<Link> {
    let program = programs.xdp()?;
    let id = program.attach_to_if_index(ifindex, mode)?;
    // aya falls back to netlink without a word, and such an attachment would outlive a crash.
    let link = FdLink::try_from(program.take_link(id)?).context("the driver does not take a BPF link")?;
    Ok(Link::Xdp(link.try_into()?))
}

fn attach_tc(
    programs: &mut Programs,
    name: &'static str,
    ifindex: u32,
    direction: TcAttachType,
    placement: Placement,
) -> Result<Link> {
    // aya takes only names.
    let interface = current_name(ifindex)?;
    let interface = interface.to_str().context("its name is not UTF-8; rename it")?;
    let options = match placement {
        Placement::First => TcAttachOptions::TcxOrder(LinkOrder::first()),
        Placement::Last => TcAttachOptions::TcxOrder(LinkOrder::last()),
        Placement::Filter(priority) => {
            // A filter outlives a crash, disarmed by the heartbeat, so an old qdisc may hold one to replace. These calls
            // fail when there is nothing to do, and a real fault fails the attachment too.
            if tc::qdisc_add_clsact(interface).is_err() {
                let _ = tc::qdisc_detach_program(interface, direction, name);
                let _ = tc::qdisc_detach_program(interface, direction, RULES_EGRESS_PROGRAM);
            }
            TcAttachOptions::Netlink(NlOptions { priority, ..NlOptions::default() })
        }
    };
    let program = own_classifier(programs, name)?;
    let id = program.attach_with_options(interface, direction, options)?;
    Ok(Link::Tc(program.take_link(id)?, name, placement))
}

/// A tc program that the kernel's mirror will not take for another's.
fn own_classifier<'a>(programs: &'a mut Programs, name: &str) -> Result<&'a mut SchedClassifier> {
    let program = programs.classifier(name)?;
    claim_program(program.info()?.id());
    Ok(program)
}

/// Whether the XDP program with this id is tte's, of this process or another.
pub fn is_own_program(id: u32) -> bool {
    let is_it = |info: &ProgramInfo| {
        info.id() == id && matches!(info.name_as_str(), Some(XDP_PROGRAM | RULES_XDP_PROGRAM))
    };
    aya::programs::loaded_programs().flatten().any(|info| is_it(&info))
}
