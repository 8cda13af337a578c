//! What to ask the daemons, in commands that FRR 8 and FRR 10 both answer.

use std::net::Ipv4Addr;

use tte_core::ospf::{LsaKey, LsaKind, Version};

/// A request for some LSAs of one kind, in every area.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Query {
    pub kind: LsaKind,
    pub scope: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    All,
    /// Those with this Link State ID.
    Id(Ipv4Addr),
    /// Those that this router advertises.
    Router(Ipv4Addr),
    One {
        id: Ipv4Addr,
        router: Ipv4Addr,
    },
}

impl Query {
    /// The kinds that a version has.
    pub fn kinds(version: Version) -> [LsaKind; 7] {
        let own = if version == Version::V2 { LsaKind::Opaque } else { LsaKind::IntraAreaPrefix };
        [
            LsaKind::Router,
            LsaKind::Network,
            own,
            LsaKind::Summary,
            LsaKind::AsbrSummary,
            LsaKind::Nssa,
            LsaKind::External,
        ]
    }

    /// The narrowest that finds `key`. FRR 8's ospfd finds nothing by ID and router together, and all routers give their
    /// opaque LSAs the same few IDs.
    pub fn finding(version: Version, &LsaKey { kind, id, router, .. }: &LsaKey) -> Self {
        let scope = match (version, kind) {
            (Version::V3, _) => Scope::One { id, router },
            (Version::V2, LsaKind::Opaque) => Scope::Router(router),
            (Version::V2, _) => Scope::Id(id),
        };
        Self { kind, scope }
    }

    /// The query for the router-LSAs of `router`.
    pub fn for_links_of(version: Version, router: Ipv4Addr) -> Self {
        Self {
            kind: LsaKind::Router,
            scope: if version == Version::V2 { Scope::Id(router) } else { Scope::Router(router) },
        }
    }

    pub(super) fn covers(&self, key: &LsaKey) -> bool {
        key.kind == self.kind
            && match self.scope {
                Scope::All => true,
                Scope::Id(id) => key.id == id,
                Scope::Router(router) => key.router == router,
                Scope::One { id, router } => (key.id, key.router) == (id, router),
            }
    }

    /// It asks for text. JSON takes the daemons much longer, while they send no hellos, and differs between releases.
    pub fn command(&self, version: Version) -> String {
        let (v2, v3) = match self.kind {
            LsaKind::Router => ("router", "router"),
            LsaKind::Network => ("network", "network"),
            LsaKind::Summary => ("summary", "inter-prefix"),
            LsaKind::AsbrSummary => ("asbr-summary", "inter-router"),
            LsaKind::Nssa => ("nssa-external", "type-7"),
            LsaKind::External => ("external", "as-external"),
            LsaKind::Opaque | LsaKind::IntraAreaPrefix => ("opaque-area", "intra-prefix"),
        };
        match (version, self.scope) {
            (Version::V2, Scope::All) => format!("show ip ospf database {v2}"),
            (Version::V2, Scope::Id(id) | Scope::One { id, .. }) => {
                format!("show ip ospf database {v2} {id}")
            }
            (Version::V2, Scope::Router(router)) => format!("show ip ospf database {v2} adv-router {router}"),
            (Version::V3, Scope::All) => format!("show ipv6 ospf6 database {v3} detail"),
            (Version::V3, Scope::Id(id)) => format!("show ipv6 ospf6 database {v3} linkstate-id {id} detail"),
            (Version::V3, Scope::Router(router)) => {
                format!("show ipv6 ospf6 database {v3} adv-router {router} detail")
            }
            (Version::V3, Scope::One { id, router }) => {
                format!("show ipv6 ospf6 database {v3} adv-router {router} linkstate-id {id}")
            }
        }
    }
}
