//! A topology read from a file, and the names of its routers and ports.

mod graphml;
mod repetita;

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tte_core::config::Learning;
use tte_core::text::{closest, quoted};
use tte_core::topology::Topology;
use tte_core::units::{EdgeId, PortId, RouterId};
use unicode_normalization::UnicodeNormalization;

use crate::capture::{CapturedTopology, is_capture};
use crate::input::{InputFile, Notes};
use crate::{Error, Result};

/// The most routers. Memory grows with their square.
pub const MAX_ROUTERS: usize = 1024;
/// The most directed links.
pub const MAX_EDGES: usize = 8192;
/// The longest name of a router. Each port repeats the names of its ends.
const MAX_NAME_CHARACTERS: usize = 2048;
/// The largest file, unpacked.
const MAX_FILE_BYTES: u64 = 32 << 20;

/// Where a router is, to the east and to the north, if the file says.
pub type Place = Option<[f64; 2]>;

fn place(east: Option<&str>, north: Option<&str>) -> Place {
    let number = |text: Option<&str>| text?.parse().ok().filter(|number: &f64| number.abs() < 1e9);
    Some([number(east)?, number(north)?])
}

/// What fails as one: an edge, and the one that leads back.
#[derive(Debug, Clone)]
pub struct Link {
    /// As `--fail` takes it.
    pub name: String,
    pub edges: Vec<EdgeId>,
}

#[derive(Debug, Clone)]
pub struct Graph {
    pub(super) name: String,
    pub(super) topology: Topology,
    pub(super) notes: Notes,
    endpoints: Vec<RouterId>,
    /// By router, or empty.
    pub places: Vec<Place>,
    /// By [`folded`] name. `None` where several have it.
    by_name: FxHashMap<String, Option<RouterId>>,
}

impl Graph {
    /// Reads a REPETITA graph, GraphML, or a capture of IS-IS.
    ///
    /// # Errors
    /// It is none of these, has a fault, or is too large.
    pub fn read(file: &InputFile) -> Result<Self> {
        Self::read_with(file, &Learning::default())
    }

    /// Like [`Self::read`], with what a configuration says about a capture.
    ///
    /// # Errors
    /// As for [`Self::read`].
    pub fn read_with(file: &InputFile, learning: &Learning) -> Result<Self> {
        if is_capture(&file.head(size_of::<u32>() as u64)?) {
            return Self::captured(file, learning);
        }
        let (text, mut notes) = (file.text(MAX_FILE_BYTES)?, Notes::default());
        let read = if text.trim_start().starts_with('<') { graphml::read } else { repetita::read };
        let mut places = Vec::new();
        let topology = read(file.name(), &text, &mut notes, &mut places)?;
        Ok(Self { places, ..Self::new(file.name(), topology, notes)? })
    }

    fn captured(file: &InputFile, learning: &Learning) -> Result<Self> {
        let (CapturedTopology { learnt, mut notes, .. }, name) =
            (CapturedTopology::read(file, learning, None)?, file.name());
        let topology = Arc::unwrap_or_clone(learnt.topology);
        let unrated = topology.edges().filter(|(_, edge)| edge.port.is_none());
        for (_, edge) in unrated.filter(|(_, edge)| !topology.router(edge.from).pseudonode) {
            let [from, to] = [edge.from, edge.to].map(|router| topology.router(router).label());
            notes.add("no bandwidth", || {
                format!(
                    "{name}: {from} -> {to} has no bandwidth, and is never overloaded; add a [[remote-port]]"
                )
            });
        }
        Self::new(name, topology, notes)
    }

    /// A topology from elsewhere, which messages call `name`.
    ///
    /// # Errors
    /// It has no links, or is too large.
    pub fn new(name: &str, topology: Topology, mut notes: Notes) -> Result<Self> {
        check_size(&topology).map_err(|fault| Error::new(name, fault))?;
        if topology.edges().len() == 0 {
            return Err(Error::new(name, "there are no links; give a topology of two routers or more"));
        }
        let (mut endpoints, mut by_name) = (Vec::new(), FxHashMap::default());
        for (id, router) in topology.routers().filter(|(_, router)| !router.pseudonode) {
            if router.label().chars().nth(MAX_NAME_CHARACTERS).is_some() {
                let (label, limit) = (quoted(router.label()), MAX_NAME_CHARACTERS);
                return Err(Error::new(
                    name,
                    format!("the name {label} is over {limit} characters; shorten it"),
                ));
            }
            endpoints.push(id);
            by_name.entry(folded(router.label())).and_modify(|one| *one = None).or_insert(Some(id));
        }
        for (id, _) in topology.ports().filter(|(_, port)| port.capacity.is_zero()) {
            notes.add("no capacity", || {
                format!("{name}: {} has no capacity, and is never overloaded", port_name(&topology, id))
            });
        }
        Ok(Self { name: name.into(), topology, notes, endpoints, places: Vec::new(), by_name })
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The routers that send and receive traffic, in the order of a matrix's rows.
    pub(super) fn endpoints(&self) -> &[RouterId] {
        &self.endpoints
    }

    /// The router with this name, or else with this identifier.
    pub(super) fn find(&self, text: &str) -> std::result::Result<RouterId, String> {
        let named = self.by_name.get(&folded(text));
        let by_id = || self.topology.find(text).filter(|&id| !self.topology.router(id).pseudonode);
        named.copied().flatten().or_else(by_id).ok_or_else(|| {
            let names = self.endpoints.iter().map(|&id| self.topology.router(id).label());
            let (name, file) = (quoted(text), &self.name);
            match (named, closest(text, names)) {
                (Some(_), _) => {
                    format!("several routers of {file} are called {name}; write the number of one")
                }
                (_, Some(near)) => {
                    format!("{name} is not a router of {file}; did you mean {}?", quoted(near))
                }
                _ => format!("{name} is not a router of {file}; write a router's name or number"),
            }
        })
    }

    /// Every link once. Of parallel links, the first there goes with the first back.
    pub fn links(&self) -> Vec<Link> {
        let (topology, names) = (&self.topology, self.port_names());
        let (mut links, mut unpaired) = (Vec::<Link>::new(), FxHashMap::<_, VecDeque<usize>>::default());
        for (id, edge) in topology.edges() {
            if let Some(link) = unpaired.get_mut(&(edge.to, edge.from)).and_then(VecDeque::pop_front) {
                links[link].edges.push(id);
                continue;
            }
            let ends =
                format!("{} -> {}", topology.router(edge.from).label(), topology.router(edge.to).label());
            let own = edge
                .port
                .map(|port| &names[port.index()])
                .filter(|name| name.starts_with(&format!("{ends} #")));
            unpaired.entry((edge.from, edge.to)).or_default().push_back(links.len());
            links.push(Link { name: own.cloned().unwrap_or(ends), edges: vec![id] });
        }
        links
    }

    /// The edges of the links that a port with exactly this name is on, in both directions.
    pub(super) fn edges_of_port(&self, name: &str) -> Option<Vec<EdgeId>> {
        let port = PortId::from_index(self.port_names().iter().position(|known| known == name)?);
        let has_port =
            |link: &Link| link.edges.iter().any(|&edge| self.topology.edge(edge).port == Some(port));
        Some(self.links().into_iter().filter(has_port).flat_map(|link| link.edges).collect())
    }

    /// A different name for each port, in order.
    pub(super) fn port_names(&self) -> Vec<String> {
        let mut seen = FxHashMap::<String, usize>::default();
        let names = self.topology.ports().map(|(id, _)| {
            let name = port_name(&self.topology, id);
            match *seen.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1) {
                1 => name,
                count => format!("{name} #{count}"),
            }
        });
        names.collect()
    }
}

/// A form of the name that ignores case, and how accents are encoded.
fn folded(name: &str) -> String {
    if name.is_ascii() { name.to_ascii_lowercase() } else { name.to_lowercase().nfc().collect() }
}

/// Such as `a -> b`, or `a -> b, c` for a port that links share.
fn port_name(topology: &Topology, port: PortId) -> String {
    let router = topology.port(port).router;
    let edges = topology.edges_from(router).map(|edge| topology.edge(edge));
    let peers: Vec<_> =
        edges.filter(|edge| edge.port == Some(port)).map(|edge| topology.router(edge.to).label()).collect();
    format!("{} -> {}", topology.router(router).label(), peers.join(", "))
}

fn check_size(topology: &Topology) -> std::result::Result<(), String> {
    if topology.routers().len() > MAX_ROUTERS || topology.edges().len() > MAX_EDGES {
        return Err(format!(
            "replay takes at most {MAX_ROUTERS} routers and {MAX_EDGES} directed links; replay one area at a time"
        ));
    }
    Ok(())
}
