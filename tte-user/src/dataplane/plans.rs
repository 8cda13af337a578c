//! The bucket tables of active flows.

use anyhow::{Result, ensure};
use tte_core::control::Split;
use tte_core::units::FlowId;
use tte_ebpf::Plan;
use tte_engine::pool::Interner;

use super::tables::Tables;

#[derive(Default)]
pub struct Plans {
    splits: Interner<Split>,
}

impl Plans {
    /// A flow whose split finds no room goes home.
    pub fn assign(&mut self, tables: &Tables, flow: FlowId, split: &Split) -> Result<()> {
        let slot = tables.slots.get(flow.0);
        let fits = self.needed() <= u16::MAX.into() || self.splits.id(split).is_some();
        let write =
            |id| tables.plans.set(id, &Plan(split.table().map(|path| path.map_or(0, |path| path.0 as u16))));
        let has_memory = self.needed() <= tables.plans.len() || self.splits.id(split).is_some();
        let plan = if fits && has_memory && !split.is_home() && slot.hop() != 0 {
            self.splits.acquire(split, write)
        } else {
            0
        };
        tables.slots.set(flow.0, &slot.with_plan(plan as u16));
        self.release(tables, slot.plan());
        ensure!(fits || split.is_home(), "more than {} different splits are in use", u16::MAX);
        Ok(())
    }

    pub fn release(&mut self, tables: &Tables, plan: u16) {
        self.splits.release(plan.into());
        tables.change_settings(|settings| settings.diverting = (self.splits.count() > 0).into());
    }

    pub fn needed(&self) -> u32 {
        self.splits.end_after(1)
    }

    pub fn recycle(&mut self) {
        self.splits.recycle();
    }
}
