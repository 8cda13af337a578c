//! Ends a loop that the routing table does not show, such as a ring of routers that each divert to the next.
//!
//! A packet that has gone round comes back with a lower TTL than its connection had. It then takes the link, and so do
//! the packets that follow it.

use bytemuck::{Pod, Zeroable};
use tte_ebpf::hash::Hash;
use tte_ebpf::{CONNECTIONS, Needs, Reason};

use crate::maps::{self, TTLS, once};
use crate::needs::now;

/// The routers of a loop. A larger fall is a sender's choice.
const LOOP_LENGTHS: core::ops::RangeInclusive<u8> = 2..=16;

/// A diverted connection. Another that has the same entry replaces it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
struct Seen {
    hash: u32,
    ttl: u8,
    has_returned: u8,
    /// When it did, in the units of [`Needs::seen`].
    returned_at: u16,
}

/// Refuses a packet with this `ttl` after this router's hop, if its connection has come back from a backup.
#[inline(always)]
pub fn check(Hash(hash): Hash, ttl: u8) -> Result<(), Reason> {
    let entry = hash % CONNECTIONS;
    let seen: Seen = bytemuck::must_cast(once(maps::get(&TTLS, entry)?));
    let mut next = Seen { hash, ttl, has_returned: 0, returned_at: 0 };
    if seen.hash == hash {
        if seen.has_returned != 0 {
            if u32::from((now() as u16).wrapping_sub(seen.returned_at)) <= Needs::LIFETIME {
                return Err(Reason::UTurn);
            }
        } else if seen.ttl == ttl {
            return Ok(());
        } else if LOOP_LENGTHS.contains(&seen.ttl.saturating_sub(ttl)) {
            (next.has_returned, next.returned_at) = (1, now() as u16);
        }
    }
    maps::update(&TTLS, entry, |word| *word = bytemuck::must_cast(next));
    if next.has_returned == 0 { Ok(()) } else { Err(Reason::UTurn) }
}
