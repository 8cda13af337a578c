//! What a PCC may ask of a path besides its bandwidth and exclusions.

/// A constraint that tte cannot hold a path to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
pub enum Constraint {
    #[strum(serialize = "tte knows no affinities")]
    Affinities,
    #[strum(serialize = "tte cannot include hops in a path (IRO)")]
    IncludedHops,
    #[strum(serialize = "only up to 64 prefixes can be excluded from its path")]
    Exclusions,
    #[strum(serialize = "tte keeps to no bound but the number of segments")]
    Bound,
    #[strum(serialize = "tte cannot compute the metric that it asks for")]
    Metric,
    #[strum(serialize = "tte has no objective function but the least cost")]
    Objective,
    #[strum(serialize = "tte cannot keep paths disjoint")]
    Disjointness,
}

/// The types of METRIC object that tte can compute (RFC 5440 section 7.8, RFC 8664 section 4.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum MetricType {
    Igp = 1,
    Te = 2,
    Hops = 3,
    SidDepth = 11,
}
