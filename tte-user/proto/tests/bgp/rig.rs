//! A peer in virtual time, whose neighbour the test plays.

use std::net::Ipv4Addr;
use std::time::Duration;

use strum::VariantArray;
use tte_core::bgp::Community;
use tte_core::config::{CodePoints, Neighbor};
use tte_core::rules::Rule;
use tte_core::units::Time;
use tte_proto::bgp::packet::{Code, MAX_LENGTH, Message};
use tte_proto::bgp::{Family, PathSettings, Peer, Settings, Side, State, Verdict, select};

use super::bytes::*;

pub const ASN: u32 = 65001;
pub const OWN_ID: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 5);
pub const ITS_ID: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);
pub const FAMILIES: [AfiSafi; 6] =
    [IPV4_UNICAST, IPV6_UNICAST, IPV4_FLOWSPEC, IPV6_FLOWSPEC, IPV4_FLOWSPEC_V2, LINK_STATE];

/// Of a trusted internal neighbour with every family, unless `change` says otherwise.
pub fn settings(change: impl FnOnce(&mut Neighbor)) -> Settings {
    let address = "192.0.2.2:179".parse().unwrap();
    let mut neighbor =
        Neighbor { families: Family::VARIANTS.into(), validate: false, ..Neighbor::new(address, ASN) };
    change(&mut neighbor);
    Settings { asn: ASN, router_id: OWN_ID, neighbor, code_points: CodePoints::default(), paths: None }
}

pub struct Rig {
    pub peer: Peer,
    pub now: Time,
}

impl Rig {
    /// tte has sent its OPEN.
    pub fn connected(change: impl FnOnce(&mut Neighbor)) -> Self {
        let mut rig = Self { peer: Peer::new(settings(change)), now: Time::ZERO };
        rig.peer.connected(Side::Outgoing, rig.now).unwrap();
        rig
    }

    pub fn established(change: impl FnOnce(&mut Neighbor)) -> Self {
        let mut rig = Self::connected(change);
        rig.hear(&open(rig.peer.settings().neighbor.asn, 30, ITS_ID, &FAMILIES)).hear(&keepalive());
        assert_eq!(rig.peer.state(), State::Established);
        rig.said();
        rig
    }

    pub fn trusting() -> Self {
        Self::established(|_| {})
    }

    /// A session with the router's own daemon, which has these further `capabilities`.
    pub fn taking_paths(capabilities: &str) -> Self {
        let communities = Community::UNUSABLE.map(|(community, _)| community).into();
        let settings =
            Settings { paths: Some(PathSettings { communities, keeps_routes: false }), ..settings(|_| {}) };
        let mut rig = Self { peer: Peer::new(settings), now: Time::ZERO };
        rig.peer.connected(Side::Outgoing, rig.now).unwrap();
        rig.hear(&open_with(ASN, 30, ITS_ID, &FAMILIES, capabilities)).hear(&keepalive());
        rig
    }

    pub fn hear(&mut self, bytes: &[u8]) -> &mut Self {
        self.peer.receive(Side::Outgoing, bytes, self.now);
        self
    }

    /// Lets time pass, and polls exactly when the peer asks for it.
    pub fn wait(&mut self, seconds: u64) -> &mut Self {
        self.now += Duration::from_secs(seconds);
        while self.peer.deadline() <= self.now {
            self.peer.poll(self.peer.deadline());
        }
        self
    }

    pub fn said(&mut self) -> Vec<u8> {
        self.peer.transmit(Side::Outgoing)
    }

    /// The code with which tte has ended the session, if it has.
    pub fn notified(&mut self) -> Option<Code> {
        let code = last_notification(&self.said());
        assert_eq!(code.is_some(), self.peer.state() == State::Idle);
        code
    }

    pub fn verdicts(&self) -> Vec<Verdict> {
        select(&[&self.peer], &[]).remove(0)
    }

    /// Those that are acted on.
    pub fn rules(&self) -> Vec<Rule> {
        self.verdicts().into_iter().filter(|it| it.refusal.is_none()).map(|it| it.rule).collect()
    }

    pub fn dropped(&self) -> Vec<(&'static str, u64)> {
        self.peer.counters().dropped.clone().into_iter().collect()
    }
}

pub fn last_notification(mut bytes: &[u8]) -> Option<Code> {
    match std::iter::from_fn(|| Message::take(&mut bytes, MAX_LENGTH).unwrap()).last()? {
        Message::Notification(notification) => Some(notification.code),
        _ => None,
    }
}
