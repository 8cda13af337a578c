//! The state machine of one connection (RFC 4271 section 8).

use std::time::Duration;

use tte_core::units::Time;

use super::Settings;
use crate::bgp::Ending;
use crate::bgp::packet::{Code, MAX_EXTENDED_LENGTH, MAX_LENGTH, Message, Open};

const OPEN_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum State {
    Idle,
    OpenSent,
    OpenConfirm,
    Established,
}

#[derive(Debug)]
pub(super) struct Session {
    pub state: State,
    /// The neighbour's, with the hold time that was agreed.
    pub open: Option<Open>,
    /// The start of a message.
    pub unread: Vec<u8>,
    heard: Time,
    next_keepalive: Time,
}

impl Session {
    /// The session of a connection on which tte's OPEN is being sent.
    pub fn new(now: Time) -> Self {
        Self { state: State::OpenSent, open: None, unread: Vec::new(), heard: now, next_keepalive: Time::MAX }
    }

    pub fn max_length(&self) -> usize {
        if self.open.as_ref().is_some_and(|open| open.extended_messages) {
            MAX_EXTENDED_LENGTH
        } else {
            MAX_LENGTH
        }
    }

    /// Takes the step that `message` calls for.
    pub fn advance(&mut self, message: &Message<'_>, settings: &Settings, now: Time) -> Result<(), Ending> {
        self.heard = now;
        match (self.state, message) {
            (_, Message::Notification(notification)) => return Err(Ending::Received(notification.clone())),
            (State::OpenSent, Message::Open(open)) => {
                check(open, settings)?;
                self.open =
                    Some(Open { hold_time: open.hold_time.min(settings.neighbor.hold_time), ..open.clone() });
                (self.state, self.next_keepalive) = (State::OpenConfirm, now);
            }
            (State::OpenConfirm, Message::Keepalive) => self.state = State::Established,
            (State::Established, Message::Keepalive | Message::Update(_) | Message::RouteRefresh(_)) => {}
            (State::Established, _) => return Err(Code::UNEXPECTED_IN_ESTABLISHED.into()),
            (State::OpenConfirm, _) => return Err(Code::UNEXPECTED_IN_OPEN_CONFIRM.into()),
            _ => return Err(Code::UNEXPECTED_IN_OPEN_SENT.into()),
        }
        Ok(())
    }

    pub fn takes_keepalive(&mut self, now: Time) -> bool {
        let is_due = now >= self.next_keepalive;
        if is_due {
            self.next_keepalive = self.hold_time().map_or(Time::MAX, |hold_time| now + hold_time / 3);
        }
        is_due
    }

    /// When the neighbour is given up, unless it is heard.
    pub fn expiry(&self) -> Time {
        let patience = self.hold_time().or((self.state < State::Established).then_some(OPEN_TIME));
        patience.map_or(Time::MAX, |patience| self.heard + patience)
    }

    pub fn deadline(&self) -> Time {
        self.expiry().min(self.next_keepalive)
    }

    fn hold_time(&self) -> Option<Duration> {
        let seconds = self.open.as_ref()?.hold_time;
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }
}

/// RFC 4271 section 6.2, and RFC 6286 section 2.2.
fn check(open: &Open, settings: &Settings) -> Result<(), Ending> {
    let Open { asn, router_id, hold_time, .. } = *open;
    let (code, cause) = if asn != settings.neighbor.asn {
        (
            Code::BAD_PEER_AS,
            format!("it is in AS {asn}, not {}; correct asn in [[bgp.neighbor]]", settings.neighbor.asn),
        )
    } else if router_id.is_unspecified() {
        (Code::BAD_IDENTIFIER, "it has no identifier; give it one".to_owned())
    } else if router_id == settings.router_id && settings.is_internal() {
        (Code::BAD_IDENTIFIER, format!("its identifier is {router_id} too; change router-id in [bgp]"))
    } else if matches!(hold_time, 1 | 2) {
        (Code::UNACCEPTABLE_HOLD_TIME, format!("its hold time is {hold_time}s; give it at least 3s"))
    } else {
        return Ok(());
    };
    Err(Ending::Sent(code.into(), cause))
}
