//! The PCE: it keeps what its PCCs report, and places the LSPs that they delegate.

mod database;
mod peer;
mod planner;
mod requests;
mod updates;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tte_core::config::PceConfig;
use tte_core::units::{Rate, Time};

use self::peer::Peer;
use self::planner::Planner;
use super::network::Network;
use super::packet::{Capabilities, Depth, Message, Record};
use super::{CloseReason, Ending, ErrorCode, LspStatus, Session};

/// Loads change all the time, so the LSPs that nothing else has happened to are looked at only this often.
const SWEEP_PERIOD: Duration = Duration::from_secs(5);

/// A stateful PCE. Its peers are known by their addresses.
#[derive(Debug)]
pub struct Pce {
    config: PceConfig,
    peers: BTreeMap<IpAddr, Peer>,
    planner: Planner,
    next_sweep: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConnectionRefusal {
    /// Its address is not listed.
    #[error("it is no [[pce.peer]]")]
    Stranger,
    /// That peer has a connection already.
    #[error("it has a session already")]
    Second,
}

impl ConnectionRefusal {
    /// What to send before hanging up.
    pub fn closing_message(self) -> Vec<u8> {
        let error = Message::error(ErrorCode::SECOND_SESSION, &Record::default());
        if self == Self::Second { error.encode().unwrap_or_default() } else { Vec::new() }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PeerStatus<'a> {
    pub address: IpAddr,
    pub session: &'a Session,
    /// Whether it has reported all its LSPs in that session.
    pub synchronised: bool,
    pub lsps: usize,
    /// Why its last request got no path.
    pub denial: Option<&'static str>,
}

impl Pce {
    pub fn new(config: PceConfig) -> Self {
        let peers = config.peers.keys().map(|&address| (address, Peer::new(address))).collect();
        Self { config, peers, planner: Planner::default(), next_sweep: Time::ZERO }
    }

    pub fn config(&self) -> &PceConfig {
        &self.config
    }

    /// Takes a new configuration. A peer that is gone from it, or has another entry, loses its session.
    pub fn configure(&mut self, config: PceConfig, now: Time) {
        for (address, peer) in &mut self.peers {
            if config.peers.get(address) != self.config.peers.get(address) {
                peer.session.close(CloseReason::UNEXPLAINED, Ending::Shutdown, now);
                peer.forget(&mut self.planner);
            }
            peer.reconsider_all();
        }
        for &address in config.peers.keys() {
            self.peers.entry(address).or_insert_with(|| Peer::new(address));
        }
        self.config = config;
    }

    /// Takes a new shape of the network, with the load of each of its ports. Without one, no path is changed.
    pub fn learn(&mut self, network: Option<Network>, loads: Vec<Rate>) {
        self.planner = Planner::new(network, loads);
        self.peers.values_mut().for_each(|peer| peer.rebook(&self.config, &mut self.planner));
    }

    /// Takes new loads for the same network.
    pub fn measure(&mut self, loads: Vec<Rate>) {
        self.planner.measure(loads);
    }

    /// Opens a session on a new connection, which is the peer's until [`Pce::disconnect`].
    ///
    /// # Errors
    /// The connection is to be closed.
    pub fn connect(&mut self, address: IpAddr, now: Time) -> Result<(), ConnectionRefusal> {
        let peer = self.peers.get_mut(&address).filter(|_| self.config.peers.contains_key(&address));
        let peer = peer.ok_or(ConnectionRefusal::Stranger)?;
        if std::mem::replace(&mut peer.connected, true) {
            return Err(ConnectionRefusal::Second);
        }
        let capabilities = Capabilities {
            stateful: true,
            update: true,
            instantiation: false,
            sr_mpls: Some(Depth::default()),
            srv6: Some(Depth::default()),
            auto_bandwidth: Some(Capabilities::z_flag(self.config.code_points.pcep_z_flag_bit)),
        };
        peer.session = peer.session.next(self.config.timers, capabilities, now);
        Ok(())
    }

    /// Notes that a peer's connection is gone.
    pub fn disconnect(&mut self, address: IpAddr, now: Time) {
        if let Some(peer) = self.peers.get_mut(&address) {
            peer.disconnect(now + self.config.timers.state_timeout, &mut self.planner);
        }
    }

    /// Says goodbye to every peer.
    pub fn close(&mut self, now: Time) {
        self.peers
            .values_mut()
            .for_each(|it| it.session.close(CloseReason::UNEXPLAINED, Ending::Shutdown, now));
    }

    /// Takes bytes from a peer. Paths are left to [`Pce::poll`].
    pub fn receive(&mut self, address: IpAddr, bytes: &[u8], now: Time) {
        if let Some(peer) = self.peers.get_mut(&address) {
            peer.receive(bytes, &self.config, &mut self.planner, now);
        }
    }

    /// Runs the timers, and computes a few paths for each peer in turn, so that none can starve another.
    pub fn poll(&mut self, now: Time) {
        self.peers.retain(|address, peer| peer.connected || self.config.peers.contains_key(address));
        if self.next_sweep <= now && std::mem::take(&mut self.planner.unsettled) {
            self.next_sweep = now + SWEEP_PERIOD;
            self.peers.values_mut().for_each(Peer::reconsider_all);
        }
        self.peers.values_mut().for_each(|peer| peer.poll(&self.config, &mut self.planner, now));
    }

    /// When [`Pce::poll`] next has something to do.
    pub fn deadline(&self) -> Time {
        let sweep = if self.planner.unsettled { self.next_sweep } else { Time::MAX };
        self.peers.values().map(Peer::deadline).fold(sweep, Time::min)
    }

    /// The bytes to write to a peer. Call it only when the connection can take them.
    pub fn take_output(&mut self, address: IpAddr) -> Vec<u8> {
        self.peers.get_mut(&address).map(|peer| peer.session.take_output()).unwrap_or_default()
    }

    /// Why the latest of a peer's requests was refused, if that has not been told yet.
    pub fn take_refusal(&mut self, address: IpAddr) -> Option<String> {
        self.peers.get_mut(&address)?.take_refusal()
    }

    /// Why a peer's session is over, once it is.
    pub fn ending(&self, address: IpAddr) -> Option<Ending> {
        self.peers.get(&address).map_or(Some(Ending::Shutdown), |peer| peer.session.ending())
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerStatus<'_>> {
        self.peers.values().map(Peer::status)
    }

    /// The LSP database: what each peer has reported.
    pub fn lsps(&self) -> impl Iterator<Item = (IpAddr, &LspStatus)> {
        self.peers
            .iter()
            .flat_map(|(&address, peer)| peer.lsps.values().map(move |lsp| (address, &lsp.status)))
    }
}
