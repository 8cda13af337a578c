//! One neighbour: its connections, of which one may become the session, and what is said in that.

mod counters;
mod exchange;
mod rib;
mod sending;
mod session;

use std::net::Ipv4Addr;

pub use counters::Counters;
use exchange::Exchange;
pub(super) use rib::Origin;
pub use rib::{Changes, Rib};
use sending::Sending;
use session::Session;
pub use session::State;
use tte_core::config::{CodePoints, Neighbor};
use tte_core::units::Time;

use super::flowspec::Announcement;
use super::packet::{AfiSafi, Code, Message, Open};
use super::{Ending, Family};

/// All that a session depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// tte's own.
    pub asn: u32,
    /// tte's own.
    pub router_id: Ipv4Addr,
    pub neighbor: Neighbor,
    pub code_points: CodePoints,
}

impl Settings {
    /// Whether both are in one AS.
    pub fn is_internal(&self) -> bool {
        self.asn == self.neighbor.asn
    }
}

/// Who opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Outgoing,
    Incoming,
}

impl Side {
    /// Both, in the order of their numbers.
    pub const BOTH: [Self; 2] = [Self::Outgoing, Self::Incoming];

    fn other(self) -> Self {
        if self == Self::Outgoing { Self::Incoming } else { Self::Outgoing }
    }
}

/// One neighbour.
#[derive(Debug)]
pub struct Peer {
    settings: Settings,
    offered: Vec<Family>,
    sessions: [Option<Session>; 2],
    unsent: [Vec<u8>; 2],
    /// There while a session is established.
    exchange: Option<Exchange>,
    rib: Rib,
    sending: Sending,
    changes: Changes,
    counters: Counters,
    ending: Option<Ending>,
}

impl Peer {
    /// Without a connection.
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
            counters: Counters::default(),
            ending: None,
        }
    }

    /// Begins on a new connection, which replaces any of that side. While a session is established it is refused
    /// instead (RFC 4271 section 6.8), with these last words.
    ///
    /// # Errors
    /// What to send on it before closing it.
    pub fn connected(&mut self, side: Side, now: Time) -> Result<(), Vec<u8>> {
        if self.state() == State::Established {
            return Err(Message::Notification(Code::COLLISION.into()).encode());
        }
        let Settings { asn, router_id, ref neighbor, code_points } = self.settings;
        let open = Open {
            asn,
            hold_time: neighbor.hold_time,
            router_id,
            families: self.offered.iter().map(|&family| AfiSafi::of(family, code_points)).collect(),
            four_octet_as: true,
            route_refresh: true,
            extended_messages: true,
        };
        (self.sessions[side as usize], self.unsent[side as usize]) = (Some(Session::new(now)), Vec::new());
        self.send(side, &Message::Open(open));
        Ok(())
    }

    /// Takes bytes from a connection.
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
        self.poll_exchange(now);
    }

    /// When [`Self::poll`] is next needed.
    pub fn deadline(&self) -> Time {
        self.sessions.iter().flatten().map(Session::deadline).fold(self.exchange_deadline(), Time::min)
    }

    /// What to send on a connection. Call it when all before has been sent, or the connection has ended.
    pub fn transmit(&mut self, side: Side) -> Vec<u8> {
        self.send_updates(side);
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

    /// Whether a connection is in use. If not, it must be closed after [`Self::transmit`].
    pub fn is_connected(&self, side: Side) -> bool {
        self.sessions[side as usize].is_some()
    }

    /// That of the connection which has come furthest.
    pub fn state(&self) -> State {
        self.sessions.iter().flatten().map(|session| session.state).max().unwrap_or(State::Idle)
    }

    /// Why the last session or attempt ended.
    pub fn ending(&self) -> Option<&Ending> {
        self.ending.as_ref()
    }

    /// What it was made with.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What it has announced.
    pub fn rib(&self) -> &Rib {
        &self.rib
    }

    /// How many NLRI are announced to it.
    pub fn announced(&self) -> usize {
        self.sending.len()
    }

    /// What has been counted.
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
