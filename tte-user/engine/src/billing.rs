//! Bills the links that have commits, and holds their ports to the limits that follow.

use std::collections::BTreeSet;
use std::time::Duration;

use tte_core::billing::Planner;
use tte_core::config::Config;
use tte_core::units::{PortId, Rate};

use crate::action::Action;
use crate::plan::{Plan, PlannedLink};
use crate::steering::{Result, Steering, Step};
use crate::system::KernelState;

/// Saving takes time in proportion to the windows, and so the next waits this long for each.
const PAUSE_FOR_A_WINDOW: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Billing {
    pub planner: Planner,
    /// The ports that the controller has a commit for.
    held: BTreeSet<PortId>,
    /// On the wall clock, as is the next.
    saved_at: Duration,
    now: Duration,
}

impl Billing {
    pub fn follow(
        &mut self,
        (config, kernel): (&Config, &KernelState),
        plan: &Plan,
        steering: &mut Steering,
        step: &mut Step<'_>,
    ) -> Result {
        let links = config.links.iter().zip(&plan.links);
        let links =
            links.filter_map(|(link, it)| Some((link.interface.as_str(), link.terms.as_ref()?, it.capacity)));
        self.now = step.now.wall;
        self.planner.configure(
            &links.collect::<Vec<_>>(),
            |one, other| kernel.is_same_interface(one, other),
            self.now,
        );
        self.hold(plan, steering, step)
    }

    /// Takes the sample of length `span` that has just ended.
    pub fn measure(
        &mut self,
        (span, load_of): (Duration, impl Fn(&PlannedLink) -> Option<Rate>),
        plan: &Plan,
        steering: &mut Steering,
        step: &mut Step<'_>,
    ) -> Result {
        let now = step.now.wall;
        self.now = now;
        let has_ended =
            self.planner.measure(now.saturating_sub(span)..now, |name| load_of(link(plan, name)?));
        let windows: usize = self.planner.accounts().map(|(_, account)| account.windows()).sum();
        if has_ended && now.abs_diff(self.saved_at) >= PAUSE_FOR_A_WINDOW * windows as u32 {
            self.saved_at = now;
            step.actions.push(Action::SaveLedgers(self.planner.ledgers()));
        }
        self.hold(plan, steering, step)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let ahead = self.planner.accounts().filter(|(_, account)| account.is_ahead_of(self.now));
        ahead.map(|(name, _)| {
            format!(
                "{name}: its billing windows end after the present time, so none is counted; set the clock, or if \
                 that is right, stop tte and remove billing.json from the state directory"
            )
        })
    }

    fn hold(&mut self, plan: &Plan, steering: &mut Steering, step: &mut Step<'_>) -> Result {
        let port_of = |name| steering.ids.of_port(&link(plan, name)?.ports[0]);
        let limits: Vec<_> =
            self.planner.limits().filter_map(|(name, it)| Some((port_of(name)?, Some(it)))).collect();
        let before = std::mem::replace(&mut self.held, limits.iter().map(|&(port, _)| port).collect());
        for (port, commit) in before.difference(&self.held).map(|&port| (port, None)).chain(limits) {
            let news = steering.inputs.commit(port, commit);
            steering.apply(news, step)?;
        }
        Ok(())
    }
}

fn link<'a>(plan: &'a Plan, name: &str) -> Option<&'a PlannedLink> {
    plan.links.iter().find(|link| link.interface == name)
}
