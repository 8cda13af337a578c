//! The bucket tables of active flows, and of those whose buckets are measured.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use tte_core::control::Split;
use tte_core::units::FlowId;
use tte_ebpf::{MEASURED_FLOWS, Plan};
use tte_engine::pool::{Interner, Pool};

use super::tables::Tables;

/// Plans up to [`MEASURED_FLOWS`] each belong to one flow. Those above are shared by all flows with the same split.
pub struct Plans {
    shared: Interner<Split>,
    measured: BTreeMap<u16, (FlowId, Split)>,
    unused: Pool,
}

impl Default for Plans {
    fn default() -> Self {
        Self { shared: Interner::default(), measured: BTreeMap::new(), unused: Pool::from(1) }
    }
}

impl Plans {
    /// A flow whose split finds no room goes home.
    pub fn assign(&mut self, tables: &Tables, flow: FlowId, split: &Split) -> Result<()> {
        let plan = tables.slots.get(flow.0).plan();
        let Some((_, own)) = self.measured.get_mut(&plan) else { return self.share(tables, flow, split) };
        own.clone_from(split);
        // Each bucket changes in one store.
        tables.plans.set(plan.into(), &plan_of(split));
        Ok(())
    }

    /// Gives a flow a plan of its own, whose buckets the programs count. Returns that, unless it had one or none is free.
    pub fn measure(&mut self, tables: &Tables, flow: FlowId) -> Option<u16> {
        let slot = tables.slots.get(flow.0);
        if slot.hop() == 0
            || self.measured.contains_key(&slot.plan())
            || self.unused.end_after(1) > MEASURED_FLOWS + 1
        {
            return None;
        }
        let split = shared_id(slot.plan()).and_then(|id| self.shared.get(id)).cloned().unwrap_or_default();
        let plan = self.unused.take() as u16;
        tables.plans.set(plan.into(), &plan_of(&split));
        self.measured.insert(plan, (flow, split));
        tables.slots.set(flow.0, &slot.with_plan(plan));
        self.release(tables, slot.plan());
        Some(plan)
    }

    pub fn stop_measuring(&mut self, tables: &Tables, plan: u16) -> Result<()> {
        self.measured.get(&plan).cloned().map_or(Ok(()), |(flow, split)| self.share(tables, flow, &split))
    }

    /// The measured flows, each with its plan.
    pub fn measured(&self) -> impl Iterator<Item = (u16, FlowId)> {
        self.measured.iter().map(|(&plan, &(flow, _))| (plan, flow))
    }

    /// Whether a plan has buckets on backups.
    pub fn diverts(&self, plan: u16) -> bool {
        plan != 0 && self.measured.get(&plan).is_none_or(|(_, split)| !split.is_home())
    }

    pub fn release(&mut self, tables: &Tables, plan: u16) {
        shared_id(plan).and_then(|id| self.shared.release(id));
        self.measured.remove(&plan).inspect(|_| self.unused.give_back(plan.into()));
        let is_any = self.shared.count() + self.measured.len() > 0;
        tables.change_settings(|settings| settings.diverting = is_any.into());
    }

    pub fn needed(&self) -> u32 {
        MEASURED_FLOWS + self.shared.end_after(1)
    }

    pub fn recycle(&mut self) {
        self.shared.recycle();
        self.unused.recycle();
    }

    fn share(&mut self, tables: &Tables, flow: FlowId, split: &Split) -> Result<()> {
        let (slot, is_known) = (tables.slots.get(flow.0), self.shared.id(split).is_some());
        let fits = self.needed() <= u16::MAX.into() || is_known;
        let has_memory = self.needed() <= tables.plans.len() || is_known;
        let plan = if fits && has_memory && !split.is_home() && slot.hop() != 0 {
            MEASURED_FLOWS
                + self.shared.acquire(split, |id| tables.plans.set(MEASURED_FLOWS + id, &plan_of(split)))
        } else {
            0
        };
        tables.slots.set(flow.0, &slot.with_plan(plan as u16));
        self.release(tables, slot.plan());
        ensure!(fits || split.is_home(), "more than {} different splits are in use", u16::MAX);
        Ok(())
    }
}

fn shared_id(plan: u16) -> Option<u32> {
    u32::from(plan).checked_sub(MEASURED_FLOWS)
}

fn plan_of(split: &Split) -> Plan {
    Plan(split.table().map(|path| path.map_or(0, |path| path.0 as u16)))
}
