//! The session of RFC 5440 appendix A, from the moment that TCP is connected.

use std::collections::VecDeque;
use std::time::Duration;

use tte_core::config::PcepTimers;
use tte_core::units::Time;

use super::packet::{Capabilities, Message, Notification, Open, PcErr, Record};
use super::{CloseReason, ErrorCode, Malformed, SessionState};

/// A peer that leaves this much unread loses its session.
pub const MAX_UNSENT_BYTES: usize = 4 << 20;

/// OpenWait and KeepWait.
const OPENING_TIME: Duration = Duration::from_secs(60);
/// MAX-UNKNOWN-MESSAGES and MAX-UNKNOWN-REQUESTS, in a minute.
const MAX_UNKNOWN: usize = 5;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(500);
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Both ends have accepted each other.
    Up,
    /// A message that is not the session's own business.
    Message(Message),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    #[error("the peer closed it with reason {}", .0.0)]
    Closed(CloseReason),
    /// The peer did not accept the Open.
    #[error("the peer refused it with {0}")]
    Refused(ErrorCode),
    /// The peer was sent an error that ends a session.
    #[error("the peer was sent {0}")]
    Failed(ErrorCode),
    /// The peer sent bytes that are no message.
    #[error("the peer sent a malformed message: {0}")]
    Malformed(Malformed),
    #[error("the peer fell silent")]
    Silent,
    /// Too many messages or replies were unknown.
    #[error("the peer sent too many unknown messages")]
    Confused,
    /// [`MAX_UNSENT_BYTES`] was reached.
    #[error("the peer does not read")]
    Stalled,
    /// The peer reported more LSPs than it may.
    #[error("the peer has more LSPs than max-lsps allows")]
    TooManyLsps,
    #[error("the connection was lost")]
    Lost,
    /// This end is stopping, or its configuration has changed.
    #[error("this end closed it")]
    Shutdown,
}

#[derive(Clone, Debug)]
pub struct Session {
    own: Open,
    peer: Option<Open>,
    acknowledged: bool,
    renegotiated: bool,
    ending: Option<Ending>,
    incoming: Vec<u8>,
    /// How much of `incoming` has been decoded.
    consumed: usize,
    outgoing: Vec<u8>,
    /// When the present wait of the opening began.
    opening: Time,
    heard: Time,
    sent: Time,
    unknown: VecDeque<Time>,
    /// Until when the peer wants to hear nothing of auto-bandwidth.
    overwhelmed: Time,
    /// The end of the pause that follows a PCErr.
    paused_until: Time,
}

/// A session that is over, and has nothing to send.
impl Default for Session {
    fn default() -> Self {
        Self { ending: Some(Ending::Lost), outgoing: Vec::new(), ..Self::new(Open::default(), Time::ZERO) }
    }
}

impl Session {
    /// Sends `own`.
    pub fn new(own: Open, now: Time) -> Self {
        let mut session = Self {
            own,
            peer: None,
            acknowledged: false,
            renegotiated: false,
            ending: None,
            incoming: Vec::new(),
            consumed: 0,
            outgoing: Vec::new(),
            opening: now,
            heard: now,
            sent: now,
            unknown: VecDeque::new(),
            overwhelmed: Time::ZERO,
            paused_until: Time::ZERO,
        };
        session.send(&Message::Open(own), now);
        session
    }

    /// The session that follows this one, on a new connection.
    pub fn next(&self, timers: PcepTimers, capabilities: Capabilities, now: Time) -> Self {
        let (PcepTimers { keepalive, dead_timer, .. }, session_id) =
            (timers, self.own.session_id.wrapping_add(1));
        Self::new(Open { keepalive, dead_timer, session_id, capabilities, fault: None }, now)
    }

    pub fn is_up(&self) -> bool {
        self.state() == SessionState::Up
    }

    pub fn state(&self) -> SessionState {
        match self.ending {
            Some(_) => SessionState::Down,
            None if self.acknowledged && self.peer.is_some() => SessionState::Up,
            None => SessionState::Opening,
        }
    }

    /// Why it is over, once it is. The connection is then to be closed, after the last output.
    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }

    pub fn peer(&self) -> Capabilities {
        self.peer.unwrap_or_default().capabilities
    }

    /// Whether both ends have set the Z flag, and so know that zeros restore a default.
    pub fn takes_zeros(&self) -> bool {
        self.peer().auto_bandwidth.zip(self.own.capabilities.auto_bandwidth).is_some_and(|(a, b)| a & b != 0)
    }

    /// Whether the peer has asked to be spared adjustments of bandwidth (RFC 8733 section 5.7).
    pub fn is_overwhelmed(&self, now: Time) -> bool {
        now < self.overwhelmed
    }

    /// Takes bytes from the connection. [`Session::next_event`] reads them.
    pub fn receive(&mut self, bytes: &[u8]) {
        if self.ending.is_none() {
            self.incoming.drain(..std::mem::take(&mut self.consumed));
            self.incoming.extend_from_slice(bytes);
        }
    }

    /// The next thing that the role must act on.
    pub fn next_event(&mut self, now: Time) -> Option<Event> {
        while self.ending.is_none() {
            let is_up = self.is_up();
            match Message::decode(&self.incoming[self.consumed..]) {
                Ok(decoded) => {
                    let (message, length) = decoded?;
                    self.consumed += length;
                    self.heard = now;
                    let event =
                        if is_up { self.when_up(message, now) } else { self.when_opening(message, now) };
                    if event.is_some() {
                        return event;
                    }
                }
                Err(cause) if is_up => self.close(CloseReason::MALFORMED, Ending::Malformed(cause), now),
                Err(_) => self.fail(ErrorCode::INVALID_OPEN, &Record::default(), now),
            }
        }
        None
    }

    fn when_opening(&mut self, message: Message, now: Time) -> Option<Event> {
        match message {
            Message::Open(Open { fault: Some(code), .. }) => self.fail(code, &Record::default(), now),
            Message::Open(open) if self.peer.is_none() => {
                (self.peer, self.opening) = (Some(open), now);
                self.send(&Message::Keepalive, now);
            }
            Message::Keepalive if self.peer.is_some() => self.acknowledged = true,
            Message::Error(error) => self.renegotiate(&error, now),
            Message::Close(reason) => self.ending = Some(Ending::Closed(reason)),
            _ => self.fail(ErrorCode::INVALID_OPEN, &Record::default(), now),
        }
        self.is_up().then_some(Event::Up)
    }

    /// The peer may propose other timers, once.
    fn renegotiate(&mut self, error: &PcErr, now: Time) {
        match error.proposal.filter(|_| error.code == ErrorCode::NEGOTIABLE) {
            Some(_) if self.renegotiated => self.fail(ErrorCode::BAD_PROPOSAL, &Record::default(), now),
            Some(Open { keepalive, dead_timer, .. }) => {
                self.own = Open { keepalive, dead_timer, ..self.own };
                (self.renegotiated, self.opening) = (true, now);
                self.send(&Message::Open(self.own), now);
            }
            None => self.ending = Some(Ending::Refused(error.code)),
        }
    }

    fn when_up(&mut self, message: Message, now: Time) -> Option<Event> {
        match message {
            Message::Keepalive => {}
            Message::Close(reason) => self.ending = Some(Ending::Closed(reason)),
            Message::Open(_) => self.fail(ErrorCode::INVALID_OPEN, &Record::default(), now),
            Message::Unknown(_) => self.refuse_unknown(ErrorCode::NOT_SUPPORTED, &Record::default(), now),
            Message::Notification(notes) => notes.into_iter().for_each(|note| self.heed(note, now)),
            message => return Some(Event::Message(message)),
        }
        None
    }

    fn heed(&mut self, Notification { code, seconds }: Notification, now: Time) {
        self.overwhelmed = match code {
            Notification::OVERWHELMED => seconds.map_or(Time::MAX, |it| now + Duration::from_secs(it.into())),
            Notification::RECOVERED => Time::ZERO,
            _ => self.overwhelmed,
        };
    }

    pub fn poll(&mut self, now: Time) {
        if self.keepalive_due().is_some_and(|due| due <= now) {
            self.send(&Message::Keepalive, now);
        }
        match self.state() {
            _ if self.expiry().is_none_or(|expiry| now < expiry) => {}
            SessionState::Up => self.close(CloseReason::DEAD_TIMER, Ending::Silent, now),
            _ if self.peer.is_none() => self.fail(ErrorCode::NO_OPEN, &Record::default(), now),
            _ => self.fail(ErrorCode::NO_KEEPALIVE, &Record::default(), now),
        }
    }

    /// When [`Session::poll`] next has something to do.
    pub fn deadline(&self) -> Time {
        self.keepalive_due().into_iter().chain(self.expiry()).min().unwrap_or(Time::MAX)
    }

    fn keepalive_due(&self) -> Option<Time> {
        (self.is_up() && self.own.keepalive > 0).then(|| self.sent + seconds(self.own.keepalive))
    }

    fn expiry(&self) -> Option<Time> {
        match self.state() {
            SessionState::Down => None,
            SessionState::Opening => Some(self.opening + OPENING_TIME),
            SessionState::Up => {
                let peer = self.peer.filter(|peer| peer.keepalive > 0 && peer.dead_timer > 0)?;
                Some(self.heard + seconds(peer.dead_timer))
            }
        }
    }

    /// Queues a message, unless the session is over. The roles bound all that they put in one, so it fits.
    pub fn send(&mut self, message: &Message, now: Time) {
        if self.ending.is_none() {
            self.outgoing.extend(message.encode().unwrap_or_default());
            self.sent = now;
        }
        if self.outgoing.len() > MAX_UNSENT_BYTES {
            (self.outgoing, self.ending) = (Vec::new(), Some(Ending::Stalled));
        }
    }

    /// How much waits to be written.
    pub fn unsent(&self) -> usize {
        self.outgoing.len()
    }

    pub fn lose(&mut self) {
        self.ending.get_or_insert(Ending::Lost);
        (self.incoming, self.consumed, self.outgoing) = (Vec::new(), 0, Vec::new());
    }

    /// The bytes to write. Call it only when the connection can take them.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.outgoing)
    }

    /// Answers `record` with a PCErr, and ends the session if the RFCs say so for that error.
    pub fn refuse(&mut self, code: ErrorCode, record: &Record, now: Time) {
        match code {
            ErrorCode::UNSUPPORTED_SETUP
            | ErrorCode::MISMATCHED_SETUP
            | ErrorCode::UPDATE_NOT_ADVERTISED
            | ErrorCode::REPORT_NOT_ADVERTISED => self.fail(code, record, now),
            _ => {
                // FRR's pathd stops reading for good if all that one read gives it is a message that it cannot parse.
                if record.request.or(record.srp).is_some() {
                    self.send(&Message::Keepalive, now);
                }
                self.send(&Message::error(code, record), now);
            }
        }
        if self.paused_until <= now {
            self.paused_until = now + PAUSE_AFTER_ERROR;
        }
    }

    /// Until when replies and updates should wait. FRR's pathd cannot parse a PCErr that names a request, and discards all
    /// that it has read with one.
    pub fn paused_until(&self) -> Time {
        self.paused_until
    }

    /// Answers a message or reply that means nothing here, and ends the session if there are too many.
    pub fn refuse_unknown(&mut self, code: ErrorCode, record: &Record, now: Time) {
        self.refuse(code, record, now);
        self.unknown.retain(|&then| now - then < MINUTE);
        self.unknown.push_back(now);
        if self.unknown.len() >= MAX_UNKNOWN {
            let is_reply = code == ErrorCode::UNKNOWN_REQUEST;
            let reason = if is_reply { CloseReason::UNKNOWN_REQUESTS } else { CloseReason::UNKNOWN_MESSAGES };
            self.close(reason, Ending::Confused, now);
        }
    }

    /// Sends a PCErr and ends the session.
    pub fn fail(&mut self, code: ErrorCode, record: &Record, now: Time) {
        self.send(&Message::error(code, record), now);
        self.close(CloseReason::UNEXPLAINED, Ending::Failed(code), now);
    }

    /// Ends the session, with a Close if it was up.
    pub fn close(&mut self, reason: CloseReason, ending: Ending, now: Time) {
        if self.is_up() {
            self.send(&Message::Close(reason), now);
        }
        self.ending.get_or_insert(ending);
    }
}

fn seconds(count: u8) -> Duration {
    Duration::from_secs(count.into())
}
