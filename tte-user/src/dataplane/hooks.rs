//! Attaches programs to interfaces, in ways that end with the process.

use std::collections::btree_map::{BTreeMap, Entry};

use anyhow::{Context, Result};
use aya::programs::links::FdLink;
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::xdp::XdpLink;
use aya::programs::{LinkOrder, ProgramInfo, SchedClassifier, TcAttachType, XdpMode};

use super::programs::{
    EGRESS_PROGRAM, INGRESS_PROGRAM, Programs, RULES_EGRESS_PROGRAM, RULES_PROGRAM, RULES_XDP_PROGRAM,
    XDP_PROGRAM,
};
use crate::kernel::{claim_program, has_tcx};

/// After everyone else's filters, so that what they drop stays dropped.
const CLSACT_PRIORITY: u16 = 0xfff0;

/// Which program is attached, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attachment {
    /// XDP in the driver.
    XdpNative,
    /// XDP as the kernel emulates it.
    XdpGeneric,
    /// The tc program that counts and diverts what a link sends.
    Egress,
    /// The tc program that notes a packet's incoming label.
    Ingress,
    /// The tc program that enforces rules on what arrives.
    Rules,
}

impl Attachment {
    /// Whether it is at a tc hook.
    pub fn is_tc(self) -> bool {
        !matches!(self, Self::XdpNative | Self::XdpGeneric)
    }
}

/// Detaches when dropped.
enum Link {
    Xdp(XdpLink),
    /// With the name of its program.
    Tc(SchedClassifierLink, &'static str),
}

#[derive(Default)]
pub struct Hooks {
    links: BTreeMap<(u32, Attachment), Link>,
}

impl Hooks {
    pub fn attach(
        &mut self,
        programs: &mut Programs,
        ifindex: u32,
        name: &str,
        attachment: Attachment,
    ) -> Result<()> {
        if let Entry::Vacant(entry) = self.links.entry((ifindex, attachment)) {
            let link = match attachment {
                Attachment::XdpNative => attach_xdp(programs, ifindex, XdpMode::Driver)?,
                Attachment::XdpGeneric => attach_xdp(programs, ifindex, XdpMode::Skb)?,
                Attachment::Egress => attach_tc(programs, EGRESS_PROGRAM, name, TcAttachType::Egress)?,
                Attachment::Ingress => attach_tc(programs, INGRESS_PROGRAM, name, TcAttachType::Ingress)?,
                Attachment::Rules => attach_tc(programs, RULES_PROGRAM, name, TcAttachType::Ingress)?,
            };
            entry.insert(link);
        }
        Ok(())
    }

    pub fn retain(&mut self, keep: impl Fn(u32, Attachment) -> bool) {
        self.links.retain(|&(ifindex, attachment), _| keep(ifindex, attachment));
    }

    pub fn attached(&self) -> impl Iterator<Item = (u32, Attachment)> {
        self.links.keys().copied()
    }

    /// Swaps the program behind each link, atomically. A link whose interface has gone is dropped.
    pub fn switch_to(&mut self, programs: &mut Programs) {
        // New tables come without the programs for rules, unless there are some.
        self.retain(|_, attachment| attachment != Attachment::Rules || programs.enforces());
        for (key, link) in std::mem::take(&mut self.links) {
            match switch(programs, link) {
                Ok(link) => drop(self.links.insert(key, link)),
                Err(error) => {
                    tracing::warn!("interface {}: cannot switch to the new program: {error:#}", key.0)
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
        Link::Tc(link, name) => {
            let program = own_classifier(programs, name)?;
            let id = program.attach_to_link(link)?;
            Link::Tc(program.take_link(id)?, name)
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
    interface: &str,
    direction: TcAttachType,
) -> Result<Link> {
    let options = if has_tcx() {
        TcAttachOptions::TcxOrder(LinkOrder::last())
    } else {
        // A clsact filter outlives a crash, disarmed by the heartbeat, so one may be left to replace. Both calls
        // fail when there is nothing to do, and a real fault fails the attachment too.
        let _ = tc::qdisc_add_clsact(interface);
        let _ = tc::qdisc_detach_program(interface, direction, name);
        let _ = tc::qdisc_detach_program(interface, direction, RULES_EGRESS_PROGRAM);
        TcAttachOptions::Netlink(NlOptions { priority: CLSACT_PRIORITY, ..NlOptions::default() })
    };
    let program = own_classifier(programs, name)?;
    let id = program.attach_with_options(interface, direction, options)?;
    Ok(Link::Tc(program.take_link(id)?, name))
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
