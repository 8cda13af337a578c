//! Every decoder of the mirror on bytes instead of a kernel, for fuzzing.

use std::io;

use tte_engine::system::KernelState;

use super::netlink::Client;
use super::update::RouteChange;
use super::{fib, read};

/// Reads netlink messages. The sequence number of each is the kind of request that it answers, or zero if it is a
/// notification. The same bytes also stand for a table of iptables-legacy.
///
/// # Errors
/// As for [`read_state`](super::read_state).
pub fn read_saved(messages: &[u8]) -> io::Result<(KernelState, Vec<RouteChange>)> {
    Ok((read::saved(messages)?, fib::saved(&mut Client::saved(messages))?))
}
