//! The reservations that cross one link, and the messages that raise and clear the alarm on them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use tte_core::units::Time;

use super::packet::{self, Malformed, Message, Object, class, kind};
use crate::wire::Writer;

/// The most senders that are kept for one link. Each has at most one reservation.
pub const MAX_STATES: usize = 4096;

const MAX_DATAGRAM_BYTES: usize = 4096;
/// Messages that one poll sends.
const BURST: usize = 64;
/// State lives (K + 0.5) * 1.5 refresh periods, with K = 3 (RFC 2205 section 3.7).
const LIFETIME_IN_PERIODS: f64 = 5.25;
const LONGEST_PERIOD: Duration = Duration::from_secs(3600);
/// The I bit of ADMIN_STATUS (RFC 4783 section 3.2).
const INHIBIT_ALARMS: u32 = 0x10;

/// Which way a packet crosses the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// With the traffic that congests it, as a Path does.
    Downstream,
    /// Against it, as a Resv does.
    Upstream,
}

/// What an alarm says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause {
    /// This router's address on the link.
    pub address: Ipv4Addr,
    /// When flows were activated, in seconds since 1970.
    pub since: u32,
}

/// Why a packet teaches nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Dropped {
    #[error("a message is malformed: {0}")]
    Malformed(#[from] Malformed),
    /// It lacks an object, or is a fragment, or is too long.
    #[error("a message is incomplete, or longer than {MAX_DATAGRAM_BYTES} bytes")]
    Unusable,
    /// It has an INTEGRITY object.
    #[error("messages are signed, so they cannot be repeated")]
    Signed,
    /// [`MAX_STATES`] was reached.
    #[error("there are more than {MAX_STATES} senders")]
    Full,
}

/// What a Path has set up for one sender.
#[derive(Debug)]
struct Sender {
    /// The C-Type and body of its SENDER_TEMPLATE, which a FILTER_SPEC repeats.
    id: (u8, Vec<u8>),
    previous_hop: Ipv4Addr,
    inhibited: bool,
    expires: Time,
}

#[derive(Debug)]
struct Reservation {
    message: Message,
    upstream: Ipv4Addr,
    expires: Time,
    /// The alarm in the last copy that the upstream router has had.
    told: Option<Cause>,
}

#[derive(Debug, Default)]
struct Session {
    senders: Vec<Sender>,
    reservations: Vec<Reservation>,
}

#[derive(Debug, Default)]
pub struct Alarm {
    sessions: BTreeMap<Object, Session>,
    senders: usize,
}

impl Alarm {
    /// Overhears an IPv4 packet.
    ///
    /// # Errors
    /// Why it is of no use.
    pub fn receive(&mut self, packet: &[u8], direction: Direction, now: Time) -> Result<(), Dropped> {
        let datagram = packet::in_ipv4(packet).filter(|(_, datagram)| datagram.len() <= MAX_DATAGRAM_BYTES);
        let (destination, datagram) = datagram.ok_or(Dropped::Unusable)?;
        for message in Message::decode(datagram)? {
            match (message.kind, direction) {
                (kind::PATH | kind::PATH_TEAR, Direction::Downstream) => self.take_path(&message, now)?,
                (kind::RESV | kind::RESV_TEAR, Direction::Upstream) => {
                    self.take_resv(message, destination, now)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn take_path(&mut self, message: &Message, now: Time) -> Result<(), Dropped> {
        let (key, template) =
            (required(message, class::SESSION)?, required(message, class::SENDER_TEMPLATE)?);
        let id = (template.kind, template.body.clone());
        if let Some(session) = self.sessions.get_mut(key) {
            self.senders -= session.senders.extract_if(.., |sender| sender.id == id).count();
            session.reservations.retain(|it| message.kind == kind::PATH || !names(&it.message, &id));
        }
        if message.kind == kind::PATH {
            let previous_hop = required(message, class::HOP)?.word().ok_or(Dropped::Unusable)?.into();
            let sender =
                Sender { id, previous_hop, inhibited: inhibits(message), expires: expiry(message, now)? };
            if self.senders == MAX_STATES {
                return Err(Dropped::Full);
            }
            self.sessions.entry(key.clone()).or_default().senders.push(sender);
            self.senders += 1;
        }
        Ok(())
    }

    /// Only a Resv that answers a Path is kept, so a forged one cannot have tte send to anybody else.
    fn take_resv(&mut self, mut message: Message, upstream: Ipv4Addr, now: Time) -> Result<(), Dropped> {
        let Some(session) = self.sessions.get_mut(required(&message, class::SESSION)?) else { return Ok(()) };
        let answers = |sender: &&Sender| sender.previous_hop == upstream && names(&message, &sender.id);
        let senders: Vec<_> = session.senders.iter().filter(answers).collect();
        let is_replaced = |old: &Reservation| senders.iter().any(|sender| names(&old.message, &sender.id));
        session.reservations.retain(|old| old.upstream != upstream || !is_replaced(old));
        if message.find(class::INTEGRITY).is_some() {
            return Err(Dropped::Signed);
        }
        if message.kind == kind::RESV && !senders.is_empty() {
            required(&message, class::STYLE)?;
            // A copy must not ask for a second confirmation, nor pass for a retransmission (RFC 2961 section 4).
            let once = [class::RESV_CONFIRM, class::MESSAGE_ID, class::MESSAGE_ID_ACK];
            message.objects.retain(|object| !once.contains(&object.class));
            session.reservations.push(Reservation {
                expires: expiry(&message, now)?,
                message,
                upstream,
                told: None,
            });
        }
        Ok(())
    }

    /// The datagrams that bring the upstream routers into line with `cause`, each with its destination. Many are
    /// spread over several calls.
    pub fn poll(&mut self, cause: Option<Cause>, now: Time) -> Vec<(Ipv4Addr, Message)> {
        let mut copies = Vec::new();
        self.sessions.retain(|_, Session { senders, reservations }| {
            self.senders -= senders.extract_if(.., |sender| sender.expires <= now).count();
            reservations.retain_mut(|reservation| {
                let Reservation { message, upstream, expires, told } = reservation;
                let mut named =
                    senders.iter().filter(|it| it.previous_hop == *upstream && names(message, &it.id));
                let Some(sender) = named.next().filter(|_| now < *expires) else { return false };
                let wanted = cause.filter(|_| !sender.inhibited && !inhibits(message));
                if *told != wanted && copies.len() < BURST {
                    *told = wanted;
                    copies.push((*upstream, copy(message, wanted)));
                }
                true
            });
            !senders.is_empty()
        });
        copies
    }

    pub fn reservations(&self) -> usize {
        self.sessions.values().map(|session| session.reservations.len()).sum()
    }
}

fn required(message: &Message, class: u8) -> Result<&Object, Dropped> {
    message.find(class).ok_or(Dropped::Unusable)
}

/// Whether a Resv is for a sender. One of the wildcard style is for all.
fn names(resv: &Message, (kind, body): &(u8, Vec<u8>)) -> bool {
    let mut filters = resv.all(class::FILTER_SPEC).peekable();
    filters.peek().is_none() || filters.any(|filter| (filter.kind, &filter.body) == (*kind, body))
}

fn inhibits(message: &Message) -> bool {
    message.find(class::ADMIN_STATUS).and_then(Object::word).is_some_and(|bits| bits & INHIBIT_ALARMS != 0)
}

fn expiry(message: &Message, now: Time) -> Result<Time, Dropped> {
    let millis = required(message, class::TIME_VALUES)?.word().ok_or(Dropped::Unusable)?;
    Ok(now + Duration::from_millis(millis.into()).min(LONGEST_PERIOD).mul_f64(LIFETIME_IN_PERIODS))
}

/// The alarm goes before the policy data and the style (RFC 4783 section 3.3).
fn copy(resv: &Message, cause: Option<Cause>) -> Message {
    let mut copy = resv.clone();
    let at = copy.objects.iter().position(|it| matches!(it.class, class::POLICY_DATA | class::STYLE));
    let at = at.unwrap_or(copy.objects.len());
    copy.objects.splice(at..at, cause.map(Cause::alarm_spec));
    copy
}

impl Cause {
    /// An IPv4 IF_ID ALARM_SPEC (RFC 4783 section 3.1).
    fn alarm_spec(self) -> Object {
        const IPV4_IF_ID: u8 = 3;
        const ALARMS: u8 = 31;
        /// IANAItuProbableCause (RFC 3877).
        const CONGESTION: u16 = 202;
        const INTERFACE_ADDRESS: u16 = 1;
        const SEVERITY: u16 = 513;
        const GLOBAL_TIMESTAMP: u16 = 514;
        const ERROR_STRING: u16 = 516;
        /// The ALARM_SPEC severity: not service affecting, and minor.
        const MILD: u32 = 1 << 8 | 4;
        let (address, mut body) = (self.address.octets(), Writer::default());
        body.bytes(&address).u8(0).u8(ALARMS).u16(CONGESTION);
        let tlvs: [(u16, &[u8]); 4] = [
            (INTERFACE_ADDRESS, &address),
            (SEVERITY, &MILD.to_be_bytes()),
            (GLOBAL_TIMESTAMP, &self.since.to_be_bytes()),
            (ERROR_STRING, b"congestion\0\0"),
        ];
        for (kind, value) in tlvs {
            body.u16(kind).counted16(4, |body| _ = body.bytes(value));
        }
        Object { class: class::ALARM_SPEC, kind: IPV4_IF_ID, body: body.finish().unwrap_or_default() }
    }
}
