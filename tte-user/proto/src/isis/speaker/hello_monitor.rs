//! Listening only: whether the router and a neighbour are flooding to each other on the link.

use std::time::Duration;

use tte_core::units::Time;

use super::Direction;
use super::adjacency::three_way;
use crate::isis::SystemId;
use crate::isis::packet::{AdjacencyState, Hello};

#[derive(Clone, Debug, Default)]
pub struct HelloMonitor {
    pub router: Option<SystemId>,
    router_expires: Time,
    neighbor_expires: Time,
    was_up: bool,
}

impl HelloMonitor {
    pub fn hear(&mut self, hello: &Hello, direction: Direction, configured: Option<SystemId>, now: Time) {
        let sender = (direction == Direction::Outgoing).then_some(hello.source);
        self.router = configured.or(sender).or(self.router);
        let is_up = three_way(hello).is_none_or(|handshake| handshake.state == AdjacencyState::Up);
        let expires = now + Duration::from_secs(if is_up { hello.holding_time.into() } else { 0 });
        if self.router == Some(hello.source) {
            self.router_expires = expires;
        } else {
            self.neighbor_expires = self.neighbor_expires.max(expires);
        }
    }

    /// Whether flooding has stopped since the last call, so that LSPs may have been missed.
    pub fn lapses(&mut self, now: Time) -> bool {
        let is_up = self.is_up(now);
        std::mem::replace(&mut self.was_up, is_up) && !is_up
    }

    pub fn is_up(&self, now: Time) -> bool {
        now < self.router_expires.min(self.neighbor_expires)
    }
}
