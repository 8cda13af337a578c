//! The sections that say how to learn a topology, for commands that measure no link.

use super::error::Result;
use super::{CodePoints, Config, Igp, RemotePort, code_points, igp, remote_port};

/// What turns the PDUs of a capture into a topology.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Learning {
    /// Its keys, router, level and limit apply.
    pub igp: Option<Igp>,
    /// Ports of routers that do not advertise them.
    pub remote_ports: Vec<RemotePort>,
    /// The numbers that the drafts leave unassigned.
    pub code_points: CodePoints,
}

impl Learning {
    /// Reads only these sections of a configuration, which then needs no link.
    ///
    /// # Errors
    /// As for [`Config::parse`].
    pub fn parse(bytes: &[u8], file: &str) -> Result<Self> {
        Config::parse_with(bytes, file, |top| {
            Ok(Self {
                igp: top.optional("igp", igp::read)?,
                remote_ports: top.optional("remote-port", remote_port::read_all)?.unwrap_or_default(),
                code_points: top.optional("code-points", code_points::read)?.unwrap_or_default(),
            })
        })
    }
}
