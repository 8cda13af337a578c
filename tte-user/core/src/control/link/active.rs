//! The flows of a link that have buckets on backups.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::uncount;
use crate::control::Split;
use crate::units::{BackupSetId, FlowId, PathId};

#[derive(Clone, Debug, Default)]
pub(in crate::control) struct Active {
    flows: FxHashMap<FlowId, (BackupSetId, Split)>,
    /// How many flows of each set are on each path, so that watching the backups needs no look at flows.
    uses: BTreeMap<(BackupSetId, PathId), usize>,
}

impl Active {
    pub fn len(&self) -> usize {
        self.flows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    pub fn split(&self, flow: FlowId) -> &Split {
        static HOME: Split = Split::HOME;
        self.flows.get(&flow).map_or(&HOME, |(_, split)| split)
    }

    /// The active flows, in order.
    pub fn sorted(&self) -> Vec<(FlowId, BackupSetId)> {
        let mut flows: Vec<_> = self.flows.iter().map(|(&flow, &(set, _))| (flow, set)).collect();
        flows.sort_unstable();
        flows
    }

    /// The paths in use, each with a set whose flows use it.
    pub fn uses(&self) -> impl Iterator<Item = (BackupSetId, PathId)> + '_ {
        self.uses.keys().copied()
    }

    pub fn is_used(&self, set: BackupSetId, path: PathId) -> bool {
        self.uses.contains_key(&(set, path))
    }

    pub fn set(&mut self, flow: FlowId, set: BackupSetId, split: Split) {
        split.legs().for_each(|(path, _)| *self.uses.entry((set, path)).or_default() += 1);
        let old =
            if split.is_home() { self.flows.remove(&flow) } else { self.flows.insert(flow, (set, split)) };
        if let Some((set, split)) = old {
            split.legs().for_each(|(path, _)| uncount(&mut self.uses, &(set, path)));
        }
    }
}
