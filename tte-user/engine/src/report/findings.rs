//! Why each link that needs relief gets none, as last worked out.

use std::collections::BTreeMap;

use tte_core::control::{LinkMode, Obstacle};
use tte_core::units::Time;

use super::diagnosis::Hindrance;
use crate::api::Unrelieved;

/// By the name of the link.
pub type Findings = BTreeMap<String, Finding>;

#[derive(Clone)]
pub struct Finding {
    /// The link's mode, whether it was congested, its obstacle, and whether it had active flows.
    pub state: (LinkMode, bool, Option<Obstacle>, bool),
    pub reviewed: Time,
    pub hindrance: Option<Hindrance>,
    pub unrelieved: Option<Unrelieved>,
}
