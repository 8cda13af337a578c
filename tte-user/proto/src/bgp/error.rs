//! Why a route is dropped, a rule is not acted on, or a session ends.

use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::config::RouteTarget;
use tte_core::rules::ScheduleError;

use super::packet::{Code, Notification};
use crate::wire::Truncated;

/// What is wrong with a route. It is treated as withdrawn, and the session goes on (RFC 7606).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it is cut short, or its lengths disagree")]
    Length,
    #[error("its path attributes overrun their field")]
    Attributes,
    #[error("its path attribute {0} is malformed")]
    Attribute(u8),
    #[error("its path attribute {0} is missing")]
    MissingAttribute(u8),
    #[error("it has no component")]
    Empty,
    #[error("its component {0} is unknown; if that is a schedule, set flowspec-schedule in [code-points]")]
    UnknownComponent(u8),
    #[error("its component {0} is repeated or out of order")]
    ComponentOrder(u8),
    #[error("its component {0} is malformed")]
    Component(u8),
    #[error("it is of FlowSpec v2 type {0}, which its family does not carry")]
    RuleType(u16),
    #[error("its schedule is senseless: {0}")]
    Schedule(#[from] ScheduleError),
    #[error("its rate is not a number")]
    Rate,
    #[error("its link-state TLV {0} is missing or malformed")]
    Tlv(u16),
    #[error("it is of AFI {0} and SAFI {1}, which tte did not offer; see families in [[bgp.neighbor]]")]
    Family(u16, u8),
    #[error("it is one rule too many; raise max-rules in [[bgp.neighbor]]")]
    TooManyRules,
}

impl Fault {
    pub fn counter(self) -> &'static str {
        match self {
            Self::Attributes | Self::Attribute(_) | Self::MissingAttribute(_) | Self::Rate => "bad_attribute",
            Self::Schedule(_) => "bad_schedule",
            Self::Tlv(_) => "bad_link_state",
            Self::Family(..) => "other_family",
            Self::TooManyRules => "over_limit",
            _ => "bad_nlri",
        }
    }
}

impl From<Truncated> for Fault {
    fn from(_: Truncated) -> Self {
        Self::Length
    }
}

/// Why a well-formed rule is not acted on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it asks for {0}, which tte cannot do")]
    Unsupported(&'static str),
    #[error("it has two {0} that differ")]
    Conflict(&'static str),
    #[error("it redirects to route target {0}; say where that leads in a [[bgp.redirect]]")]
    UnknownTarget(RouteTarget),
    #[error("it has no destination prefix to validate; for a trusted controller, set validate = false")]
    NoDestination,
    #[error(
        "no neighbour has sent a route to its destination; for a trusted controller, set validate = false"
    )]
    NoRoute,
    #[error("the route to {0} comes from {1}, not from the rule's originator")]
    OtherOriginator(IpNet, IpAddr),
    #[error("its AS path does not begin like that of the route to {0}")]
    OtherFirstAs(IpNet),
    #[error("the more specific route to {0} comes from another AS")]
    MoreSpecific(IpNet),
    #[error("the same rule from {0} is preferred")]
    NotBest(IpAddr),
}

/// Why a session ended, or did not come about.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    /// tte ended it, for a cause that may say more than the notification.
    #[error("{1}")]
    Sent(Notification, String),
    #[error("the neighbour ended the session: {0}")]
    Received(Notification),
    #[error("{0}")]
    Transport(String),
}

impl From<Notification> for Ending {
    fn from(notification: Notification) -> Self {
        let cause = format!("tte ended the session: {notification}");
        Self::Sent(notification, cause)
    }
}

impl From<Code> for Ending {
    fn from(code: Code) -> Self {
        Notification::from(code).into()
    }
}
