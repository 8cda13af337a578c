//! The parts of the kernel that could not be read.

use std::collections::BTreeMap;
use std::fmt;

/// A part of the machine that could not be examined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unread {
    /// Such as `nftables`.
    pub part: &'static str,
    pub cause: String,
}

impl Unread {
    /// The one part that only XDP could skip.
    pub const IPSEC: &'static str = "the IPsec policies";
}

impl fmt::Display for Unread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, which cannot be read: {}", self.part, self.cause)
    }
}

/// A part of the kernel that is read on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// All but the routes.
    KernelState,
    Routes,
}

/// The parts of the kernel that cannot be read now, each with the cause.
pub type Unreadable = BTreeMap<Subject, String>;
