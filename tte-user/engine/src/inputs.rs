//! Builds the controller's inputs, leaving out what has not changed. The engine and the replay of a network both use it.

use std::collections::BTreeMap;
use std::hash::Hash;

use tte_core::backups::Gap;
use tte_core::control::{BackupSet, Commit, Input, Path, Settings};
use tte_core::flow::FlowKey;
use tte_core::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate, Time};

use crate::pool::Interner;

/// The backups of a class of flows, or why it has none.
pub type Backups = Result<BackupSet, Gap>;

/// What an input declares.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Declared {
    Mode,
    Port(PortId),
    Load(PortId),
    Commit(PortId),
    Link(LinkId),
    Path(PathId),
}

/// What a controller has been told. Each method returns the inputs that it must be given next.
///
/// Flows of one `Class` have the same backups, and so share a backup set.
pub struct Inputs<Class> {
    declared: BTreeMap<Declared, Input>,
    /// A class's identifier is that of its backup set.
    classes: Interner<Class>,
    /// By class.
    backups: Vec<Backups>,
    /// By flow: its class, or zero if the controller does not know it.
    flows: Vec<u32>,
}

impl<Class> Default for Inputs<Class> {
    fn default() -> Self {
        Self {
            declared: BTreeMap::new(),
            classes: Interner::default(),
            backups: Vec::new(),
            flows: Vec::new(),
        }
    }
}

impl<Class: Clone + Eq + Hash> Inputs<Class> {
    pub fn observe(&mut self, is_observing: bool) -> Option<Input> {
        self.declare(Declared::Mode, Input::Observe(is_observing))
    }

    pub fn port(&mut self, id: PortId, capacity: Rate, local: bool) -> Option<Input> {
        self.declare(Declared::Port(id), Input::Port { id, capacity, local })
    }

    /// The controller forgets a port's load when the port changes sides.
    pub fn remove_port(&mut self, id: PortId) -> Option<Input> {
        self.declared.remove(&Declared::Load(id));
        self.port(id, Rate::ZERO, true)
    }

    /// The load of another router's port, which shows the moves made before `measured`.
    pub fn load(&mut self, port: PortId, load: Rate, measured: Time) -> Option<Input> {
        self.declare(Declared::Load(port), Input::Advertised { port, load, measured })
    }

    pub fn has_load(&self, port: PortId, load: Rate) -> bool {
        matches!(self.declared.get(&Declared::Load(port)), Some(Input::Advertised { load: known, .. }) if *known == load)
    }

    pub fn commit(&mut self, port: PortId, commit: Option<Commit>) -> Option<Input> {
        self.declare(Declared::Commit(port), Input::Commit { port, commit })
    }

    pub fn link(&mut self, id: LinkId, port: PortId, settings: &Settings) -> Option<Input> {
        self.declare(Declared::Link(id), Input::Link { id, port, settings: settings.clone() })
    }

    pub fn remove_link(&mut self, id: LinkId) -> Option<Input> {
        self.declared.remove(&Declared::Link(id)).map(|_| Input::LinkRemoved { id })
    }

    pub fn path(&mut self, id: PathId, path: Path) -> Option<Input> {
        self.declare(Declared::Path(id), Input::Path { id, path })
    }

    pub fn remove_path(&mut self, id: PathId) -> Option<Input> {
        self.declared.remove(&Declared::Path(id)).map(|_| Input::PathRemoved { id })
    }

    /// Puts a flow in a class. `backups_of` is asked only for a class that no flow had.
    pub fn flow(
        &mut self,
        (id, key, link): (FlowId, FlowKey, LinkId),
        class: &Class,
        backups_of: impl FnOnce() -> Backups,
    ) -> [Option<Input>; 2] {
        let mut is_new = false;
        let set = BackupSetId(self.classes.acquire(class, |_| is_new = true));
        self.assign(id, set.0);
        let declaration = is_new.then(|| {
            self.backups.resize(self.backups.len().max(set.index() + 1), Err(Gap::NotCovered));
            self.set_backups(set, backups_of())
        });
        // These two gaps do not depend on any path, so they hold for as long as the class does.
        let is_covered = !matches!(self.backups[set.index()], Err(Gap::NotCovered | Gap::Connected));
        [declaration, Some(Input::Flow { id, key, link, backups: is_covered.then_some(set) })]
    }

    pub fn remove_flow(&mut self, id: FlowId) -> Option<Input> {
        (self.assign(id, 0) != 0).then_some(Input::FlowRemoved { id })
    }

    /// Gives a class other backups, if it has flows.
    pub fn revise(&mut self, class: &Class, backups: Backups) -> Option<Input> {
        let set = self.set_of(class).filter(|set| self.backups[set.index()] != backups)?;
        Some(self.set_backups(set, backups))
    }

    pub fn set_of(&self, class: &Class) -> Option<BackupSetId> {
        self.classes.id(class).map(BackupSetId)
    }

    pub fn classes(&self) -> impl Iterator<Item = (BackupSetId, &Class, &Backups)> {
        self.classes.iter().map(|(id, class)| (BackupSetId(id), class, &self.backups[id as usize]))
    }

    pub fn backups_of(&self, flow: FlowId) -> Option<&Backups> {
        self.backups.get(*self.flows.get(flow.index()).filter(|&&class| class != 0)? as usize)
    }

    /// Why a flow has no backup, even an unusable one.
    pub fn gap_of(&self, flow: FlowId) -> Option<Gap> {
        self.backups_of(flow)?.as_ref().err().copied()
    }

    /// Every flow that the controller knows, with its class.
    pub fn flows(&self) -> impl Iterator<Item = (FlowId, BackupSetId)> {
        let all = self.flows.iter().enumerate().filter(|&(_, &class)| class != 0);
        all.map(|(flow, &class)| (FlowId::from_index(flow), BackupSetId(class)))
    }

    pub fn recycle(&mut self) {
        self.classes.recycle();
    }

    fn declare(&mut self, subject: Declared, input: Input) -> Option<Input> {
        (self.declared.insert(subject, input.clone()).as_ref() != Some(&input)).then_some(input)
    }

    fn set_backups(&mut self, id: BackupSetId, backups: Backups) -> Input {
        self.backups[id.index()] = backups.clone();
        Input::BackupSet { id, set: backups.unwrap_or_default() }
    }

    fn assign(&mut self, flow: FlowId, class: u32) -> u32 {
        self.flows.resize(self.flows.len().max(flow.index() + 1), 0);
        let old = std::mem::replace(&mut self.flows[flow.index()], class);
        self.classes.release(old);
        old
    }
}
