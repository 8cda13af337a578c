//! What names a flow: a FIB prefix or an incoming label.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The largest MPLS label: the field has 20 bits (RFC 3032 section 2.1).
pub const MAX_LABEL: u32 = (1 << 20) - 1;

/// A flow's name. As text, and serialised: `10.0.0.0/8`, `2001:db8::/32` or `label:16002`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum FlowKey {
    /// Traffic whose longest match is this prefix.
    Prefix(IpNet),
    /// Traffic that arrives with this top label.
    Label(u32),
}

impl FlowKey {
    /// The key of a flow that a trace knows only by a name. No `include` or `exclude` can match it.
    pub const UNKNOWN: Self = Self::Label(u32::MAX);

    /// Whether `other` is this flow or one of its more-specifics.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Prefix(outer), Self::Prefix(inner)) => outer.contains(inner),
            _ => self == other,
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.covers(other) || other.covers(self)
    }
}

impl From<IpNet> for FlowKey {
    fn from(prefix: IpNet) -> Self {
        Self::Prefix(prefix.trunc())
    }
}

impl fmt::Display for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => f.pad(&prefix.to_string()),
            Self::Label(label) => f.pad(&format!("label:{label}")),
        }
    }
}

/// Why a text does not name a flow.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseFlowError {
    /// It is neither a prefix nor a label.
    #[error("{0:?} is not a flow: write a prefix such as \"10.0.0.0/8\" or a label such as \"label:16002\"")]
    Syntax(String),
    /// The address has bits set beyond the prefix length.
    #[error("{0} has bits set beyond its length: did you mean {network}?", network = .0.trunc())]
    HostBits(IpNet),
    /// The label needs more than 20 bits.
    #[error("label {0} is too large: labels end at {MAX_LABEL}")]
    Label(u32),
}

/// Also reads an address as its host prefix, and a bare number as a label.
impl FromStr for FlowKey {
    type Err = ParseFlowError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let word = text.trim().to_ascii_lowercase();
        if let Ok(prefix) = word.parse::<IpNet>() {
            return if prefix == prefix.trunc() {
                Ok(prefix.into())
            } else {
                Err(ParseFlowError::HostBits(prefix))
            };
        }
        if let Ok(address) = word.parse::<IpAddr>() {
            return Ok(Self::Prefix(address.into()));
        }
        match word.strip_prefix("label").map_or(&*word, |rest| rest.trim_start_matches([':', ' '])).parse() {
            Ok(label @ ..=MAX_LABEL) => Ok(Self::Label(label)),
            Ok(label) => Err(ParseFlowError::Label(label)),
            Err(_) => Err(ParseFlowError::Syntax(text.into())),
        }
    }
}

impl TryFrom<String> for FlowKey {
    type Error = ParseFlowError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<FlowKey> for String {
    fn from(key: FlowKey) -> Self {
        key.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_have_one_spelling() {
        for (text, shown) in [
            ("10.0.0.0/8", "10.0.0.0/8"),
            (" 2001:DB8::/32", "2001:db8::/32"),
            ("10.1.2.3", "10.1.2.3/32"),
            ("Label 16002", "label:16002"),
            ("16002", "label:16002"),
        ] {
            let key: FlowKey = text.parse().unwrap();
            assert_eq!(key.to_string(), shown);
            assert_eq!(shown.parse(), Ok(key));
        }
    }

    #[test]
    fn mistyped_keys_are_refused() {
        assert!("10.0.0.1/8".parse::<FlowKey>().unwrap_err().to_string().contains("10.0.0.0/8"));
        for text in ["", "10.0.0.0/33", "label:1048576", "label:", "web"] {
            assert!(text.parse::<FlowKey>().is_err(), "{text}");
        }
    }
}
