//! Why a PDU is dropped.

use crate::wire::Truncated;

/// Why a PDU is dropped. None that is reaches the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// It is shorter than its lengths say.
    #[error("it is cut short")]
    Truncated,
    /// A field of the fixed header has a value that ISO 10589 forbids, or that tte does not support.
    #[error("its header has a bad {0}")]
    Header(&'static str),
    #[error("its checksum is wrong")]
    Checksum,
    /// A key is configured, and the PDU has no authentication.
    #[error("it is not authenticated; give the router the key of [[igp.key]]")]
    Unauthenticated,
    /// A sequence numbers PDU lacks authentication, as it does by default on many routers.
    #[error(
        "it is an SNP without authentication; have the router authenticate SNPs, or set authenticate-snp = false"
    )]
    UnauthenticatedSnp,
    /// No configured key gives its authentication value.
    #[error("its authentication matches no key; check [[igp.key]] against the router")]
    WrongKey,
    /// An authenticated purge with a body, which could be a replayed LSP whose lifetime was zeroed (RFC 6233).
    #[error("it is a purge that still has a body")]
    PurgeWithBody,
    /// The database holds a newer copy.
    #[error("it is older than the copy in the database")]
    OutOfDate,
    #[error("the database is full; raise max-lsps in [igp]")]
    DatabaseFull,
    /// It belongs to an instance other than the standard one (RFC 8202).
    #[error("it belongs to another IS-IS instance")]
    OtherInstance,
    /// A LAN hello, where tte forms only point-to-point adjacencies.
    #[error("it is a LAN hello; make the router's interface point-to-point")]
    LanHello,
    /// The router does not run the configured level on this link.
    #[error("the router does not offer the level that [igp] names; change one of them")]
    Level,
    /// A hello from, or for, a system that is not part of the adjacency.
    #[error("it is from or for another system; the link must join only tte and its router")]
    Stranger,
    /// An LSP or SNP while there is no adjacency at its level.
    #[error("there is no adjacency at its level")]
    NoAdjacency,
}

impl Rejection {
    pub fn counter(self) -> &'static str {
        match self {
            Self::Truncated | Self::Header(_) => "malformed",
            Self::Checksum => "bad-checksum",
            Self::Unauthenticated | Self::UnauthenticatedSnp | Self::WrongKey | Self::PurgeWithBody => {
                "unauthenticated"
            }
            Self::OutOfDate => "out-of-date",
            Self::DatabaseFull => "database-full",
            Self::OtherInstance => "other-instance",
            Self::LanHello | Self::Level | Self::Stranger => "unusable-hello",
            Self::NoAdjacency => "no-adjacency",
        }
    }

    /// Whether it happens in a healthy network too, and so explains no failure.
    pub fn is_routine(self) -> bool {
        matches!(self, Self::OutOfDate | Self::OtherInstance | Self::NoAdjacency)
    }
}

impl From<Truncated> for Rejection {
    fn from(_: Truncated) -> Self {
        Self::Truncated
    }
}
