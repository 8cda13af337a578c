//! The keys of a `[[backup]]` with `from = "bgp"`.

use ipnet::IpNet;

use super::error::Result;
use super::table::Table;
use super::value::Value;
use super::{Backup, Bgp, parse_prefix};
use crate::bgp::Community;
use crate::text::quoted;

pub(super) const KEYS: &[&str] =
    &["covering-routes", "exclude-neighbors", "exclude-as", "exclude-communities"];

/// Which of BGP's other paths may be backups.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct BgpBackup {
    /// A next hop without a path for the flow's prefix may have one for a wider prefix.
    pub covering_routes: bool,
    /// They hold the next hops.
    pub exclude_neighbors: Vec<IpNet>,
    /// Anywhere in the AS path.
    pub exclude_as: Vec<u32>,
    pub exclude_communities: Vec<Community>,
}

pub(super) fn read(table: &Table<'_>) -> Result<BgpBackup> {
    Ok(BgpBackup {
        covering_routes: table.read_or("covering-routes", false, |v| v.boolean())?,
        exclude_neighbors: table.read_or("exclude-neighbors", Vec::new(), |v| v.list(read_neighbors))?,
        exclude_as: table.read_or("exclude-as", Vec::new(), |v| v.list(read_asn))?,
        exclude_communities: table
            .read_or("exclude-communities", Vec::new(), |v| v.list(|it| it.parsed("65001:100")))?,
    })
}

fn read_neighbors(value: Value<'_>) -> Result<IpNet> {
    let text = value.text("192.0.2.1")?;
    parse_prefix(text).map(|prefix| prefix.trunc()).ok_or_else(|| {
        value.error(format!("{} is no address or subnet; write it like \"192.0.2.1\"", quoted(text)))
    })
}

fn read_asn(value: Value<'_>) -> Result<u32> {
    let text = value.words("64500")?;
    let digits = text.trim_start_matches(['A', 'S', 'a', 's', ' ']);
    digits.parse().map_err(|_| value.error(format!("{} is no AS number; write it like 64500", quoted(&text))))
}

/// The paths can come only from the router's own daemon.
pub(super) fn check(backups: &[Backup], bgp: Option<&Bgp>) -> Result<()> {
    let has_daemon = bgp.is_some_and(|bgp| bgp.neighbors.iter().any(|it| it.may_send_paths(bgp.asn)));
    match backups.iter().find(|backup| backup.source.bgp().is_some()) {
        Some(backup) if !has_daemon => Err(backup.error(
            "it needs a session with this router's BGP daemon; add [bgp] with the daemon's asn, and a \
             [[bgp.neighbor]] in that AS with families = [\"ipv4-unicast\", \"ipv6-unicast\"]",
        )),
        _ => Ok(()),
    }
}
