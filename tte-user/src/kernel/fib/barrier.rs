//! Waiting until the kernel has finished the change that it is making.
//!
//! It announces that a link is down before it flushes the link's routes, and route dumps do not wait for the lock that
//! it holds meanwhile. A request for a link does.

use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;
use std::{io, thread};

use netlink_packet_route::link::LinkHeader;

use super::objects::LOOPBACK_INDEX;
use crate::kernel::netlink::{Client, Request, emitted};

/// How long [`Barrier::is_passed`] waits.
const GLANCE: Duration = Duration::from_millis(2);

pub fn wait(client: &mut Client) -> io::Result<()> {
    let loopback = LinkHeader { index: LOOPBACK_INDEX, ..LinkHeader::default() };
    client.ask(&Request::new(libc::RTM_GETLINK, &emitted(&loopback)), |_| {})
}

/// A [`wait`] on a thread of its own. On a full table, deleting one link holds the lock for longer than a notification
/// may wait.
pub struct Barrier(Receiver<io::Result<()>>);

impl Barrier {
    pub fn start() -> io::Result<Self> {
        let (mut client, (report, outcome)) = (Client::open(libc::NETLINK_ROUTE)?, channel());
        thread::Builder::new()
            .name("tte-barrier".to_owned())
            .spawn(move || report.send(wait(&mut client)))?;
        Ok(Self(outcome))
    }

    pub fn is_passed(&self) -> io::Result<bool> {
        match self.0.recv_timeout(GLANCE) {
            Err(RecvTimeoutError::Timeout) => Ok(false),
            outcome => outcome.map_err(io::Error::other)?.map(|()| true),
        }
    }
}
