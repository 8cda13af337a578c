//! What a rule does to the packets that it matches (RFC 8955 section 7).

use std::net::IpAddr;

use crate::units::Rate;

/// The actions of one rule. The default accepts the packet and ends the search.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Actions {
    /// Drop every packet. On the wire this is a rate limit of zero.
    pub discard: bool,
    pub rate_limit: Option<Rate>,
    /// Drop what exceeds this many packets a second.
    pub packet_limit: Option<u64>,
    /// Set the DSCP, 0 to 63.
    pub mark: Option<u8>,
    /// Send the packet another way.
    pub redirect: Option<Redirect>,
    /// Go on to later rules: the bit that RFC 8955 calls Terminal Action.
    pub continues: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Redirect {
    NextHop(IpAddr),
    /// Onto the backup path of this name.
    Backup(String),
}
