//! The question and the output of `tte pause`, `tte resume` and `tte drain`.

use serde::{Deserialize, Serialize};
use tte_core::control::LinkMode;

use super::LinkStatus;

/// What the operator wants of a link.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// `None` means every link, and those that a reload adds.
    pub link: Option<String>,
    /// Its new mode.
    pub mode: LinkMode,
}

/// An order is in force.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ordered {
    /// The links that it concerns.
    pub links: Vec<LinkStatus>,
    /// Why it may do less than was meant.
    pub warnings: Vec<String>,
}
