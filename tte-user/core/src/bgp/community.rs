//! The communities that mark a path.

use std::fmt;
use std::str::FromStr;

use crate::text::quoted;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Community {
    /// RFC 1997.
    Standard([u16; 2]),
    /// RFC 8092.
    Large([u32; 3]),
}

impl Community {
    /// The well-known communities of paths that must take no more traffic, each with its name.
    pub const UNUSABLE: [(Self, &str); 3] = [
        // RFC 8326.
        (Self::Standard([u16::MAX, 0]), "GRACEFUL_SHUTDOWN"),
        // RFC 7999.
        (Self::Standard([u16::MAX, 666]), "BLACKHOLE"),
        // RFC 9494: the session that the path came by is down.
        (Self::Standard([u16::MAX, 6]), "LLGR_STALE"),
    ];
}

impl FromStr for Community {
    type Err = String;

    /// Takes BIRD's `(65001, 100)` too.
    fn from_str(text: &str) -> Result<Self, String> {
        let parts =
            text.trim_matches(['(', ')']).split([':', ',']).map(|part| part.trim().parse::<u32>().ok());
        let community = parts.collect::<Option<Vec<_>>>().and_then(|parts| match parts[..] {
            [asn, value] => Some(Self::Standard([asn.try_into().ok()?, value.try_into().ok()?])),
            [asn, first, second] => Some(Self::Large([asn, first, second])),
            _ => None,
        });
        community.ok_or_else(|| {
            format!("{} is not a community; write it like \"65001:100\" or \"65001:1:100\"", quoted(text))
        })
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard([asn, value]) => write!(f, "{asn}:{value}"),
            Self::Large([asn, first, second]) => write!(f, "{asn}:{first}:{second}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_community_is_read_as_frr_and_bird_write_it() {
        let read = |text: &str| text.parse::<Community>().map(|it| it.to_string()).ok();
        assert_eq!(read("(65001, 100)").as_deref(), Some("65001:100"));
        assert_eq!(read("4200000000:1:2").as_deref(), Some("4200000000:1:2"));
        assert_eq!(["65001", "65536:1", "1:2:3:4", "a:b", ""].map(read), [const { None }; 5]);
    }
}
