//! The router that a configuration describes, and the flows that a trace puts on it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::bgp::PathUpdate;
use tte_core::config::{BackupSource, Config, Mode, SourceKind};
use tte_core::control::{InputError, Settings};
use tte_core::flow::FlowKey;
use tte_core::text::quoted;
use tte_core::units::{FlowId, LinkId};
use tte_engine::sources::{SourceReport, Update};
use tte_engine::system::{
    Family, Interface, KernelState, Neighbour, NeighbourState, Primary, RouteHop, RouteTable,
};
use tte_engine::{Action, Engine, Event, Now};

use super::Setup;
use super::mrt::Dump;
use crate::input::Notes;
use crate::recording::Subject;
use crate::{Error, Overrides, Result};

/// The neighbour of the routes that backups follow.
const GATEWAY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum FlowName {
    Key(FlowKey),
    Text(String),
}

/// Link `n` is the `n`th `[[link]]`, and its interface has the index `n + 1`.
pub struct ModelRouter {
    pub config: Config,
    default_link: Option<LinkId>,
    /// By link: the next hop of all its flows.
    primaries: Vec<Primary>,
    /// By flow.
    routes: Vec<(FlowKey, LinkId)>,
    flows: FxHashMap<(LinkId, FlowName), FlowId>,
    /// Its BGP paths, if they are known.
    pub dump: Option<Dump>,
    pub notes: Notes,
}

impl ModelRouter {
    /// `link` is for traffic of which the trace does not say where it goes.
    pub fn new(config: &Config, link: Option<&str>) -> Result<Self> {
        let mut model = Self {
            config: config.clone(),
            default_link: None,
            primaries: (1..).take(config.links.len()).map(Primary::on_link).collect(),
            routes: Vec::new(),
            flows: FxHashMap::default(),
            dump: None,
            notes: Notes::default(),
        };
        model.check()?;
        if config.uses(SourceKind::Routes) {
            let hops: Arc<[_]> =
                model.kernel().interfaces.keys().flat_map(|&index| route_hops(index)).collect();
            model.primaries.iter_mut().for_each(|primary| primary.all_hops = Some(Arc::clone(&hops)));
        }
        let is_candidate = |index: &usize| config.backups.is_empty() || model.is_protected(*index);
        let candidates: Vec<_> = (0..config.links.len()).filter(is_candidate).collect();
        model.default_link = match (link, &candidates[..]) {
            (Some(name), _) => Some(model.link(name).map_err(|fault| Error::new("--link", fault))?),
            (None, &[only]) => Some(LinkId::from_index(only)),
            (None, _) => None,
        };
        Ok(model)
    }

    /// With the paths of `setup`'s routes, if those are from BGP.
    pub fn with_paths(config: &Config, setup: Setup<'_>) -> Result<Self> {
        let mut model = Self::new(config, setup.link)?;
        if let Some(file) = setup.mrt()? {
            let mut dump = Dump::read(file, setup.next_hops, &model)?;
            model.notes.extend(std::mem::take(&mut dump.notes));
            model.dump = Some(dump);
        } else if let Some(backup) = config.backups.iter().find(|it| it.source.bgp().is_some()) {
            return Err(backup
                .error("a trace does not say which paths BGP has; give an MRT dump with --routes")
                .into());
        }
        Ok(model)
    }

    fn check(&mut self) -> Result<()> {
        if let Some(link) = self.config.links.iter().find(|link| link.capacity.is_none()) {
            let fault = "replay does not look at this machine's ports; add a line like capacity = \"10Gbit\"";
            return Err(link.error(fault).into());
        }
        for backup in &self.config.backups {
            if !matches!(
                backup.source,
                BackupSource::Static(_) | BackupSource::Routes(_) | BackupSource::Bgp(_)
            ) {
                let fault =
                    "a trace does not say which paths were learnt; give interface, or replay a recording";
                return Err(backup.error(fault).into());
            }
            if backup.source.interface().is_some_and(|name| self.config.link(name).is_none()) {
                let fault = "its interface is no [[link]], so it counts as having room for anything";
                self.notes.add("unmeasured", || backup.error(fault));
            }
        }
        Ok(())
    }

    fn is_protected(&self, link: usize) -> bool {
        self.config.backups_of(&self.config.links[link].interface).next().is_some()
    }

    /// The link on an interface, in any letter case.
    pub fn link(&self, name: &str) -> std::result::Result<LinkId, String> {
        let known = || self.config.links.iter().map(|link| link.interface.as_str());
        let index = known().position(|link| link == name);
        index
            .or_else(|| known().position(|link| link.eq_ignore_ascii_case(name)))
            .map(LinkId::from_index)
            .ok_or_else(|| {
                let known = known().collect::<Vec<_>>().join(", ");
                format!("{} is not a link of {}; use one of {known}", quoted(name), self.config.place)
            })
    }

    /// The link of traffic that names none, if that is plain.
    pub fn default_link(&self) -> Option<LinkId> {
        self.default_link
    }

    /// The settings of every link, a protected one first.
    pub fn settings(&self) -> Vec<Settings> {
        let mut links: Vec<_> = (0..self.config.links.len()).collect();
        links.sort_by_key(|&link| !self.is_protected(link));
        links.into_iter().map(|link| self.config.links[link].settings.clone()).collect()
    }

    /// The time between the controller's samples.
    pub fn interval(&self) -> Duration {
        self.config
            .links
            .iter()
            .map(|link| link.settings.interval)
            .min()
            .unwrap_or(self.config.control.interval)
    }

    pub fn seed(&self) -> u64 {
        self.config.seed.unwrap_or_default()
    }

    /// The names of its links and of its backups' interfaces.
    pub fn interfaces(&self) -> BTreeSet<String> {
        self.kernel().interfaces.into_values().map(|interface| interface.name).collect()
    }

    pub fn flow_count(&self) -> usize {
        self.flows.len()
    }

    pub fn links_with_flows(&self) -> BTreeSet<LinkId> {
        self.routes.iter().map(|&(_, link)| link).collect()
    }

    pub fn add_flow(
        &mut self,
        link: LinkId,
        name: FlowName,
        limit: usize,
    ) -> std::result::Result<FlowId, String> {
        let entry = (link, name);
        if let Some(&known) = self.flows.get(&entry) {
            return Ok(known);
        }
        if self.flows.len() == limit {
            return Err(format!("there are more than {limit} flows; gather them into shorter prefixes"));
        }
        let key = if let FlowName::Key(key) = entry.1 { key } else { FlowKey::UNKNOWN };
        let configured = &self.config.links[link.index()];
        let mut backups = self.config.backups_of(&configured.interface).peekable();
        if key != FlowKey::UNKNOWN
            && backups.peek().is_some()
            && !backups.any(|it| it.scope.covers(key, false))
        {
            self.notes
                .add("uncovered", || configured.error(format!("no backup covers {key}, so it stays home")));
        }
        if let (Some(dump), FlowKey::Prefix(prefix)) = (&self.dump, key)
            && key != FlowKey::UNKNOWN
            && dump.covering(prefix).next().is_none()
        {
            self.notes.add("unrouted", || {
                format!("the MRT dump has no path by a link for {key}, so BGP gives it no backup")
            });
        }
        let id = FlowId::from_index(self.routes.len());
        self.flows.insert(entry, id);
        self.routes.push((key, link));
        Ok(id)
    }

    /// Whether a flow's link has `failed`, and it has no other.
    pub fn is_cut_off(&self, flow: FlowId, failed: LinkId) -> bool {
        self.route_without(flow, Some(failed)).is_none()
    }

    /// A flow and its link. Routing takes the flows of a link that has `failed` to the first backup that is another link.
    fn route_without(&self, flow: FlowId, failed: Option<LinkId>) -> Option<(FlowKey, LinkId)> {
        let &(key, link) = self.routes.get(flow.index())?;
        if failed != Some(link) {
            return Some((key, link));
        }
        let other = |it: &LinkId| *it != link;
        let backups = self.config.backups_of(&self.config.links[link.index()].interface);
        let mut covering = backups.filter(|it| key == FlowKey::UNKNOWN || it.scope.covers(key, false));
        let fallback = covering.find_map(|backup| match (backup.source.interface(), &self.dump, key) {
            (Some(interface), ..) => self.link(interface).ok().filter(other),
            (_, Some(dump), FlowKey::Prefix(prefix)) => dump.links_to(prefix).find(other),
            _ => (0..self.config.links.len()).map(LinkId::from_index).find(other),
        });
        Some((key, fallback?))
    }

    /// Tells a new engine of the router and its flows, as the daemon would, and gives each action to `take`.
    pub fn start(
        &self,
        engine: &mut Engine,
        overrides: Option<Overrides>,
        failed: Option<LinkId>,
        take: &mut dyn FnMut(Action),
    ) -> std::result::Result<(), InputError> {
        // Replay shows what an observing tte would do, and has its own model of rules.
        let mut config = Config { mode: Mode::Active, rules: Vec::new(), ..self.config.clone() };
        if let Some(overrides) = overrides {
            config.links.iter_mut().for_each(|link| link.settings = overrides.apply(&link.settings));
        }
        for ((_, name), &id) in &self.flows {
            if let FlowName::Text(text) = name {
                take(Action::RecordName(Subject::Flow(id), text.clone()));
            }
        }
        let mut kernel = self.kernel();
        let down = failed.and_then(|link| kernel.interfaces.get_mut(&(link.0 + 1)));
        down.into_iter().for_each(|interface| interface.carrier = false);
        let mut events =
            VecDeque::from([Event::Kernel(Arc::new(kernel)), Event::Configured(Arc::new(config))]);
        events.extend(self.dump.as_ref().map(|dump| self.announce(dump)));
        while let Some(event) = events.pop_front() {
            for action in engine.handle(event, &Table { router: self, failed }, Now::default())? {
                events.extend(matches!(action, Action::Continue).then_some(Event::Continue));
                take(action);
            }
        }
        Ok(())
    }

    /// What the BGP daemon would say of the flows. One that is part of a route has the paths of that route.
    fn announce(&self, dump: &Dump) -> Event {
        let mut routes: BTreeMap<IpNet, IpNet> = BTreeMap::new();
        for &(key, _) in &self.routes {
            let FlowKey::Prefix(flow) = key else { continue };
            let mut known = dump.covering(flow);
            routes.extend(known.next().map(|longest| (flow, longest)));
            routes.extend(known.map(|wider| (wider, wider)));
        }
        let paths = routes.into_iter().flat_map(|(prefix, route)| {
            (0..)
                .zip(dump.paths_of(route))
                .map(move |(id, path)| PathUpdate::Announced(Arc::new(path.clone()), vec![(prefix, id)]))
        });
        let updates = [PathUpdate::Opened { max_paths: u32::MAX }].into_iter().chain(paths).collect();
        let update = Update::Paths(SocketAddr::new(GATEWAY, 0), updates);
        Event::Source(SourceKind::Bgp, SourceReport { update, loads: Vec::new(), generation: None })
    }

    /// A kernel on which every link and backup works, and every prefix has a route by each interface.
    fn kernel(&self) -> KernelState {
        const MTU: u32 = 1500;
        /// The source of SRv6 tunnels.
        const ADDRESS: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0xffff, 0, 0, 0, 0xffff);
        let mut kernel = KernelState::default();
        let paths = self.config.backups.iter().filter_map(|backup| match &backup.source {
            BackupSource::Static(path) => Some((&path.interface, Some(path.via))),
            BackupSource::Routes(Some(interface)) => Some((interface, None)),
            _ => None,
        });
        let next_hops = self.dump.iter().flat_map(|dump| &dump.links);
        let next_hops = next_hops.map(|(&via, link)| (&self.config.links[link.index()].interface, Some(via)));
        // An address that is a neighbour on several interfaces would be no BGP next hop.
        let gateway = self.config.uses(SourceKind::Routes).then_some(GATEWAY);
        for (name, via) in
            self.config.links.iter().map(|link| (&link.interface, None)).chain(paths).chain(next_hops)
        {
            let known = kernel.interfaces.values().find(|it| it.name == *name);
            let index = known.map_or(kernel.interfaces.len() as u32 + 1, |it| it.index);
            let addresses = vec![IpAddr::from(ADDRESS).into()];
            let (up, carrier, ethernet) = (true, true, true);
            let interface = Interface {
                index,
                name: name.clone(),
                up,
                carrier,
                ethernet,
                mtu: MTU,
                addresses,
                ..Interface::default()
            };
            kernel.interfaces.insert(index, interface);
            let neighbour = Neighbour { mac: Some([2; 6]), state: NeighbourState::Permanent };
            kernel.neighbours.extend(via.into_iter().chain(gateway).map(|via| ((index, via), neighbour)));
        }
        let hops = kernel.interfaces.keys().flat_map(|&index| route_hops(index));
        let pairs = kernel.interfaces.keys().flat_map(|&link| hops.clone().map(move |hop| (link, hop)));
        Arc::make_mut(&mut kernel.routes).alternatives = pairs.collect();
        kernel
    }
}

fn route_hops(ifindex: u32) -> [RouteHop; 2] {
    let gateway = Some(GATEWAY);
    Family::ALL.map(|family| RouteHop {
        ifindex,
        gateway,
        family,
        mtu: None,
        is_in_use: false,
        is_private: false,
    })
}

/// The routes of a router, of which one link may have failed.
struct Table<'a> {
    router: &'a ModelRouter,
    failed: Option<LinkId>,
}

impl RouteTable for Table<'_> {
    fn flow(&self, flow: FlowId) -> Option<(FlowKey, &Primary)> {
        let (key, link) = self.router.route_without(flow, self.failed)?;
        Some((key, &self.router.primaries[link.index()]))
    }

    fn flow_limit(&self) -> u32 {
        self.router.routes.len() as u32
    }
}
