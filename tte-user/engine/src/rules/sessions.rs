//! The sessions that no rule may cut.

use std::net::IpAddr;

use tte_core::config::Config;

/// A TCP session of this machine that no rule may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnSession {
    /// This machine connects to a peer's port.
    To { peer: IpAddr, port: u16 },
    /// A peer, or anybody, connects to a port of this machine.
    From { peer: Option<IpAddr>, port: u16 },
}

/// They come from the configuration rather than from the sockets, so that a session can also be opened again while a
/// rule that matches it is in force. Each section that opens or accepts TCP connections adds its own here.
pub fn own_sessions(config: &Config) -> Vec<OwnSession> {
    let mut sessions = Vec::new();
    sessions.extend(config.metrics.iter().map(|it| OwnSession::From { peer: None, port: it.listen.port() }));
    sessions.extend(config.pcep.iter().map(|it| OwnSession::To { peer: it.peer.ip(), port: it.peer.port() }));
    if let Some(bgp) = &config.bgp {
        for address in bgp.neighbors.iter().map(|it| it.address) {
            sessions.push(OwnSession::To { peer: address.ip(), port: address.port() });
            sessions
                .extend(bgp.listen.map(|at| OwnSession::From { peer: Some(address.ip()), port: at.port() }));
        }
    }
    sessions
}
