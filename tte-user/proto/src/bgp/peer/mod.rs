//! One neighbour: its connections, of which one may become the session, and the routes of that session.

mod counters;
mod exchange;
mod paths;
mod rib;
mod sending;
mod session;

use std::net::Ipv4Addr;

pub use counters::Counters;
use counters::Dropped;
use exchange::Exchange;
pub use paths::PathSettings;
pub(super) use rib::Origin;
pub use rib::{Changes, Rib};
use sending::Sending;
use session::Session;
pub use session::State;
use tte_core::bgp::PathUpdate;
use tte_core::config::{CodePoints, Neighbor};
use tte_core::units::Time;

use super::flowspec::Announcement;
use super::packet::{AfiSafi, Attributes, Code, Message, Open, Update};
use super::{Ending, Family, Fault};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// tte's own.
    pub asn: u32,
    /// tte's own.
    pub router_id: Ipv4Addr,
    pub neighbor: Neighbor,
    pub code_points: CodePoints,
    /// Present if its paths give backups.
    pub paths: Option<PathSettings>,
}

impl Settings {
    pub fn is_internal(&self) -> bool {
        self.asn == self.neighbor.asn
    }

    /// Whether it is asked for every path of this family.
    pub fn takes_paths(&self, family: Family) -> bool {
        self.paths.is_some() && family.is_unicast() && self.neighbor.families.contains(&family)
    }

    /// RFC 4271 section 9.1.2, and RFC 4456 section 8.
    fn has_looped(&self, attributes: &Attributes<'_>) -> bool {
        attributes.path.numbers.contains(&self.asn) || attributes.originator == Some(self.router_id)
    }
}

/// Who opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Outgoing,
    Incoming,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Outgoing, Self::Incoming];

    fn other(self) -> Self {
        if self == Self::Outgoing { Self::Incoming } else { Self::Outgoing }
    }
}

#[derive(Debug)]
pub struct Peer {
    settings: Settings,
    offered: Vec<Family>,
    sessions: [Option<Session>; 2],
    unsent: [Vec<u8>; 2],
    /// Present while a session is established.
    exchange: Option<Exchange>,
    rib: Rib,
    sending: Sending,
    changes: Changes,
    paths: Vec<PathUpdate>,
    counters: Counters,
    ending: Option<Ending>,
}

impl Peer {
    pub fn new(settings: Settings) -> Self {
        Self {
            offered: settings.neighbor.offered(),
            settings,
            sessions: [None, None],
            unsent: Default::default(),
            exchange: None,
            rib: Rib::default(),
            sending: Sending::default(),
            changes: Changes::default(),
            paths: Vec::new(),
            counters: Counters::default(),
            ending: None,
        }
    }

    /// Begins on a new connection, which replaces any of that side.
    ///
    /// # Errors
    /// While a session is established (RFC 4271 section 6.8): the NOTIFICATION to send before closing the connection.
    pub fn connected(&mut self, side: Side, now: Time) -> Result<(), Vec<u8>> {
        if self.state() == State::Established {
            return Err(Message::Notification(Code::COLLISION.into()).encode());
        }
        let Settings { asn, router_id, ref neighbor, code_points, .. } = self.settings;
        let with_paths = self.offered.iter().filter(|&&family| self.settings.takes_paths(family));
        let open = Open {
            asn,
            hold_time: neighbor.hold_time,
            router_id,
            families: self.offered.iter().map(|&family| AfiSafi::of(family, code_points)).collect(),
            four_octet_as: true,
            route_refresh: true,
            extended_messages: true,
            ipv6_next_hops: self.settings.takes_paths(Family::Ipv4Unicast),
            sends_paths: Vec::new(),
            receives_paths: with_paths.map(|&family| AfiSafi::of(family, code_points)).collect(),
        };
        (self.sessions[side as usize], self.unsent[side as usize]) = (Some(Session::new(now)), Vec::new());
        self.send(side, &Message::Open(open));
        Ok(())
    }

    pub fn receive(&mut self, side: Side, bytes: &[u8], now: Time) {
        let Some(mut session) = self.sessions[side as usize].take() else { return };
        let mut unread = std::mem::take(&mut session.unread);
        unread.extend_from_slice(bytes);
        let mut rest = unread.as_slice();
        let outcome = self.read(side, &mut session, &mut rest, now);
        session.unread = rest.to_vec();
        self.sessions[side as usize] = Some(session);
        if let Err(ending) = outcome {
            self.end(side, ending);
        }
    }

    /// Runs the timers. Call it at [`Self::deadline`].
    pub fn poll(&mut self, now: Time) {
        for side in Side::BOTH {
            let Some(session) = &mut self.sessions[side as usize] else { continue };
            if now >= session.expiry() {
                self.end(side, Code::HOLD_TIMER_EXPIRED.into());
            } else if session.takes_keepalive(now) {
                self.send(side, &Message::Keepalive);
            }
        }
        if let Some(exchange) = &mut self.exchange
            && exchange.poll(&self.rib, &self.settings, &mut self.changes, now)
        {
            let side = exchange.side;
            for family in std::mem::take(&mut self.rib.missed) {
                self.send(side, &Message::RouteRefresh(AfiSafi::of(family, self.settings.code_points)));
            }
        }
    }

    /// When [`Self::poll`] is next needed.
    pub fn deadline(&self) -> Time {
        let exchange = self.exchange.as_ref().map_or(Time::MAX, |it| it.deadline(&self.rib, &self.settings));
        self.sessions.iter().flatten().map(Session::deadline).fold(exchange, Time::min)
    }

    /// What to send on a connection. Call it when all before has been sent, or the connection has ended.
    pub fn transmit(&mut self, side: Side) -> Vec<u8> {
        if let Some(exchange) = self.exchange.as_ref().filter(|exchange| exchange.side == side) {
            let context = exchange.context(&exchange.shared, &self.settings);
            for body in self.sending.take(self.settings.asn, &context) {
                self.send(side, &Message::Update(&body));
            }
        }
        std::mem::take(&mut self.unsent[side as usize])
    }

    /// Ends a connection, or notes why none came about. All that was learnt in its session is forgotten.
    pub fn end(&mut self, side: Side, ending: Ending) {
        let session = self.sessions[side as usize].take();
        if let (Some(_), Ending::Sent(notification, _)) = (&session, &ending) {
            self.send(side, &Message::Notification(notification.clone()));
        }
        if session.is_some_and(|session| session.state == State::Established) {
            (self.exchange, self.rib) = (None, Rib::default());
            self.changes = Changes { rules: true, link_state: true };
            self.paths.extend(self.settings.paths.as_ref().map(|_| PathUpdate::Closed));
        }
        if self.state() == State::Idle {
            self.ending = Some(ending);
        }
    }

    /// Replaces the rules that are announced to it, now and in later sessions.
    pub fn announce(&mut self, announcements: Vec<Announcement>) {
        self.sending.replace(announcements);
    }

    /// What has changed since the last call.
    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// What it has said of its unicast paths since the last call. They are not kept here.
    pub fn take_paths(&mut self) -> Vec<PathUpdate> {
        std::mem::take(&mut self.paths)
    }

    /// Whether a connection is in use. If not, it must be closed after [`Self::transmit`].
    pub fn is_connected(&self, side: Side) -> bool {
        self.sessions[side as usize].is_some()
    }

    /// The state of the connection that has come furthest.
    pub fn state(&self) -> State {
        self.sessions.iter().flatten().map(|session| session.state).max().unwrap_or(State::Idle)
    }

    /// While a session is established: the neighbour's OPEN with the agreed hold time, the families that both have
    /// offered, and when it began.
    pub fn session(&self) -> Option<(&Open, &[Family], Time)> {
        self.exchange.as_ref().map(|exchange| (&exchange.open, exchange.shared.as_slice(), exchange.since))
    }

    /// The families of the session of which every path is wanted, and of which it sends only the best.
    pub fn without_add_path(&self) -> impl Iterator<Item = Family> {
        let lacking = self
            .exchange
            .iter()
            .flat_map(|it| it.shared.iter().filter(|family| !it.add_path.contains(family)));
        lacking.copied().filter(|&family| self.settings.takes_paths(family))
    }

    /// Whether it has sent all the link state that it had when the session began.
    pub fn has_whole_link_state(&self) -> bool {
        self.exchange.as_ref().is_some_and(Exchange::has_whole_link_state)
    }

    /// Why the last session or attempt ended.
    pub fn ending(&self) -> Option<&Ending> {
        self.ending.as_ref()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn rib(&self) -> &Rib {
        &self.rib
    }

    /// How many NLRI are announced to it.
    pub fn announced(&self) -> usize {
        self.sending.len()
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    fn read(
        &mut self,
        side: Side,
        session: &mut Session,
        stream: &mut &[u8],
        now: Time,
    ) -> Result<(), Ending> {
        while let Some(message) = Message::take(stream, session.max_length())? {
            self.counters.received += 1;
            let before = session.state;
            session.advance(&message, &self.settings, now)?;
            match (message, &session.open) {
                (Message::Open(open), _) => self.resolve_collision(side, &open)?,
                (Message::Keepalive, Some(open)) if before != State::Established => {
                    self.establish(side, open, now)
                }
                (Message::Update(body), _) => self.update(body, now)?,
                (Message::RouteRefresh(numbers), _) => {
                    let family = numbers.among(&self.offered, self.settings.code_points);
                    family.into_iter().for_each(|family| self.sending.repeat(family));
                }
                _ => {}
            }
            if session.takes_keepalive(now) {
                self.send(side, &Message::Keepalive);
            }
        }
        Ok(())
    }

    fn establish(&mut self, side: Side, open: &Open, now: Time) {
        if self.is_connected(side.other()) {
            self.end(side.other(), Code::COLLISION.into());
        }
        let exchange = self.exchange.insert(Exchange::new(side, open, &self.offered, &self.settings, now));
        self.sending.restart(&exchange.shared);
        self.counters.sessions += 1;
        let max_paths = self.settings.neighbor.max_paths;
        self.paths.extend(self.settings.paths.as_ref().map(|_| PathUpdate::Opened { max_paths }));
    }

    fn update(&mut self, body: &[u8], now: Time) -> Result<(), Ending> {
        let Some(exchange) = &mut self.exchange else { return Ok(()) };
        let context = exchange.context(&self.offered, &self.settings);
        let update = Update::decode(body, &context)?;
        let mut faults = self.rib.apply((&update, &context), &self.settings, now)?;
        if let Some(wanted) = &self.settings.paths {
            let has_looped = self.settings.has_looped(&update.attributes);
            self.paths.extend(wanted.read((&update, &context), exchange.open.router_id, has_looped));
        }
        faults.extend(update.skipped.map(|it| Dropped { route: None, fault: Fault::Family(it.0, it.1) }));
        self.counters.count(&faults, body);
        exchange.note(&update, &mut self.changes, now);
        Ok(())
    }

    /// Keeps the connection that the speaker with the higher identifier opened (RFC 4271 section 6.8, RFC 6286).
    fn resolve_collision(&mut self, side: Side, open: &Open) -> Result<(), Ending> {
        let is_higher = (self.settings.router_id, self.settings.asn) > (open.router_id, open.asn);
        let kept = if is_higher { Side::Outgoing } else { Side::Incoming };
        match self.sessions[side.other() as usize] {
            Some(_) if kept != side => return Err(Code::COLLISION.into()),
            Some(_) => self.end(side.other(), Code::COLLISION.into()),
            None => {}
        }
        Ok(())
    }

    fn send(&mut self, side: Side, message: &Message<'_>) {
        self.counters.sent += 1;
        self.unsent[side as usize].extend(message.encode());
    }
}
