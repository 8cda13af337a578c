//! The class of each flow, and what the controller has been told of each class.

use tte_core::backups::Gap;
use tte_core::control::{BackupSet, Input};
use tte_core::units::{BackupSetId, FlowId};

use super::classifier::Class;
use crate::pool::Interner;

/// The backups of a class, or why it has none.
type Backups = Result<BackupSet, Gap>;

/// A class's identifier is that of its backup set.
#[derive(Default)]
pub struct Sets {
    classes: Interner<Class>,
    /// By class.
    backups: Vec<Backups>,
    /// By flow: its class, or zero if the controller does not know it.
    flows: Vec<u32>,
}

impl Sets {
    /// Puts a flow in a class. Returns its set, and the declaration of that if it is new.
    pub fn enter(
        &mut self,
        flow: FlowId,
        class: &Class,
        backups_of: impl Fn(&Class) -> Backups,
    ) -> (BackupSetId, Option<Input>) {
        let mut is_new = false;
        let id = BackupSetId(self.classes.acquire(class, |_| is_new = true));
        self.assign(flow, id.0);
        if !is_new {
            return (id, None);
        }
        self.backups.resize(self.backups.len().max(id.index() + 1), Err(Gap::NotCovered));
        self.backups[id.index()] = backups_of(class);
        (id, Some(declaration(id, &self.backups[id.index()])))
    }

    /// Returns whether the flow had a class.
    pub fn remove(&mut self, flow: FlowId) -> bool {
        self.assign(flow, 0) != 0
    }

    /// The declarations of the sets whose backups have changed.
    pub fn revise(&mut self, backups_of: impl Fn(&Class) -> Backups) -> Vec<Input> {
        let revised = self.classes.iter().filter_map(|(id, class)| {
            let (old, new) = (&mut self.backups[id as usize], backups_of(class));
            (*old != new).then(|| {
                *old = new;
                declaration(BackupSetId(id), old)
            })
        });
        revised.collect()
    }

    /// Every class, with its backups.
    pub fn classes(&self) -> impl Iterator<Item = (BackupSetId, &Class, &Backups)> {
        self.classes.iter().map(|(id, class)| (BackupSetId(id), class, &self.backups[id as usize]))
    }

    /// The backups of a flow, if its link is configured.
    pub fn backups_of(&self, flow: FlowId) -> Option<&Backups> {
        self.backups.get(*self.flows.get(flow.index()).filter(|&&class| class != 0)? as usize)
    }

    /// Why a flow has no backup, even an unusable one.
    pub fn gap_of(&self, flow: FlowId) -> Option<Gap> {
        self.backups_of(flow)?.as_ref().err().copied()
    }

    /// Every flow of a configured link, with its class.
    pub fn flows(&self) -> impl Iterator<Item = (FlowId, BackupSetId)> {
        let all = self.flows.iter().enumerate().filter(|&(_, &class)| class != 0);
        all.map(|(flow, &class)| (FlowId::from_index(flow), BackupSetId(class)))
    }

    pub fn recycle(&mut self) {
        self.classes.recycle();
    }

    fn assign(&mut self, flow: FlowId, class: u32) -> u32 {
        self.flows.resize(self.flows.len().max(flow.index() + 1), 0);
        let old = std::mem::replace(&mut self.flows[flow.index()], class);
        self.classes.release(old);
        old
    }
}

fn declaration(id: BackupSetId, backups: &Backups) -> Input {
    Input::BackupSet { id, set: backups.clone().unwrap_or_default() }
}
