//! The keys of a `[[backup]]` that say which flows may use it.

use ipnet::IpNet;

use super::error::Result;
use super::prefix;
use super::table::Table;
use super::value::Value;
use crate::flow::FlowKey;
use crate::tunnel::Tunnel;

pub(super) const KEYS: &[&str] = &["prefixes", "labelled"];

/// The flows that may use a backup.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scope {
    /// The flows that may use the backup, with their more-specifics.
    pub prefixes: Vec<IpNet>,
    /// Even those of them whose routes push labels.
    pub labelled_routes: bool,
    /// Every incoming label.
    pub label_flows: bool,
}

impl Scope {
    /// Whether `flow` may use the backup. `pushes_labels` says that its route does.
    pub fn covers(&self, flow: FlowKey, pushes_labels: bool) -> bool {
        match flow {
            FlowKey::UNKNOWN => self.prefixes.iter().any(|prefix| prefix.prefix_len() == 0),
            FlowKey::Label(_) => self.label_flows,
            FlowKey::Prefix(prefix) => {
                (self.labelled_routes || !pushes_labels)
                    && self.prefixes.iter().any(|wider| wider.contains(&prefix))
            }
        }
    }
}

/// A source knows which routers understand a label, so every flow may ask it.
pub(super) fn read_learnt(table: &Table<'_>) -> Result<Scope> {
    read(table, &prefix::everything(), &Tunnel::Mpls(Vec::new()))
}

/// A packet keeps the labels of its primary, which only a bypass tunnel is known to deliver to a router that
/// understands them. So other backups take labelled flows only when told to.
pub(super) fn read(table: &Table<'_>, default: &[IpNet], tunnel: &Tunnel) -> Result<Scope> {
    let prefixes =
        table.optional("prefixes", |v| Ok(v.filled_list(|it| read_prefixes(it, default))?.concat()))?;
    let labelled = table.optional("labelled", |v| match (v.boolean()?, tunnel) {
        (true, Tunnel::Srv6 { .. }) => {
            Err(v.error("labelled packets cannot enter an SRv6 tunnel; remove this key"))
        }
        (labelled, _) => Ok(labelled),
    })?;
    let is_bypass = matches!(tunnel, Tunnel::Mpls(_));
    Ok(Scope {
        labelled_routes: labelled.unwrap_or(is_bypass),
        label_flows: labelled.unwrap_or(is_bypass && prefixes.is_none()),
        prefixes: prefixes.unwrap_or_else(|| default.to_vec()),
    })
}

/// As in a route, the word `default` has the family of the next hop.
fn read_prefixes(value: Value<'_>, default: &[IpNet]) -> Result<Vec<IpNet>> {
    let as_prefix = |flow| match flow {
        FlowKey::Prefix(prefix) => Ok(prefix),
        label => Err(value.error(format!("{label} is not a prefix; write one such as \"10.9.0.0/16\""))),
    };
    prefix::read_flows(value, default)?.into_iter().map(as_prefix).collect()
}
