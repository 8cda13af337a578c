//! Connections that have been diverted, and those of them that must stay on their link after all.

use bytemuck::{Pod, Zeroable};

use crate::hash::Hash;
use crate::{CONNECTIONS, Needs, Reason};

/// The routers of a loop. A larger fall of the TTL is a sender's choice.
const LOOP_LENGTHS: core::ops::RangeInclusive<u8> = 2..=16;

/// One word for a connection. Another that has the same entry replaces it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Diverted {
    hash: u32,
    ttl: u8,
    /// Why it stays on its link, or 0.
    kept: u8,
    /// Since when, in the units of [`Needs::seen`].
    kept_at: u16,
}

impl Diverted {
    const RETURNED: u8 = 1;
    const STALLED: u8 = 2;

    pub const fn index(Hash(hash): Hash) -> u32 {
        hash % CONNECTIONS
    }

    /// A connection that has timed out on its backup.
    pub const fn stalled(Hash(hash): Hash, now: u32) -> Self {
        Self { hash, ttl: 0, kept: Self::STALLED, kept_at: now as u16 }
    }

    /// The entry after a packet with this TTL. One that has gone round a loop comes back with a lower TTL than its
    /// connection had.
    #[inline(always)]
    pub fn after(self, Hash(hash): Hash, ttl: u8, now: impl FnOnce() -> u32) -> Self {
        let fresh = Self { hash, ttl, kept: 0, kept_at: 0 };
        if self.hash != hash {
            fresh
        } else if self.kept != 0 {
            if u32::from((now() as u16).wrapping_sub(self.kept_at)) <= Needs::LIFETIME { self } else { fresh }
        } else if LOOP_LENGTHS.contains(&self.ttl.saturating_sub(ttl)) {
            Self { kept: Self::RETURNED, kept_at: now() as u16, ..fresh }
        } else {
            fresh
        }
    }

    pub const fn has_returned(self) -> bool {
        self.kept == Self::RETURNED
    }

    /// Whether its packets may take their backup.
    #[inline(always)]
    pub const fn check(self) -> Result<(), Reason> {
        match self.kept {
            0 => Ok(()),
            Self::RETURNED => Err(Reason::UTurn),
            _ => Err(Reason::Stalled),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_kept_for_a_minute_and_no_other_with_it() {
        let (hash, other) = (Hash(7), Hash(7 + CONNECTIONS));
        let stalled = Diverted::stalled(hash, u32::from(u16::MAX));
        let after = |hash, later: u32| stalled.after(hash, 64, || u32::from(u16::MAX) + later).check();
        assert_eq!(
            [after(hash, 56), after(hash, 57), after(other, 1)],
            [Err(Reason::Stalled), Ok(()), Ok(())]
        );
    }
}
