//! What the PCE's loop does with each thing that happens.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tte_core::config::PceConfig;
use tte_core::units::{Rate, Time};
use tte_proto::pcep::network::Network;
use tte_proto::pcep::pce::{Pce, PeerStatus};

use super::connection::{Hub, carry};
use crate::api::{Lsp, Lsps, LspsQuery, PcepRole, PcepSession, Reloaded, Reply, Request, Server};
use crate::config_file;
use crate::error::BadInput;
use crate::feeds::isis::{Feed, Settings};
use crate::feeds::{Distrust, Load, Snapshot, Sources, bgp, tcp};

/// Connections that are turned away are logged no more often than this.
const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);

pub(super) struct Service {
    pub hub: Rc<Hub>,
    pub listener: TcpListener,
    feed: Feed,
    bgp: bgp::Feed,
    file: PathBuf,
    server: Server,
    snapshot: Arc<Snapshot>,
    next_complaint: Time,
}

impl Service {
    pub fn start(file: &Path, config: PceConfig, server: Server) -> Result<Self> {
        let (address, feed, bgp) = (config.listen, Feed::start()?, bgp::Feed::start()?);
        let passwords = config.peers.iter().filter_map(|(&peer, it)| Some((peer, it.password.as_ref()?)));
        let listener = tcp::listen(address, passwords).map_err(|error| {
            anyhow!(
                "{}: cannot listen at {address}: {error}; set listen to a free address of this machine",
                config.place
            )
        })?;
        feed.configure(settings(&config));
        bgp.configure(bgp_settings(&config));
        tracing::info!("listening at {address}");
        let (hub, snapshot) = (Rc::new(Hub::new(Pce::new(config))), Arc::new(Snapshot::empty(Distrust::Off)));
        Ok(Self {
            hub,
            listener,
            feed,
            bgp,
            file: file.to_owned(),
            server,
            snapshot,
            next_complaint: Time::ZERO,
        })
    }

    pub fn sources(&self) -> Sources {
        Sources { isis: self.feed.subscribe(), link_state: self.bgp.subscribe() }
    }

    pub fn admit(&mut self, stream: TcpStream, peer: IpAddr, connections: &mut JoinSet<()>) {
        let now = self.hub.clock.now();
        let welcome = self.hub.pce.borrow_mut().connect(peer, now);
        let Err(unwelcome) = welcome else {
            tracing::info!("{peer}: connected");
            return drop(connections.spawn_local(carry(Rc::clone(&self.hub), stream, peer)));
        };
        // Only the first of a flood is given the time to read why.
        if self.next_complaint <= now {
            self.next_complaint = now + COMPLAINT_PERIOD;
            tracing::warn!("{peer}: turned away, since {unwelcome}");
            connections.spawn_local(tcp::hang_up(stream, unwelcome.closing_message()));
        } else {
            let _ = socket2::SockRef::from(&stream).send(&unwelcome.closing_message());
        }
    }

    pub fn learn(&mut self, snapshot: Arc<Snapshot>) {
        let (old, new) = (std::mem::replace(&mut self.snapshot, snapshot), &self.snapshot);
        let loads = new.topology().ports().map(|(id, port)| match new.load(id) {
            Load::Fresh { rate, .. } => rate,
            Load::Stale => port.capacity,
            Load::Unknown => Rate::ZERO,
        });
        let mut pce = self.hub.pce.borrow_mut();
        if (old.generation, old.is_trusted()) == (new.generation, new.is_trusted()) {
            pce.measure(loads.collect());
        } else {
            let network = new.is_trusted().then(|| Network::new(new.topology(), new.learnt.ipv6.as_deref()));
            pce.learn(network, loads.collect());
        }
        if old.distrust != new.distrust {
            tracing::info!("{}", self.warning().as_deref().unwrap_or("the topology is synchronised"));
        }
    }

    fn warning(&self) -> Option<String> {
        self.snapshot.distrust.as_ref().map(|cause| format!("no paths are computed: {cause}"))
    }

    pub fn answer(&mut self, request: &Request) -> Reply {
        match request {
            Request::Lsps(query) => Reply::Lsps(self.lsps(query)),
            Request::Topology => Reply::Topology(Box::new(self.snapshot.as_ref().into())),
            Request::Bgp => Reply::Bgp(self.bgp.states().borrow().as_ref().into()),
            Request::Reload => self.reload(),
            _ => anyhow!(BadInput::new(
                "this is the socket of tte pce; use show lsps, show topology, show bgp or reload"
            ))
            .into(),
        }
    }

    fn lsps(&self, query: &LspsQuery) -> Lsps {
        let pce = self.hub.pce.borrow();
        let session = |peer: PeerStatus<'_>| PcepSession {
            synchronised: peer.synchronised,
            problem: (peer.session.ending().map(|ending| ending.to_string()))
                .or(peer.denial.map(|cause| format!("its last request got no path: {cause}"))),
            ..PcepSession::new(peer.address, peer.session, peer.lsps)
        };
        let listed = pce.lsps().take(query.limit.unwrap_or(usize::MAX));
        let lsps: Vec<_> = listed.map(|(peer, status)| Lsp::new(peer, status)).collect();
        Lsps {
            role: PcepRole::Pce,
            sessions: pce.peers().map(session).collect(),
            omitted: pce.peers().map(|peer| peer.lsps).sum::<usize>() - lsps.len(),
            lsps,
            warnings: self.warning().into_iter().collect(),
        }
    }

    /// A bad file changes nothing.
    pub fn reload(&mut self) -> Reply {
        let reloaded = self.reconfigure();
        match &reloaded {
            Ok(Reloaded { config, .. }) => tracing::info!("reloaded {config}"),
            Err(error) => tracing::warn!("keeping the running configuration: {error:#}"),
        }
        reloaded.map_or_else(Reply::from, Reply::Reloaded)
    }

    fn reconfigure(&mut self) -> Result<Reloaded> {
        let (mut new, mut pce) = (config_file::load_pce(&self.file)?, self.hub.pce.borrow_mut());
        let old = pce.config();
        self.server.set_group(new.socket_group.as_ref())?;
        for &peer in new.peers.keys().chain(old.peers.keys()) {
            let password = new.peers.get(&peer).and_then(|it| it.password.as_ref());
            tcp::set_password(&self.listener, peer, password)
                .with_context(|| format!("the password of {peer}"))?;
        }
        if settings(&new) != settings(old) {
            self.feed.configure(settings(&new));
        }
        self.bgp.configure(bgp_settings(&new));
        let deferred = [("listen", new.listen != old.listen), ("socket", new.socket != old.socket)];
        let deferred = deferred.into_iter().filter(|&(_, changed)| changed);
        let warnings =
            deferred.map(|(key, _)| format!("the new {key} takes effect at the next start")).collect();
        (new.listen, new.socket) = (old.listen, old.socket.clone());
        pce.configure(new, self.hub.clock.now());
        Ok(Reloaded { config: self.file.display().to_string(), warnings })
    }
}

fn settings(config: &PceConfig) -> Option<Settings> {
    let igp = config.igp.clone()?;
    Some(Settings { igp, code_points: config.code_points, declared: config.remote_ports.clone() })
}

fn bgp_settings(config: &PceConfig) -> Option<bgp::Settings> {
    Some(bgp::Settings::new(config.bgp.clone()?, config.code_points, config.remote_ports.clone()))
}
