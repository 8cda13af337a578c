//! The sections that say which rules to send to whom, for a command that measures no link.

use super::error::Result;
use super::{Bgp, CodePoints, Config, ConfiguredRule, bgp, code_points, rule};

/// What `tte flowspec announce` reads.
#[derive(Debug, Clone, PartialEq)]
pub struct Announcing {
    /// The speaker and its neighbours.
    pub bgp: Bgp,
    /// The backups that they name are those of the neighbours.
    pub rules: Vec<ConfiguredRule>,
    /// The numbers that the drafts leave unassigned.
    pub code_points: CodePoints,
}

impl Announcing {
    /// Reads only these sections of a configuration, which then needs no link.
    ///
    /// # Errors
    /// As for [`Config::parse`].
    pub fn parse(bytes: &[u8], file: &str) -> Result<Self> {
        Config::parse_with(bytes, file, |top| {
            let nobody = || top.error("there is nobody to announce to; add [bgp] and a [[bgp.neighbor]]");
            Ok(Self {
                bgp: top.optional("bgp", |v| bgp::read(v, None))?.ok_or_else(nobody)?,
                rules: top.optional("rule", rule::read_all)?.unwrap_or_default(),
                code_points: top.optional("code-points", code_points::read)?.unwrap_or_default(),
            })
        })
    }
}
