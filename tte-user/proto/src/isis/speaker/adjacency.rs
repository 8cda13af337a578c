//! The point-to-point adjacency with the router (ISO 10589 section 8.2, RFC 5303).
//!
//! tte waits to hear the router, and then answers in kind: the same areas, levels, protocols and topologies.

use std::net::IpAddr;
use std::time::Duration;

use tte_core::config::Igp;
use tte_core::units::Time;

use crate::isis::packet::AdjacencyState::{self, Down, Initializing, Up};
use crate::isis::packet::{Circuit, Hello, Levels, MultiTopology, STANDARD_TOPOLOGY, ThreeWay, Tlv};
use crate::isis::{Rejection, SystemId};

/// How many hellos may be lost before the router gives tte up.
const HELLO_MULTIPLIER: u32 = 10;
/// Turns the first octet of the router's system ID into that of tte's.
const DERIVED_ID_MASK: u8 = 0xfe;
/// As many as fit in one TLV for either family.
const MAX_ADDRESSES: usize = 15;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// Its extended local circuit ID.
    pub circuit: u32,
    /// Stated in hellos. Routers want one in a family that they have on the link.
    pub addresses: Vec<IpAddr>,
}

/// What tte and its router have in common.
#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    pub router: SystemId,
    pub own: SystemId,
    pub levels: Levels,
    /// The router's areas, protocols and topologies.
    pub mirrored: Vec<Tlv>,
    router_circuit: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Adjacency {
    pub terms: Terms,
    pub state: AdjacencyState,
    /// When it entered that state.
    pub since: Time,
    pub expires: Time,
    pub next_hello: Time,
}

impl Adjacency {
    /// The adjacency after `hello`, which is a new one unless it is on the same terms as `current`.
    pub fn after(
        current: Option<&Self>,
        hello: &Hello,
        igp: &Igp,
        interface: &Interface,
        now: Time,
    ) -> Result<Self, Rejection> {
        let terms = Terms::of(hello, igp)?;
        let handshake = three_way(hello);
        let is_for_another = handshake.is_some_and(|theirs| {
            theirs.neighbor.is_some_and(|system| system != terms.own)
                || theirs.neighbor_circuit.is_some_and(|circuit| circuit != interface.circuit)
        });
        if is_for_another || current.is_some_and(|current| current.terms.router != terms.router) {
            return Err(Rejection::Stranger);
        }
        let current = current.filter(|current| current.terms.is_continued_by(&terms));
        // The table of RFC 5303 section 3.2. A router without the handshake is up as soon as it is heard.
        let state =
            match (current.map_or(Down, |current| current.state), handshake.map(|theirs| theirs.state)) {
                (_, Some(Down)) => Initializing,
                (Down, Some(Up)) => Down,
                _ => Up,
            };
        let unchanged = current.filter(|current| current.state == state);
        let (since, next_hello) = unchanged.map_or((now, now), |current| (current.since, current.next_hello));
        Ok(Self {
            terms,
            state,
            since,
            expires: now + Duration::from_secs(hello.holding_time.into()),
            next_hello,
        })
    }

    /// Whether `next` is the same adjacency, and not one that starts afresh.
    pub fn is_continued_by(&self, next: &Self) -> bool {
        self.terms.is_continued_by(&next.terms) && (self.state != Up || next.state == Up)
    }

    pub fn hello(&self, igp: &Igp, interface: &Interface) -> Hello {
        let (mut ipv4, mut ipv6) = (Vec::from_iter(igp.address), Vec::new());
        for address in interface.addresses.iter().take(MAX_ADDRESSES) {
            match *address {
                IpAddr::V4(address) => ipv4.push(address),
                // RFC 5308 section 3.
                IpAddr::V6(address) if address.is_unicast_link_local() => ipv6.push(address),
                IpAddr::V6(_) => {}
            }
        }
        let heard = Some(&self.terms).filter(|_| self.state != Down);
        let mut tlvs = self.terms.mirrored.clone();
        tlvs.push(Tlv::ThreeWay(ThreeWay {
            state: self.state,
            circuit: Some(interface.circuit),
            neighbor: heard.map(|terms| terms.router),
            neighbor_circuit: heard.and_then(|terms| terms.router_circuit),
        }));
        tlvs.extend((!ipv4.is_empty()).then_some(Tlv::Ipv4Addresses(ipv4)));
        tlvs.extend((!ipv6.is_empty()).then_some(Tlv::Ipv6Addresses(ipv6)));
        let holding_time = (igp.hello_interval * HELLO_MULTIPLIER).as_secs_f64().ceil() as u16;
        let circuit = Circuit::PointToPoint { local_id: 0 };
        Hello { circuit, levels: self.terms.levels, source: self.terms.own, holding_time, tlvs }
    }
}

impl Terms {
    fn of(hello: &Hello, igp: &Igp) -> Result<Self, Rejection> {
        if matches!(hello.circuit, Circuit::Lan { .. }) {
            return Err(Rejection::LanHello);
        }
        let mut derived = hello.source;
        derived.0[0] ^= DERIVED_ID_MASK;
        let own = igp.system_id.unwrap_or(derived);
        if own == hello.source || igp.router.is_some_and(|router| router != hello.source) {
            return Err(Rejection::Stranger);
        }
        let levels = match igp.level {
            Some(level) if !hello.levels.has(level) => return Err(Rejection::Level),
            Some(level) => level.into(),
            None => hello.levels,
        };
        let first = |is_wanted: fn(&Tlv) -> bool| hello.tlvs.iter().find(|tlv| is_wanted(tlv)).cloned();
        let mirrored = [
            first(|tlv| matches!(tlv, Tlv::Areas(_))),
            first(|tlv| matches!(tlv, Tlv::Protocols(_))),
            first(|tlv| matches!(tlv, Tlv::Topologies(_))),
        ];
        let router_circuit = three_way(hello).and_then(|theirs| theirs.circuit);
        Ok(Self {
            router: hello.source,
            own,
            levels,
            mirrored: mirrored.into_iter().flatten().collect(),
            router_circuit,
        })
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        (self.router, self.own, self.levels, self.router_circuit)
            == (next.router, next.own, next.levels, next.router_circuit)
    }

    /// The topologies in which tte's LSP must name its router (RFC 5311 section 4.2.3).
    pub fn topologies(&self) -> impl Iterator<Item = u16> {
        let lists = self
            .mirrored
            .iter()
            .filter_map(|tlv| if let Tlv::Topologies(list) = tlv { Some(list) } else { None });
        let others = lists.flatten().map(|topology| topology.id).filter(|&id| id != STANDARD_TOPOLOGY);
        [STANDARD_TOPOLOGY].into_iter().chain(others)
    }

    /// What says, in tte's first fragment, who it is and that no traffic should cross it.
    pub fn identity(&self) -> Vec<Tlv> {
        let overloaded = |topology: &MultiTopology| MultiTopology { overload: true, ..*topology };
        let mirrored = self.mirrored.iter().map(|tlv| match tlv {
            Tlv::Topologies(topologies) => Tlv::Topologies(topologies.iter().map(overloaded).collect()),
            other => other.clone(),
        });
        mirrored
            .chain([Tlv::Alias(self.router), Tlv::Hostname(format!("tte-{}", self.router).into())])
            .collect()
    }
}

pub fn three_way(hello: &Hello) -> Option<ThreeWay> {
    hello.tlvs.iter().find_map(|tlv| if let Tlv::ThreeWay(three_way) = tlv { Some(*three_way) } else { None })
}
