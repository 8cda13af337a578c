//! What the daemon's loop and the thread of the PCC tell each other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::Notify;
use tte_core::config::Pcep;
use tte_core::flow::FlowKey;

use crate::api::{Lsp, PcepSession};
use crate::kernel::{NeighbourKey, Primary};
use crate::sources::input::SourceInput;

/// All that the thread knows of the router.
#[derive(PartialEq)]
pub struct Facts {
    pub input: Arc<SourceInput>,
    pub settings: Pcep,
    pub z_flag_bit: u8,
    /// The indexes of the configured links.
    pub links: Vec<u32>,
    /// For each key that it has asked about: the route that holds it, and where that leads.
    pub routes: BTreeMap<FlowKey, Option<(FlowKey, Vec<Primary>)>>,
}

/// What the thread needs from the loop.
#[derive(Clone, Default, PartialEq)]
pub struct Needs {
    pub routes: BTreeSet<FlowKey>,
    pub neighbours: BTreeSet<NeighbourKey>,
}

#[derive(Default, PartialEq)]
pub struct News {
    pub needs: Needs,
    pub session: Option<PcepSession>,
    pub lsps: Vec<Lsp>,
}

#[derive(Default)]
pub struct Inbox {
    pub facts: Option<Arc<Facts>>,
    /// The bytes of each LSP up to `counted`, since the thread last looked.
    pub carried: BTreeMap<String, u64>,
    pub counted: Option<Instant>,
    pub stop: bool,
}

#[derive(Default)]
pub struct Shared {
    pub inbox: Mutex<Inbox>,
    pub delivered: Notify,
    pub news: Mutex<Arc<News>>,
}
