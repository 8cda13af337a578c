//! Keeps a connection on its link once it has come back from its backup, or has timed out there.
//!
//! That ends a loop which the routing table does not show, such as a ring of routers that each divert to the next.

use tte_ebpf::hash::Hash;
use tte_ebpf::{Diverted, Reason};

use crate::maps::{self, DIVERTED, once};
use crate::needs::now;

/// Takes a packet whose bucket is diverted, with its `ttl` after this router's hop.
#[inline(always)]
pub fn check(hash: Hash, ttl: u8) -> Result<(), Reason> {
    let word = once(maps::get(&DIVERTED, Diverted::index(hash))?);
    let next = bytemuck::must_cast::<_, Diverted>(word).after(hash, ttl, now);
    // Writing only what is new spares the caches of other CPUs.
    if bytemuck::must_cast::<_, u64>(next) != word {
        maps::update(&DIVERTED, Diverted::index(hash), |word| *word = bytemuck::must_cast(next));
    }
    next.check()
}
